import numpy as np
import pytest
import torch
from scipy.optimize import NonlinearConstraint, minimize

import pinnproj_fast as pp
from pinnproj_fast.ops.nonlinear import _project
from pinnproj_fast.ops.nonlinear._gauss_newton import Attempt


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


def energy(y):
    return torch.stack([(y + y**2 / 6 + y**3 / 40).sum(-1), y.sum(-1)], -1)


@pytest.fixture(params=["either", "newton"])
def method(request, monkeypatch):
    if request.param == "newton":
        monkeypatch.setattr(
            _project, "converged", lambda x, _: Attempt(x.origin, None, False, np.inf)
        )


@pytest.mark.filterwarnings("ignore::scipy.optimize.OptimizeWarning")
@pytest.mark.usefixtures("method")
@pytest.mark.parametrize("seed", range(16))
def test_norms_masks_bounds_and_ranges_match_scipy(seed):
    rng = np.random.default_rng(seed)
    u, weight, along = rng.standard_normal(9), *(0.5 + rng.random((2, 9)))
    mask, bounds = np.arange(9) >= seed % 2, (-0.9, 1.2) if seed & 2 else (None, None)
    inside = np.where(mask, u.clip(-0.8, 1.1) + 0.1 * rng.uniform(-1, 1, 9), 0)
    along[-1], u[-1] = 0, inside[-1]
    low = energy(torch.tensor(inside)).numpy()
    high = low + (seed >> 2) % 2 * np.array([0, 0.3]) + (seed >> 3) * np.array([0.3, 0])

    def whole(x):
        return np.concatenate([np.zeros(seed % 2), x, u[-1:]])

    free = slice(seed % 2, -1)
    best = minimize(
        lambda x: (weight[free] / along[free] * (x - u[free]) ** 2).sum(),
        inside[free],
        method="SLSQP",
        bounds=[bounds] * len(u[free]),
        constraints=NonlinearConstraint(
            lambda x: energy(torch.tensor(whole(x))).numpy(), low, high
        ),
        tol=1e-14,
    )
    given = [torch.tensor(x).requires_grad_() for x in (u, low, weight)]

    def project(u, low, weight, gap=torch.tensor(high - low)):  # noqa: B008
        cells = {
            "weight": weight,
            "along": along,
            "mask": mask,
            "lower": bounds[0],
            "upper": bounds[1],
        }
        return pp.project_onto(u, energy, pp.Between(low, low + gap) if seed > 3 else low, **cells)

    np.testing.assert_allclose(
        project(*given).detach(), np.where(mask, whole(best.x), u), atol=1e-6
    )
    assert torch.autograd.gradcheck(project, given, fast_mode=True)


def test_a_float32_field_stays_in_float32_and_is_right_to_its_rounding():
    seen, u = set(), torch.randn(3, 5000)

    def watched(y):
        seen.add(y.dtype)
        return energy(y)

    targets, cotangent, found = energy(u.double()) * 1.02 + 30, torch.randn_like(u), []
    for field, functionals in ((u, watched), (u.double(), energy)):
        with torch.autocast("cpu"):
            y = pp.project_onto(field.requires_grad_(), functionals, targets)
        found.append([x.float() for x in (y, *torch.autograd.grad(y, field, cotangent.to(y)))])
    assert seen == {torch.float32}
    torch.testing.assert_close(*found, rtol=0, atol=2e-5)


def test_functionals_that_need_float64_get_it():
    matrix, u = torch.randn(5, 2, dtype=torch.float64), torch.randn(3, 5)
    found = pp.project_onto(u, lambda y: y @ matrix, [1.0, None])
    torch.testing.assert_close(found, pp.project(u, [1.0], basis=matrix.T[:1]))


def test_steps_are_those_of_gauss_and_newton():
    u = torch.randn(3, 7, dtype=torch.float64, requires_grad=True)
    expected, cubes = u, powers(3)
    for steps in (1, 2, 3):
        slope = 3 * expected**2
        expected = expected + slope * (5 - cubes(expected)) / slope.square().sum(1, keepdim=True)
        found = pp.project_onto(u, cubes, [5.0], steps=steps)
        torch.testing.assert_close(found, expected)
    gradients = (torch.autograd.grad(y.sin().sum(), u) for y in (found, expected))
    torch.testing.assert_close(*gradients)
    with torch.inference_mode():
        torch.testing.assert_close(pp.project_onto(u * 1, cubes, [5.0], steps=3), found)
        torch.testing.assert_close(
            cubes(pp.project_onto(u * 1, cubes, [5.0])), u.new_full((3, 1), 5)
        )


def test_steps_take_bounds_and_ranges():
    u = torch.tensor([[-1.0, 1, 2], [-1, 3, 4]], dtype=torch.float64)
    y = pp.project_onto(u, powers(2), pp.Between(None, 9.0), lower=0, steps=6)
    torch.testing.assert_close(y, u.new_tensor([[0, 1, 2], [0, 1.8, 2.4]]))


@pytest.mark.usefixtures("method")
@pytest.mark.parametrize("steps", [None, 2])
@pytest.mark.parametrize(
    ("targets", "expected"),
    [
        ([pp.Between(None, 5), pp.Between(None, 5), 8.0], [1.5, 1.5, 2.5, 2.5]),
        (pp.Between(None, [1, None, 12]), [0.5, 0.5, 4, 4]),
        (pp.Between([None, 9, 0], [5, None, 10]), [0.5, 0.5, 4.5, 4.5]),
    ],
    ids=str,
)
def test_ranges_on_a_total_and_its_parts(steps, targets, expected):
    def sums(y):
        return torch.stack([y[:2].sum(), y[2:].sum(), y.sum()])

    y = pp.project_onto(torch.tensor([3.0, 3, 4, 4]).double(), sums, targets, steps=steps)
    assert y.tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("first", "entropy"), [([0.02, 0.08], 1.1), ([-0.02, 0.12], 1.35)], ids=str
)
def test_functionals_that_exist_only_within_the_bounds(first, entropy):
    def both(y):
        return torch.stack([y.sum(-1), -(y * y.log()).sum(-1)], -1)

    u = torch.tensor([*first, 0.2, 0.3, 0.4], dtype=torch.float64)
    y = pp.project_onto(u, both, [1.0, entropy], lower=1e-6)
    condition = NonlinearConstraint(lambda y: both(torch.tensor(y)).numpy(), *[[1, entropy]] * 2)
    options = {"bounds": [(1e-6, 1)] * 5, "constraints": condition, "tol": 1e-14}
    best = minimize(lambda y: ((y - u.numpy()) ** 2).sum(), u.clamp(min=0.01), **options)
    np.testing.assert_allclose(y, best.x, atol=1e-5)


@pytest.mark.usefixtures("method")
def test_a_row_in_range_needs_no_derivative():
    u = torch.tensor([[0.0, 0], [3, 4]])
    y = pp.project_onto(u, lambda y: y.norm(dim=-1, keepdim=True), pp.Between(None, 1.0))
    torch.testing.assert_close(y, u / 5)
