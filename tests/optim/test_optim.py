"""The optimizers and the Hessian, on losses of the user's own."""

import copy
import io
from pathlib import Path

import numpy as np
import pytest
import torch

import pinnproj_fast as pp

KINDS = [pp.optim.Broyden, pp.optim.LBFGS]
FIXTURES = Path(__file__).parents[1] / "fixtures"


def rosenbrock(x):
    return (100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2).sum()


def start(dtype=torch.float64):
    return torch.linspace(-1, 0.5, 6, dtype=dtype).requires_grad_()


def closure_of(x, loss=rosenbrock):
    def closure():
        (value := loss(x)).backward()
        return value

    return closure


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("size", [1e-12, 1e9])
def test_the_minimum_is_found_whatever_the_size_of_the_loss(kind, size):
    x, unused, frozen = start(), start(), torch.ones(2)
    optimizer = kind([{"params": [x]}, {"params": [unused, frozen]}], max_iter=500)
    first = optimizer.step(closure_of(x, lambda x: size * rosenbrock(x)))
    assert first == size * rosenbrock(start())
    torch.testing.assert_close(x, torch.ones_like(x), rtol=0, atol=1e-7)
    assert torch.equal(unused, start())


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_saved_state_goes_on_bit_for_bit(kind, dtype):
    optimizer = kind([x := start(dtype)], max_iter=7)
    optimizer.step(closure_of(x))
    torch.save(optimizer.state_dict(), file := io.BytesIO())
    loaded, twin = kind([y := x.detach().clone().requires_grad_()]), copy.deepcopy(optimizer)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    (z,) = twin.param_groups[0]["params"]
    for each, own in ((optimizer, x), (loaded, y), (twin, z)):
        each.step(closure_of(own))
    assert torch.equal(x, y)
    assert torch.equal(x, z)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_state_loads(kind, version):
    stored = torch.load(FIXTURES / f"optim_v{version}.pt", weights_only=True)[kind.__name__]
    optimizer = kind([x := stored["before"].requires_grad_()])
    optimizer.load_state_dict(stored["state"])
    found, expected = (dict(x["quasi_newton"]) for x in (optimizer.state_dict(), stored["state"]))
    assert found.pop("kind") == expected.pop("kind")
    expected = {"decrease": np.inf} | expected | {"version": 2}
    torch.testing.assert_close(found, expected, rtol=0, atol=0)
    assert optimizer.step(closure_of(x)) > rosenbrock(x)


def test_a_learning_rate_is_refused():
    with pytest.raises(pp.InputError, match="no lr"):
        pp.optim.LBFGS([{"params": [x := start()], "lr": 0.1}]).step(closure_of(x))


@pytest.mark.parametrize("kind", KINDS)
def test_limits_nan_errors_and_complex_parameters(kind):
    optimizer = kind([x := start()], max_iter=99, max_eval=9)
    optimizer.step(closure_of(x))
    assert (optimizer.evaluations, optimizer.stop_reason) == (9, "max_evaluations")
    before = rosenbrock(x)
    with pytest.raises(ZeroDivisionError):
        optimizer.step(closure_of(x, lambda x: rosenbrock(x) + 0 / (optimizer.evaluations - 12)))
    assert rosenbrock(x) <= before
    y = torch.tensor([0.1], dtype=torch.float64, requires_grad=True)
    kind([y]).step(closure_of(y, lambda y: (30 * y - y.log()).sum()))  # The first trial is NaN.
    assert y.item() == pytest.approx(1 / 30)
    z = torch.zeros(2, dtype=torch.complex128, requires_grad=True)
    kind([z]).step(closure_of(z, lambda z: (z - 2 + 3j).abs().square().sum()))
    assert z.tolist() == pytest.approx([2 - 3j] * 2)


def test_mistakes_are_explained():
    with pytest.raises(pp.InputError, match=r"10,001 parameters.*pp\.optim\.LBFGS"):
        pp.optim.Broyden([torch.zeros(10_001, requires_grad=True)])
    with pytest.raises(pp.InputError, match="backward"):
        pp.optim.LBFGS([x := start()]).step(lambda: rosenbrock(x))
    with pytest.raises(pp.InputError, match="not that of Broyden"):
        pp.optim.Broyden([x]).load_state_dict(pp.optim.LBFGS([x]).state_dict())


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float64, 1e-5), (torch.float32, 1e-3)])
def test_the_hessian_of_a_pinn_s_loss(dtype, tolerance):
    torch.manual_seed(0)
    module = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.Tanh(), torch.nn.Linear(4, 1))
    net = pp.Conserving(module.to(dtype), torch.rand(9, 1), 1 / 9, (0, 1), linear=1.0)
    rows = torch.rand(30, 2, dtype=dtype)

    def loss():
        u, u_t, u_xx = pp.derivatives(net, rows, ["", "t", "xx"], axes="tx")
        return (u_t - u * u_xx).square().mean() + (u - rows[:, 1:]).square().mean()

    parameters = [*net.double().parameters()]
    rows, theta = rows.double(), torch.nn.utils.parameters_to_vector(parameters).detach()

    def gradient(at):
        torch.nn.utils.vector_to_parameters(at, parameters)
        return torch.cat([x.flatten() for x in torch.autograd.grad(loss(), parameters)])

    steps = 1e-5 * torch.eye(len(theta), dtype=torch.float64)
    dense = torch.stack([gradient(theta + h) - gradient(theta - h) for h in steps]) / 2e-5
    torch.nn.utils.vector_to_parameters(theta.to(dtype), [*net.to(dtype).parameters()])
    rows = rows.to(dtype)
    hessian = pp.Hessian.of(loss, net.parameters())
    exact = sorted(np.linalg.eigvalsh(dense), key=abs)[::-1]
    assert hessian.top_eigenvalues(2) == pytest.approx(exact[:2], rel=10 * tolerance)
    np.testing.assert_allclose(hessian @ np.ones(17), dense.sum(1), atol=tolerance)
