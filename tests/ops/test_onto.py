import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import pinnproj_fast as pp


def powers(*exponents):
    return lambda y: torch.stack([(y**k).sum(-1) for k in exponents], -1)


@pytest.mark.parametrize("shape", [(3, 2, 11), (1, 200_000)], ids=str)
def test_it_matches_the_closed_form_and_its_gradient(shape):
    u = (torch.randn(shape, dtype=torch.float64) + 3).requires_grad_()
    targets = powers(1, 2)(torch.randn(shape, dtype=torch.float64) * 4).requires_grad_()
    found, known = pp.project_onto(u, powers(1, 2), targets), pp.project(u, *targets.unbind(-1))
    cotangent = torch.randn_like(u)
    results = [(y, *torch.autograd.grad(y, (u, targets), cotangent)) for y in (found, known)]
    torch.testing.assert_close(*results, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_it_is_as_near_as_scipy_gets(seed):
    rng, functionals = np.random.default_rng(seed), powers(1, 2, 3)
    u = rng.standard_normal(8)
    targets = functionals(torch.tensor(u + 0.5 * rng.standard_normal(8)))
    y = pp.project_onto(torch.tensor(u), functionals, targets)
    condition = {"type": "eq", "fun": lambda y: (functionals(torch.tensor(y)) - targets).numpy()}
    best = minimize(lambda y: ((y - u) ** 2).sum(), u, constraints=condition, tol=1e-13).x
    torch.testing.assert_close(functionals(y), targets, rtol=1e-11, atol=1e-11)
    np.testing.assert_allclose(y, best, atol=1e-5)


def test_it_leaves_a_saddle_for_the_minimum():
    """From (0.1, 0), the ellipse x²/4 + y² = 1 is level at (2, 0), but nearest elsewhere."""

    def ellipse(y):
        return y[..., :1] ** 2 / 4 + y[..., 1:] ** 2

    y = pp.project_onto(torch.tensor([0.1, 0], dtype=torch.float64), ellipse, [1.0])
    assert y.abs().tolist() == pytest.approx([0.4 / 3, (1 - 0.04 / 9) ** 0.5])


def test_gradients_reach_the_functionals_own_parameters():
    def project(u, targets, weight):
        def functionals(y):
            return torch.stack([(weight * y**4).sum(0), y.sin().sum(0)], -1)

        return pp.project_onto(u, functionals, targets, dim=0)

    u, weight = torch.rand(2, 4, 1, dtype=torch.float64) + 0.2
    targets = torch.stack([1.2 * (weight * u**4).sum(), u.sin().sum()])
    inputs = [x.requires_grad_() for x in (u, targets, weight)]
    assert torch.autograd.gradcheck(project, inputs, fast_mode=True)
    with pytest.raises(pp.InputError, match="first derivatives only"):
        torch.autograd.grad(project(*inputs).sum(), u, create_graph=True)


def test_complex_and_float32_fields_and_redundant_functionals():
    def twice(y):
        return y.abs().square().sum((0, 2))[:, None] * torch.tensor([1, 2])

    u = torch.randn(3, 2, 4, dtype=torch.complex64)
    found = pp.project_onto(u, twice, [5.0, 10.0], dim=(0, 2))
    torch.testing.assert_close(found, pp.project(u, quadratic=5.0, dim=(0, 2)))


@pytest.mark.parametrize(
    ("functionals", "targets", "message"),
    [
        (powers(2), [-1.0], "did not converge"),
        (powers(1, 2), [10.0, 1.0], "did not converge"),
        (powers(1, 2), [1.0, 2.0, 3.0], "broadcast"),
        (lambda y: y.sum(-1), [1.0], "torch.stack"),
        (lambda y: y.detach().sum(-1, keepdim=True), [1.0], "no gradient"),
    ],
)
def test_what_cannot_be_done_is_explained(functionals, targets, message):
    with pytest.raises(pp.InputError, match=message):
        pp.project_onto(torch.randn(2, 5), functionals, targets)
