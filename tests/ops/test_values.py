"""Values and first gradients against the float64 oracle, over layouts and precisions."""

import numpy as np
import oracle
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from oracle import assert_near
from scipy.optimize import minimize

import pinnproj_fast as pp

DTYPES = [
    torch.float64,
    torch.float32,
    torch.bfloat16,
    torch.float16,
    torch.complex64,
    torch.complex128,
]


def compare(u, pick, backend, cotangent=None, **cells):
    """Checks both ops, with the gradients of the field and the targets."""
    epsilons = 4 if u.real.element_size() < 8 else 2000
    other = oracle.wide(torch.randn(u.shape, dtype=u.dtype)) + 0.5
    linear, quadratic = oracle.integrals(other, **cells)
    targets = pick(linear.requires_grad_(), (2 * quadratic).requires_grad_())
    cotangent = torch.randn(u.shape, dtype=u.dtype) if cotangent is None else cotangent
    u = u.detach().requires_grad_()
    exact = oracle.wide(u.detach()).requires_grad_()

    found = pp.project(u, **targets, **cells, backend=backend)
    expected = oracle.project(exact, **targets, **cells)
    assert found.dtype == u.dtype
    assert_near(found, expected, epsilons)
    by_found = torch.autograd.grad(found, [u, *targets.values()], cotangent)
    by_expected = torch.autograd.grad(expected, [exact, *targets.values()], oracle.wide(cotangent))
    # A gradient can cancel to nothing, so its rounding is measured against the cotangent too.
    slack = (
        epsilons * torch.finfo(u.dtype).eps * (by_expected[0].abs().max() + cotangent.abs().max())
    )
    torch.testing.assert_close(oracle.wide(by_found[0]), by_expected[0], rtol=0, atol=slack.item())
    loose = 1e-9 if backend != "triton" else 1e3 * torch.finfo(u.dtype).eps
    torch.testing.assert_close(by_found[1:], by_expected[1:], rtol=loose, atol=loose)

    sums, exact_sums = pp.integrals(u, **cells, backend=backend), oracle.integrals(exact, **cells)
    torch.testing.assert_close(sums, exact_sums, rtol=loose, atol=loose)
    pulls = [torch.randn_like(total) / 8 for total in exact_sums]
    gradient = torch.autograd.grad(sums, u, pulls)[0]
    assert_near(gradient, torch.autograd.grad(exact_sums, exact, pulls)[0], epsilons)


@pytest.mark.parametrize("dtype", DTYPES, ids=str)
@pytest.mark.parametrize("weighted", [False, True])
def test_every_precision(backend, pick, dtype, weighted):
    u = torch.randn(2, 3, 9, 13, dtype=dtype)
    cells = {"weight": 0.25}
    if weighted:
        cells = {"weight": torch.rand(9, 1) + 0.1, "mask": torch.rand(9, 13) > 0.3}
        u[..., ~cells["mask"]] = torch.nan
    compare(u, pick, backend, dim=(-2, -1), **cells)


@st.composite
def layouts(draw, sizes):
    shape = draw(st.lists(st.sampled_from(sizes), min_size=1, max_size=4))
    shape[draw(st.integers(0, len(shape) - 1))] = draw(st.sampled_from([4, 16, 37]))
    dims = {int(np.argmax(shape))} | draw(st.sets(st.integers(0, len(shape) - 1)))
    dtype = draw(st.sampled_from(DTYPES))
    torch.manual_seed(draw(st.integers(0, 1000)))

    def strided(may_expand):
        order = draw(st.permutations(range(len(shape))))
        cuts = [
            slice(draw(st.integers(0, 1)), None, draw(st.sampled_from([1, 1, 2]))) for _ in shape
        ]
        stored = [cuts[d].start + cuts[d].step * shape[d] for d in order]
        field = torch.randn(stored, dtype=dtype).permute(*np.argsort(order))[tuple(cuts)]
        for axis in draw(st.sets(st.sampled_from(may_expand))) if may_expand else ():
            field = field.narrow(axis, 0, 1)
        return field.expand(shape)

    def along_cells():
        return [shape[d] if draw(st.booleans()) else 1 for d in sorted(dims)]

    cells = {
        "dim": tuple(draw(st.permutations([d - len(shape) * draw(st.booleans()) for d in dims])))
    }
    if draw(st.booleans()):
        cells["weight"] = (torch.rand(along_cells()) + 0.1).to(draw(st.sampled_from(DTYPES[:4])))
    if draw(st.booleans()):
        cells["mask"] = torch.rand(along_cells()) > 0.3
        cells["mask"].view(-1)[-3:] = True
    batch = [d for d in range(len(shape)) if d not in dims]
    return strided(batch), strided(list(range(len(shape)))), cells


def test_any_axes_and_strides(backend, interpreted, pick):
    @settings(max_examples=10 if interpreted else 40)
    @given(layouts([1, 2, 3] if interpreted else [1, 2, 3, 5, 8, 17]))
    def check(layout):
        u, cotangent, cells = layout
        compare(u, pick, backend, cotangent, **cells)

    check()


@pytest.mark.parametrize("channels", [2, 3, 16, 37, 300])
@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128], ids=str)
def test_channels_last(backend, interpreted, channels, dtype):
    channels = channels % 29 if interpreted else channels
    u = torch.randn(2, channels, 7, 11, dtype=dtype).contiguous(memory_format=torch.channels_last)
    compare(u, lambda a, b: {"linear": a, "quadratic": b}, backend, dim=(2, 3))
    assert pp.project(u, linear=1.0, dim=(2, 3), backend=backend).stride() == u.stride()


@pytest.mark.parametrize(("shape", "dim"), [((1, 150_001), 1), ((20, 70_001), 1), ((50_001, 3), 0)])
@pytest.mark.parametrize("weighted", [False, True])
def test_rows_split_into_chunks(backend, interpreted, pick, shape, dim, weighted):
    if interpreted:
        shape = [4501 if axis == dim else min(size, 2) for axis, size in enumerate(shape)]
    cells = {}
    if weighted:
        # The first chunks are masked whole.
        cells = {
            "weight": torch.rand(shape[dim]),
            "mask": torch.arange(shape[dim]) > 0.6 * shape[dim],
        }
    compare(torch.randn(shape), pick, backend, dim=(dim,), **cells)


@pytest.mark.parametrize("cells", [256, 4099, 2**24])
@pytest.mark.parametrize("mean", [0.0, 1e4])
def test_float32_accuracy(backend, interpreted, cells, mean):
    cells = min(cells, 2**15) if interpreted else cells
    u = torch.randn(1, cells) + mean
    y = pp.project(u, linear=0.7, quadratic=1.3, weight=1 / cells, backend=backend)
    assert_near(y, oracle.project(u, 0.7, 1.3, weight=1 / cells))
    linear, quadratic = oracle.integrals(y, weight=1 / cells)
    assert abs(linear - 0.7) <= 1e-7 * y.double().abs().mean()
    assert abs(quadratic - 1.3) <= 1e-7 * 1.3


def test_an_outlier_in_the_first_cell_costs_no_accuracy(backend):
    u = 1 + 1e-6 * torch.randn(3000, dtype=torch.float64)
    weight = torch.ones_like(u)
    u[0], weight[0] = 1e9, 1e-40
    y = pp.project(u, 0.0, 1.0, weight=weight, backend=backend)
    assert_near(y[1:], oracle.project(u, 0.0, 1.0, weight=weight)[1:], epsilons=1e7)


@pytest.mark.cpu_only
def test_result_is_the_nearest_point(backend, pick):
    u, weight = torch.randn(7, dtype=torch.float64), torch.rand(7, dtype=torch.float64) + 0.2
    w, targets = weight.numpy(), pick(1.5, 4.0)
    misses = {"linear": lambda y: w @ y - 1.5, "quadratic": lambda y: w @ y**2 - 4.0}
    nearest = minimize(
        lambda y: w @ (y - u.numpy()) ** 2,
        u.numpy(),
        constraints=[{"type": "eq", "fun": misses[name]} for name in targets],
        tol=1e-14,
    )
    y = pp.project(u, **targets, weight=weight, backend=backend)
    np.testing.assert_allclose(y, nearest.x, atol=1e-6)


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16], ids=str)
def test_every_half_value_is_read_and_rounded_as_torch_does(instruction_set, dtype):
    values = torch.arange(-(2**15), 2**15).to(torch.int16).view(dtype)
    sums = pp.integrals(values[:, None], backend="native")[0]
    torch.testing.assert_close(sums, values.double(), rtol=0, atol=0, equal_nan=True)
    finite = values[values.isfinite()].float().sort().values
    wanted = torch.cat([finite, finite[1:] / 2 + finite[:-1] / 2, finite * 1.0003, finite * 3])
    y = pp.project(torch.zeros(len(wanted), 1, dtype=dtype), linear=wanted, backend="native")
    assert torch.equal(y[:, 0], wanted.to(dtype))


@pytest.mark.parametrize("dtype", DTYPES[:4], ids=str)
@pytest.mark.parametrize("dim", [1, (0, 2), (-2, -1)])
@pytest.mark.parametrize("kind", ["number", torch.float32, torch.float64], ids=str)
@pytest.mark.parametrize("scales", [False, True], ids=["shift", "scale with kept axes"])
def test_the_shortcut_gives_what_the_general_path_gives(
    monkeypatch, pick, dtype, dim, kind, scales
):
    u, cotangent = (
        torch.randn(3, 5, 7, dtype=dtype, requires_grad=True),
        torch.randn(3, 5, 7, dtype=dtype),
    )
    ones = 1.0 if kind == "number" else 1 + torch.rand_like(u.sum(dim, scales), dtype=kind)
    arguments = {**pick(ones, 9 * ones), "dim": dim, "weight": 0.5}
    if scales and "quadratic" not in arguments:
        arguments["correction"] = "scale"

    def results():
        y = pp.project(u, **arguments)
        pulls = [(cotangent, False), (cotangent.mT.contiguous().mT, False), (cotangent, True)]
        found = [torch.autograd.grad(y, u, g, True, create_graph=twice) for g, twice in pulls]
        return y.grad_fn.name(), [y, found]

    quick = results()
    monkeypatch.setattr("pinnproj_fast.ops._dispatch.project_contiguous", lambda *_: None)
    general = results()
    assert quick[0] != general[0]
    torch.testing.assert_close(quick[1], general[1], rtol=0, atol=0)


def test_thread_count_does_not_change_the_result():
    u, before = torch.randn(3, 200_000, dtype=torch.float64), torch.get_num_threads()
    results = []
    for threads in (1, 2, 5):
        torch.set_num_threads(threads)
        results.append(pp.project(u, 1.0, 2.0, backend="native"))
    torch.set_num_threads(before)
    assert torch.equal(results[0], results[1])
    assert torch.equal(results[0], results[2])
