"""Cells and rows that do not count, weights at zero, and targets at the ends of their range."""

import oracle
import pytest
import torch

import pinnproj_fast as pp

# One call for each path through the package, on rows of twelve cells.
KINDS = {
    "shift": {"linear": 3.0},
    "factor": {"linear": 3.0, "correction": "scale"},
    "quadratic": {"quadratic": 5.0},
    "both": {"linear": 3.0, "quadratic": 5.0},
    "bounded": {"linear": 3.0, "lower": 0},
    "bounded factor": {"linear": 3.0, "correction": "scale", "upper": 0.6},
    "bounded quadratic": {"quadratic": 5.0, "lower": 0},
    "bounded both": {"linear": 3.0, "quadratic": 1.5, "lower": 0},
    "indexed": {"linear": 3.0, "index": [0] * 12},
    "indexed both": {"linear": 3.0, "quadratic": 5.0, "index": [0] * 12},
}


def with_gradients(u, weight, arguments, backend, **more):
    """The result, and the gradients of the field, the weight and the targets."""
    arguments = arguments | more
    inputs = {"u": u, "weight": weight}
    for name in arguments.keys() & {"linear", "quadratic"}:
        inputs[name] = torch.as_tensor(arguments[name]).double().reshape(-1, 1).expand(len(u), 1)
    inputs = {name: inputs[name].clone().requires_grad_() for name in sorted(inputs)}
    y = pp.project(**arguments | inputs, backend=backend)
    cotangent = torch.arange(1.0, 13).sin().expand(y.shape)
    gradients = torch.autograd.grad(y, list(inputs.values()), cotangent)
    return {"y": y.detach()} | dict(zip(inputs, gradients, strict=True))


def positive(*shape):
    return torch.rand(shape, dtype=torch.float64) + 0.5


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("gap", [torch.nan, -torch.inf])
def test_a_gap_of_weight_zero_is_as_if_masked(backend, kind, gap):
    u, weight, mask = positive(3, 12), positive(3, 12), torch.ones(3, 12, dtype=torch.bool)
    weight[:, 4], u[1, 4], mask[1, 4] = 0, gap, False
    found = with_gradients(u, weight, KINDS[kind], backend)
    expected = with_gradients(u, weight, KINDS[kind], "torch", mask=mask)
    torch.testing.assert_close(found, expected, equal_nan=True)
    assert found["y"].isfinite().sum() == 35
    assert found["u"].isfinite().all()


@pytest.mark.parametrize("index", [None, [0] * 12])
def test_integrals_leave_out_a_gap_of_weight_zero(backend, index):
    u, weight = positive(3, 12), positive(12)
    weight[4], u[1, 4] = 0, torch.nan
    sums = pp.integrals(u.requires_grad_(), weight=weight, index=index, backend=backend)
    expected = oracle.integrals(u, weight=weight, mask=weight > 0)
    torch.testing.assert_close([x.flatten() for x in sums], list(expected))
    torch.testing.assert_close(*(torch.autograd.grad(x[1].sum(), u) for x in (sums, expected)))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("idle", [0.0, torch.nan])
@pytest.mark.parametrize("by", ["mask", "weight"])
def test_a_row_without_volume_comes_back_untouched(backend, kind, idle, by):
    u, weight, is_wet = positive(3, 12) / 3, positive(3, 12), torch.tensor([True, False, True])
    arguments = dict(KINDS[kind])
    expected = with_gradients(u[::2], weight[::2], arguments, "torch")
    for name in arguments.keys() & {"linear", "quadratic"}:
        arguments[name] = torch.where(is_wet, arguments[name], idle)
    if by == "mask":
        u[1, ::2], arguments["mask"] = torch.nan, is_wet[:, None]
    else:
        weight[1] = 0
    found = with_gradients(u, weight, arguments, backend)
    torch.testing.assert_close({name: x[::2] for name, x in found.items()}, expected)
    torch.testing.assert_close(found.pop("y")[1], u[1], rtol=0, atol=0, equal_nan=True)
    torch.testing.assert_close(found.pop("u")[1], torch.arange(1.0, 13).sin().double())
    assert not any(gradient[1].any() for gradient in found.values())


@pytest.mark.cpu_only
@pytest.mark.parametrize("options", [{}, {"lower": 0}, {"correction": "scale"}], ids=str)
def test_a_row_without_volume_that_has_a_target_is_named(backend, options):
    mask = torch.ones(2, 3, 1, dtype=torch.bool)
    mask[1, 2] = False
    with pytest.raises(pp.InputError, match=r"positive volume.* row is \(1, 2\)"):
        pp.project(positive(2, 3, 4), 1.0, mask=mask, **options, backend=backend)


def test_a_mesh_without_nodes_needs_no_target(backend):
    u, linear = positive(4), torch.tensor([1.0, 0, 2])
    y = pp.project(u, linear, index=[0, 2, 2, 0], backend=backend)
    assert [y[[0, 3]].sum().item(), y[1:3].sum().item()] == pytest.approx([1, 2])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("bad", [torch.inf, -torch.inf])
def test_an_infinite_target_spoils_its_own_row_only(backend, kind, bad):
    u, weight = positive(3, 12), positive(3, 12)
    expected = with_gradients(u, weight, KINDS[kind], "torch")["y"]
    for name in KINDS[kind].keys() & {"linear", "quadratic"}:
        target = torch.tensor([KINDS[kind][name], bad, KINDS[kind][name]])
        found = with_gradients(u, weight, KINDS[kind] | {name: target}, backend)
        torch.testing.assert_close(found["y"][::2], expected[::2])
        assert found["u"][::2].isfinite().all()
        assert not found["y"][1].isfinite().any()


@pytest.mark.parametrize("kind", KINDS)
def test_a_weight_within_its_rounding_of_zero_is_zero(backend, kind):
    u, area = positive(3, 12), torch.linspace(90, -90, 12).deg2rad().cos()
    assert area.min() < 0
    found = with_gradients(u, area, KINDS[kind], backend)
    torch.testing.assert_close(found, with_gradients(u, area.clamp(min=0), KINDS[kind], "torch"))
    sums = pp.integrals(u, weight=area, backend=backend)
    torch.testing.assert_close(
        sums, oracle.integrals(u, weight=area.clamp(min=0)), rtol=1e-12, atol=0
    )


@pytest.mark.cpu_only
@pytest.mark.parametrize("options", [{}, {"lower": 0}, {"index": [0] * 3}], ids=str)
@pytest.mark.parametrize(("dtype", "weight"), [(torch.float32, -1e-6), (torch.float64, -1e-14)])
def test_a_weight_below_its_rounding_is_refused(backend, options, dtype, weight):
    with pytest.raises(pp.InputError, match="not negative"):
        pp.project(
            positive(3),
            1.0,
            weight=torch.tensor([1, weight, 1], dtype=dtype),
            **options,
            backend=backend,
        )


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32], ids=str)
@pytest.mark.parametrize("total", [4.1, 4.000001, 4.0])
@pytest.mark.parametrize("correction", ["shift", "scale"])
def test_coarse_weights_excuse_no_miss_of_a_target_within_reach(backend, dtype, total, correction):
    u, weight = torch.full((4,), 0.9).double(), torch.ones(4, dtype=dtype)
    y = pp.project(u, total, lower=1, correction=correction, weight=weight, backend=backend)
    assert y.sum().item() == pytest.approx(total, rel=1e-14)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ({"linear": -1.0, "lower": 0}, "bounds has the integral -1: they allow 0 to inf"),
        ({"linear": 2.95, "lower": 1, "weight": torch.ones(3).bfloat16()}, "allow 3 to inf"),
        ({"linear": 2.5, "upper": 1}, "zero gives 0, and an infinite one 2.*correction='shift'"),
    ],
)
def test_a_factor_out_of_reach_is_told_why(backend, arguments, words):
    arguments = {
        k: x.to(torch.empty(0).device) if torch.is_tensor(x) else x for k, x in arguments.items()
    }
    with pytest.raises(pp.InputError, match=words):
        pp.project(torch.tensor([0.0, 1, 2]), **arguments, correction="scale", backend=backend)
