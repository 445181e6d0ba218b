"""Weights that differ by row, targets with kept axes, and the correction by a factor."""

import oracle
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import compare, positive

import pinnproj_fast as pp


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.complex128], ids=str)
@pytest.mark.parametrize(
    ("dim", "shape"), [((2,), (2, 3, 37)), ((0, 2), (2, 1, 37)), ((1,), (2, 3, 1)), ((2,), ())]
)
def test_weights_and_masks_by_row(backend, pick, dtype, dim, shape):
    u, weight = (
        torch.randn(2, 3, 37, dtype=dtype, requires_grad=True),
        positive(*shape, dtype=dtype.to_real()),
    )
    mask = torch.rand(2, 3, 37) > 0.3
    mask[:, :2] = True
    cells = {"dim": dim, "weight": weight, "mask": mask}
    batch = u.sum(dim).shape
    targets = pick(positive(*batch), (30 * positive(*batch)).detach().requires_grad_())
    found = pp.project(u, **targets, **cells, backend=backend)
    compare(found, oracle.project(u, **targets, **cells), [u, weight, *targets.values()], 50)
    for k in (0, 1):
        found = pp.integrals(u, **cells, backend=backend)[k]
        epsilons = 50 if dtype != torch.float32 else 2**32
        compare(found, oracle.integrals(u, **cells)[k], [u, weight], epsilons)


def test_a_broadcast_weights_gradient_adds_up_over_slabs(backend, monkeypatch):
    monkeypatch.setattr("pinnproj_fast.ops.closed_form._fused._SLAB", 20)
    u, weight = torch.randn(3, 9, 4, dtype=torch.float64), positive(3, 9, 1)
    found = pp.project(u, 1.0, 9.0, dim=1, weight=weight, backend=backend)
    compare(found, oracle.project(u, 1.0, 9.0, dim=(1,), weight=weight), [weight], 50)


def test_a_constant_row_becomes_a_ramp_under_its_own_weights(backend):
    u, weight = torch.randn(3, 70, dtype=torch.float64), positive(3, 70)
    u[1:] = 2.0
    y, plain = (pp.project(u, 1.0, 9.0, weight=weight, backend=name) for name in (backend, "torch"))
    compare(y, plain, [weight], 100)
    for found, wanted in zip(oracle.integrals(y, weight=weight), (1, 9), strict=True):
        assert found.tolist() == pytest.approx([wanted] * 3, rel=1e-12)


def test_targets_may_keep_their_axes(backend):
    u, other = torch.randn(2, 3, 4, 5)
    kept = other.sum((0, 2), keepdim=True)
    y = pp.project(u, kept, dim=(0, 2), backend=backend)
    torch.testing.assert_close(y.sum((0, 2), keepdim=True), kept)
    with pytest.raises(pp.InputError, match="Nor does it keep them"):
        pp.project(u, other, dim=(0, 2), backend=backend)


@pytest.mark.cpu_only
def test_one_bad_row_is_refused_before_anything_is_written(backend):
    u, weight = torch.randn(40, 8), torch.ones(40, 8)
    before, weight[-1] = u.clone(), 0
    with pytest.raises(pp.InputError, match="positive volume"):
        pp.project(u, 1.0, weight=weight, out=u, backend=backend)
    assert torch.equal(u, before)


@pytest.mark.parametrize("bounds", [{}, {"lower": -100.0}], ids=["free", "bounded"])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
def test_a_factor_keeps_dry_cells_dry(backend, dtype, bounds):
    rain = torch.randn(3, 50, dtype=dtype).relu().requires_grad_()
    weight, total = positive(3, 50), positive(3)
    y = pp.project(rain, total, weight=weight, correction="scale", backend=backend, **bounds)
    assert torch.equal(y == 0, rain == 0)
    compare(
        y, oracle.project(rain, total, weight=weight, correction="scale"), [rain, weight, total], 20
    )


@pytest.mark.cpu_only
@pytest.mark.parametrize("bounds", [{}, {"lower": 0}], ids=["free", "bounded"])
def test_a_dry_row_can_only_stay_dry(backend, bounds):
    rain = torch.tensor([[0.0, 0.0], [1.0, 3.0]], requires_grad=True)
    call = {"correction": "scale", "backend": backend, **bounds}
    y = pp.project(rain, [0.0, 2.0], **call)
    assert y.tolist() == [[0, 0], [0.5, 1.5]]
    assert torch.autograd.grad(y.square().sum(), rain)[0].isfinite().all()
    assert not pp.project(rain, 0.0, **call).any()
    with pytest.raises(pp.InputError, match="correction='shift'"):
        pp.project(rain, [1.0, 2.0], **call)


def test_a_factor_serves_one_real_target():
    with pytest.raises(pp.InputError, match="both targets"):
        pp.project(torch.rand(4), 1.0, 2.0, correction="scale")
    with pytest.raises(TypeError, match="real fields"):
        pp.project(torch.rand(4) * 1j, 1.0, correction="scale")
    with pytest.raises(pp.InputError, match="Did you mean 'scale'"):
        pp.Projection(correction="scaled")


@settings(max_examples=8)
@given(seed=st.integers(0, 999), fraction=st.floats(1e-3, 0.999), sign=st.sampled_from([1, -1]))
def test_a_factor_within_bounds_matches_bisection(backend, seed, fraction, sign):
    torch.manual_seed(seed)
    u, weight = torch.randn(2, 30, dtype=torch.float64).mul(3).exp(), positive(2, 30).detach()
    total, (low, high) = (
        fraction * weight.sum(1),
        (torch.full((2, 1), x).double() for x in (-40, 40)),
    )
    for _ in range(70):
        middle = (low + high) / 2
        expected = (u * middle.exp()).clamp(0, 1)
        is_short = ((weight * expected).sum(1) < total)[:, None]
        low, high = torch.where(is_short, middle, low), torch.where(is_short, high, middle)
    bounds = {"lower": min(0, sign), "upper": max(0, sign)}
    y = pp.project(
        sign * u, sign * total, weight=weight, correction="scale", backend=backend, **bounds
    )
    torch.testing.assert_close(y, sign * expected, rtol=1e-9, atol=0)


@pytest.mark.parametrize("correction", ["shift", "scale"])
def test_bounded_gradients_match_differences(backend, correction):
    def project(u, weight, total):
        return pp.project(
            u, total, weight=weight, lower=0.7, upper=1.3, correction=correction, backend=backend
        )

    weight = positive(2, 6)
    inputs = positive(2, 6), weight, weight.sum(1).detach().requires_grad_()
    assert torch.autograd.gradcheck(project, inputs, fast_mode=True)


@pytest.mark.parametrize("bounds", [{}, {"lower": 0}], ids=["free", "bounded"])
def test_a_factor_and_row_weights_under_transforms(bounds):
    def ours(u, weight):
        return pp.project(u, 2.0, weight=weight, correction="scale", **bounds).pow(3).sum()

    def theirs(u, weight):
        return oracle.project(u, 2.0, weight=weight, correction="scale").pow(3).sum()

    inputs, hessian = (positive(2, 5), positive(2, 5)), torch.autograd.functional.hessian
    torch.testing.assert_close(torch.func.hessian(ours, (0, 1))(*inputs), hessian(theirs, inputs))
    torch.testing.assert_close(hessian(ours, inputs), hessian(theirs, inputs))
    compiled = torch.compile(ours, fullgraph=True, backend="aot_eager")
    compare(compiled(*inputs), theirs(*inputs), inputs, 50)


@pytest.mark.parametrize("bounds", [{}, {"lower": 0}], ids=["free", "bounded"])
def test_no_target_variance_gives_a_constant_however_the_arithmetic_is_fused(backend, bounds):
    u, c = torch.randn(40, 64, dtype=torch.float64, requires_grad=True), positive(40).detach()
    y = pp.project(u, c, c * c, weight=1 / 64, backend=backend, **bounds)
    assert (y - c[:, None]).abs().max() < 1e-15
    assert torch.autograd.grad(y, u, torch.randn_like(y))[0].abs().max() < 1e-12
