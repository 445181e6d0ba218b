import numpy as np
import oracle
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import brentq, minimize

import pinnproj_fast as pp


def by_slsqp(u, w, lower, upper, linear=None, quadratic=None):
    conditions = [lambda y: w @ y - linear] * (linear is not None)
    conditions += [lambda y: w @ y**2 - quadratic] * (quadratic is not None)
    return minimize(
        lambda y: w @ (y - u) ** 2,
        np.clip(np.abs(u), lower, upper),
        jac=lambda y: 2 * w * (y - u),
        bounds=list(zip(lower, upper, strict=True)),
        constraints=[{"type": "eq", "fun": condition} for condition in conditions],
        method="SLSQP",
        options={"ftol": 1e-13, "maxiter": 500},
    ).x


@pytest.mark.cpu_only
@pytest.mark.parametrize("kind", ["box", "linear", "quadratic", "both"])
def test_it_agrees_with_scipy(backend, interpreted, kind):
    for seed in range(1 if interpreted else 8):
        rng = np.random.default_rng(seed)
        u, w = rng.standard_normal(9), rng.uniform(0.5, 1.5, 9)
        lower, upper, known = np.zeros(9), np.full(9, np.inf), rng.random(9) ** 2
        if kind == "box":
            lower, upper = known - rng.random(9), known + rng.random(9) / 4
        targets = {"linear": w @ known, "quadratic": w @ known**2}
        targets = {k: c for k, c in targets.items() if kind.replace("box", "linear") in (k, "both")}
        bounds = {"lower": lower, "upper": upper} if kind == "box" else {"lower": 0}
        y = pp.project(u, **targets, **bounds, weight=w, backend=backend)
        np.testing.assert_allclose(y, by_slsqp(u, w, lower, upper, **targets), atol=2e-6)


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.integers(1, 70), st.floats(0, 1), st.sampled_from([1e-6, 1, 1e4]))
def test_the_shift_is_the_root_that_bisection_finds(seed, cells, share, size):
    rng = np.random.default_rng(seed)
    u, w = size * rng.standard_normal(cells).round(1), rng.random(cells) + 0.01
    lower = rng.standard_normal(cells)
    upper = lower + rng.random(cells) * rng.integers(0, 2, cells)
    target = w @ lower + share * (w @ (upper - lower))
    y = pp.project(u, target, weight=w, lower=lower, upper=upper)
    assert ((lower <= y) & (y <= upper)).all()
    assert w @ y == pytest.approx(target, abs=1e-9)
    if w @ lower + 1e-9 < target < w @ upper - 1e-9:
        shift = brentq(lambda s: w @ np.clip(u + s, lower, upper) - target, -1e6, 1e6, maxiter=999)
        np.testing.assert_allclose(y, np.clip(u + shift, lower, upper), atol=1e-7)


@pytest.mark.parametrize(
    "bounds", [{"lower": 0}, {"lower": 0.7, "upper": 1.1}, {"upper": 0.9}], ids=str
)
def test_float32_keeps_the_bounds_exactly_and_the_integral_closely(backend, interpreted, bounds):
    u = torch.randn(40 if interpreted else 300, 2, 131).permute(1, 2, 0) * 3
    mask = torch.rand(u.shape[1:]) < 0.9
    u[:, ~mask] = torch.nan
    target = 0.8 * mask.sum()
    y = pp.project(u, target, dim=(1, 2), mask=mask, **bounds, backend=backend)
    assert y.stride() == u.stride()
    assert y[:, ~mask].isnan().all()
    kept = y[:, mask].double()
    assert bounds.get("lower", -99) <= kept.min() < kept.max() <= bounds.get("upper", 99)
    assert (kept.sum(1) / target - 1).abs().max() < 1e-7


@pytest.mark.parametrize("sampled", [-50.0, 0.0, 50.0])
def test_a_long_row_survives_a_misleading_sample(sampled):
    rng = np.random.default_rng(0)
    u, w = rng.standard_normal(17 * 8192), rng.random(17 * 8192)
    u[::17] += sampled
    target = 0.3 * w.sum()
    shift = brentq(lambda s: w @ np.clip(u + s, 0, 2) - target, -99, 99, xtol=1e-14)
    y = pp.project(u, target, weight=w, lower=0, upper=2)
    np.testing.assert_allclose(y, np.clip(u + shift, 0, 2), rtol=0, atol=1e-11)


def test_gradients(backend, interpreted, pick):
    u = torch.randn(2, 7, dtype=torch.float64, requires_grad=True)
    weight, mask = torch.rand(7, dtype=torch.float64) + 0.5, torch.arange(7) != 2
    targets = [
        torch.tensor(c, dtype=torch.float64, requires_grad=True) for c in ([2.0, 3], [1.5, 3])
    ]

    def project(u, *targets, name=backend):
        return pp.project(u, **pick(*targets), lower=0, weight=weight, mask=mask, backend=name)

    if interpreted:
        found = [project(u, *targets, name=name).square().sum() for name in (backend, "torch")]
        torch.testing.assert_close(*(torch.autograd.grad(x, u) for x in found))
    else:
        assert torch.autograd.gradcheck(project, (u, *targets))
        assert torch.autograd.gradgradcheck(project, (u, *targets), fast_mode=True)


def test_the_bounds_and_the_weight_have_gradients_too():
    u, lower, weight = torch.randn(3, 2, 6, dtype=torch.float64)
    inputs = u, lower / 9, lower[0] / 9 + 1, weight[0].abs() + 0.5

    def project(u, lower, upper, weight):
        return pp.project(u, 2.0, lower=lower, upper=upper, weight=weight)

    assert torch.autograd.gradcheck(
        project, [x.requires_grad_() for x in inputs], check_forward_ad=True
    )


def test_transforms_and_the_compiler_agree_with_eager(pick):
    def energy(u):
        return pp.project(u, **pick(2.0, 1.5), lower=0).pow(3).sum()

    u = torch.randn(3, 9, dtype=torch.float64, requires_grad=True)
    (expected,) = torch.autograd.grad(energy(u), u)
    torch.testing.assert_close(torch.func.vmap(torch.func.grad(energy))(u), expected)
    compiled = torch.compile(energy, fullgraph=True, backend="aot_eager")
    torch.testing.assert_close(torch.autograd.grad(compiled(u), u)[0], expected)


@pytest.mark.parametrize(
    ("u", "arguments", "expected"),
    [
        ([1, -2, 3], {"linear": 0.0}, [0, 0, 0]),
        ([1, -2, 3], {"linear": 3.0, "upper": 1}, [1, 1, 1]),
        ([1, -2, 3], {"linear": 0.0, "quadratic": 0.0}, [0, 0, 0]),
        ([1, -2, 3], {"linear": 6.0, "quadratic": 12.0}, [2, 2, 2]),
        ([1, -2, 3], {"linear": 2.0, "quadratic": 4.0}, [0, 0, 2]),
        ([-3, -1, -2], {"quadratic": 4.0}, [0, 2, 0]),
        ([0, 0, 0], {"quadratic": 12.0}, [2, 2, 2]),
        ([5, 5, 5], {"linear": 6.0, "quadratic": 14.0}, [1, 2, 3]),
    ],
)
def test_edge_cases(backend, u, arguments, expected):
    u = torch.tensor([u, [torch.nan, 0, 1]], dtype=torch.float64, requires_grad=True)
    y = pp.project(u, **arguments, lower=0, backend=backend)
    torch.testing.assert_close(y[0], torch.tensor(expected).double())
    assert y[1].isnan().all()
    assert torch.autograd.grad(y[0, 2], u)[0][0].isfinite().all()


def test_halves_out_and_the_layer():
    u, layer = torch.randn(2, 50).bfloat16(), pp.Projection(lower=torch.full((50,), 0.1))
    y = layer(u, linear=20.0)
    oracle.assert_near(y, layer(u.double(), linear=20.0))
    assert y.double().min() >= 0.1
    assert torch.equal(pp.project(u, 20.0, lower=layer.lower, out=u), y)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"linear": -1.0, "lower": 0}, "allow 0 to inf"),
        ({"linear": 5.0, "upper": 1}, "allow -inf to 4"),
        ({"linear": 1.0, "lower": 1, "upper": 0}, "above the upper"),
        ({"linear": 1.0, "lower": torch.nan}, "NaN"),
        ({"quadratic": 1.0, "lower": 0.1}, "only bound on offer"),
        ({"quadratic": 1.0, "lower": 0, "upper": 5}, "only bound on offer"),
        ({"linear": 1.0, "quadratic": 2.0, "lower": 0}, "No field meets"),
        ({"linear": 4.0, "quadratic": 2.0, "lower": 0}, "No field meets both"),
        ({"linear": -1.0, "quadratic": 2.0, "lower": 0}, "No field above zero"),
        ({"linear": 1.0, "lower": torch.zeros(3)}, "shape"),
    ],
)
def test_what_cannot_be_done_is_explained(arguments, message):
    with pytest.raises(pp.InputError, match=message):
        pp.project(torch.tensor([1.0, 2, -1, 0.5]), **arguments)
