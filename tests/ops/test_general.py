"""Directions, bases, bounds and short rows, against an independent solution of the same problem."""

import math

import numpy as np
import oracle
import pytest
import torch
from nearest import nearest
from oracle import assert_near

import pinnproj_fast as pp
from pinnproj_fast.ops.closed_form import _contiguous, _repeated
from pinnproj_fast.ops.general import _plans
from pinnproj_fast.ops.kernels import _general


@pytest.fixture
def every_row_is_short(monkeypatch):
    """Sends small calls to the kernels for many short rows, so that an oracle can afford them."""
    monkeypatch.setattr(_general, "_MANY_ROWS", 1)
    monkeypatch.setattr(_general, "_SHORT_ROW", {"native": 10**6, "triton": 10**6})
    monkeypatch.setattr(_contiguous, "_prepare", _contiguous._prepare.__wrapped__)
    monkeypatch.setattr(_repeated, "_plans", {})
    monkeypatch.setattr(_plans, "_plans", {})


def random_call(seed):
    """A field in a random layout, and arguments with targets that can be met."""
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    spatial = [[8], [13], [3, 4], [2, 2, 3], [40], [5, 29]][rng.integers(6)]
    shape = [*[[1], [3], [2, 2], [11]][rng.integers(4)], *spatial]
    order = rng.permutation(len(shape))
    dim = tuple(sorted(int(np.argsort(order)[-k - 1]) for k in range(len(spatial))))
    shape, dtype = [shape[k] for k in order], [torch.float32, torch.float64][rng.integers(2)]
    stored = rng.permutation(len(shape))
    u = torch.randn([shape[k] for k in stored], dtype=dtype).permute(*np.argsort(stored))
    of_cells = [n if axis in dim else 1 for axis, n in enumerate(shape)]

    def values(*front):
        return torch.rand(*front, *(shape if rng.random() < 0.4 else of_cells), dtype=dtype)

    choices = {
        "weight": lambda: values() + 0.2,
        "mask": lambda: values() >= 0.0,
        "along": lambda: values() + 0.1,
        "basis": lambda: 2 * torch.rand(rng.integers(1, 5), *of_cells, dtype=dtype) - 0.7,
        "lower": lambda: -0.2 - values(),
        "upper": lambda: 0.2 + values(),
    }
    arguments = {name: make() for name, make in choices.items() if rng.random() < 0.5}
    if "mask" in arguments:
        arguments["mask"][(*[slice(0, 1) if a in dim else slice(None) for a in range(u.ndim)],)] = 0
    inside = 0.4 * torch.rand(shape).double() - 0.2
    if "along" in arguments:  # The last cell cannot move.
        last = (*[slice(-1, None) if a in dim else slice(None) for a in range(u.ndim)],)
        arguments["along"][last], u[last] = 0, inside[last].to(dtype)
    weighted = inside * arguments.get("weight", 1) * arguments.get("mask", 1)
    linear = torch.stack([(weighted * x).sum(dim) for x in arguments.get("basis", [1])], -1)
    return u, linear, dim, arguments


@pytest.mark.usefixtures("every_row_is_short")
@pytest.mark.parametrize("seed", range(40))
def test_random_combinations_match_the_oracle(backend, interpreted, seed):
    if interpreted and seed % 4:
        pytest.skip("the interpreter takes a quarter of the seeds")
    u, linear, dim, arguments = random_call(seed)
    given, named = linear, dict(arguments)
    names = [x for x in arguments if x != "mask" and (x != "basis" or seed % 3 == 0)]
    inputs = [x.requires_grad_() for x in (u, linear, *(arguments[name] for name in names))]
    if "basis" in arguments:
        named["basis"] = arguments["basis"].reshape(-1, *[u.shape[a] for a in dim])
    else:
        given = linear[..., 0]
    found = pp.project(u, given, dim=dim, **named, backend=backend)
    expected = nearest(u, linear.reshape(-1, linear.shape[-1]), dim, **arguments)
    oracle.compare(found, expected, inputs, 4 if u.dtype == torch.float32 else 1e4)

    # A repeated call takes a shorter way, here on tensors at other addresses.
    for _ in range(2):
        again = {name: x.detach().clone() for name, x in named.items()}
        field = u.detach().clone().requires_grad_()
        repeated = pp.project(field, given.detach().clone(), dim=dim, **again, backend=backend)
    assert torch.equal(repeated, found)
    y = pp.project(u, given, dim=dim, **named, backend=backend)
    for cotangent in (torch.randn_like(u), torch.randn(u.shape[-1], dtype=u.dtype).expand_as(u)):
        pairs = (repeated, field), (y, u)
        torch.testing.assert_close(
            *(torch.autograd.grad(*pair, cotangent, retain_graph=True) for pair in pairs)
        )

    cells = {name: x for name, x in named.items() if name in ("weight", "mask", "basis")}
    sums = pp.integrals(u, dim=dim, **cells, backend=backend)
    weighted = u.double() * arguments.get("weight", 1) * arguments.get("mask", 1)
    first = torch.stack([(weighted * x).sum(dim) for x in arguments.get("basis", [1])], -1)
    oracle.compare(sums[0].reshape(first.shape), first, [u], 1e9)
    torch.testing.assert_close(sums[1], (weighted * u).sum(dim))


def shifted(u, linear, dim):
    total, count = u.double().sum(dim, keepdim=True), math.prod(u.shape[a] for a in dim)
    return u + (linear.reshape(total.shape) - total) / count


@pytest.mark.parametrize("cells", [1, 2, 3, 4, 5, 7, 8, 9, 16, 31, 130, 256])
@pytest.mark.parametrize("layout", ["last", "first", "strided", "between"])
def test_short_rows_of_any_length_and_layout(backend, interpreted, cells, layout):
    if interpreted and cells not in (3, 16):
        pytest.skip("the interpreter takes two lengths")
    rows = 67 if interpreted else 1100
    u, dim = {
        "last": (torch.randn(rows, cells), (1,)),
        "first": (torch.randn(cells, rows), (0,)),
        "strided": (torch.randn(rows, cells, 3)[:, :, 1], (1,)),
        "between": (torch.randn(rows, cells, 3), (1,)),
    }[layout]
    linear = torch.randn(u.sum(dim).shape, requires_grad=True)
    found = pp.project(u.requires_grad_(), linear, dim=dim, backend=backend)
    oracle.compare(found, shifted(u, linear, dim), [u, linear], 4)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_short_rows_with_each_target(backend, pick, dtype, is_weighted):
    u = torch.randn(70, 2, 3, dtype=dtype, requires_grad=True)
    linear, quadratic = oracle.positive(70), (9 + torch.rand(70).double()).requires_grad_()
    cells, targets = {"dim": (1, 2)}, pick(linear, quadratic)
    inputs = [u, *targets.values()]
    if is_weighted:
        cells |= {"weight": oracle.positive(2, 3), "mask": torch.arange(3) > 0}
        inputs.append(cells["weight"])
    found = pp.project(u, **targets, **cells, backend=backend)
    epsilons = 40 if dtype == torch.float32 else 1e3
    oracle.compare(found, oracle.project(u, **targets, **cells), inputs, epsilons)
    if "quadratic" not in targets:
        cells["correction"], rain = "scale", u.exp()
        found = pp.project(rain, linear, **cells, backend=backend)
        oracle.compare(found, oracle.project(u.exp(), linear, **cells), inputs, epsilons)


@pytest.mark.parametrize(
    "arguments",
    [
        {"linear": 1.0},
        {"quadratic": 3.0},
        {"linear": 1.0, "quadratic": 3.0},
        {"linear": 1.0, "quadratic": 0.25},
        {"linear": 0.0, "correction": "scale"},
        {"linear": 1.0, "lower": 0.0},
        {"linear": 0.0, "lower": 0.0},
        {"linear": [1.0, 0, 1, 1, 1], "lower": 0.0, "upper": 0.45, "correction": "scale"},
        {"linear": 1.0, "lower": 0.0, "upper": 0.25},
        {"linear": math.inf},
    ],
    ids=str,
)
def test_odd_rows_come_out_as_they_do_among_few(backend, arguments):
    """Constant, zero, huge and broken rows take other kernels when they are among many."""
    rows = [[0.3] * 4, [0] * 4, [1, math.nan, 2, 3], [1, math.inf, 2, 3], [1e9, 1e9 + 1, 1e9, 0]]
    few = torch.tensor(rows, dtype=torch.float64, requires_grad=True)
    cotangent = torch.randn_like(few)
    expected = pp.project(few, **arguments, backend="torch")
    many = few.detach().repeat(20, 1).requires_grad_()
    targets = (
        {"linear": arguments["linear"] * 20}
        if "upper" in arguments and "correction" in arguments
        else {}
    )
    found = pp.project(many, **arguments | targets, backend=backend)
    is_finite = expected.isfinite().all(1)
    assert torch.equal(found[:5].isfinite().all(1), is_finite)
    torch.testing.assert_close(found[:5][is_finite], expected[is_finite], rtol=1e-13, atol=1e-14)
    (ours,) = torch.autograd.grad(found, many, cotangent.repeat(20, 1))
    (theirs,) = torch.autograd.grad(expected, few, cotangent)
    torch.testing.assert_close(ours[:5][is_finite], theirs[is_finite])


@pytest.mark.parametrize("channels", [2, 4, 5, 21])
@pytest.mark.parametrize("spread", [0.1, 1e3])
def test_the_simplex_matches_the_sort(backend, interpreted, channels, spread):
    u = spread * torch.randn(2, channels, 40 if interpreted else 700)
    ordered = u.double().sort(1, descending=True).values
    levels = (ordered.cumsum(1) - 1) / torch.arange(1, channels + 1)[:, None]
    expected = (u - levels.amax(1, keepdim=True)).clamp(min=0)
    found = pp.project(u, 1.0, dim=1, lower=0, backend=backend)
    assert_near(found, expected, 1)
    assert torch.equal(found == 0, expected == 0)


@pytest.mark.parametrize(("shape", "dim"), [((2, 150_001), 1), ((40_000, 5), 0), ((9, 20_000), 1)])
@pytest.mark.parametrize("is_bounded", [False, True])
def test_long_rows_give_the_same_bits_on_any_threads(backend, interpreted, shape, dim, is_bounded):
    shape = [(1100 if a == dim else 2) if interpreted else n for a, n in enumerate(shape)]
    u, x = torch.randn(shape, requires_grad=True), torch.linspace(-1, 1, shape[dim])
    arguments = {"basis": torch.stack([x**0, x]), "along": 1 - x * x, "weight": 1 / len(x)}
    arguments |= {"dim": dim, "linear": [0.6, 0.1], "lower": 0 if is_bounded else None}
    found, before = pp.project(u, **arguments, backend=backend), torch.get_num_threads()
    try:
        torch.set_num_threads(3 if before == 1 else 1)
        assert backend == "torch" or torch.equal(found, pp.project(u, **arguments, backend=backend))
    finally:
        torch.set_num_threads(before)
    aligned = {name: arguments[name].unsqueeze(-1 - dim) for name in ("basis", "along")}
    targets = torch.tensor([0.6, 0.1], dtype=torch.float64).expand(shape[1 - dim], 2)
    expected = nearest(u, targets, (dim,), 1 / len(x), lower=arguments["lower"], **aligned)
    oracle.compare(found, expected, [u], 4)


@pytest.mark.parametrize("functions", [3, 5, 20])
def test_a_distribution_keeps_its_moments_and_its_sign(backend, interpreted, functions):
    """The targets are those of narrow beams, so most cells are clipped."""
    v = torch.linspace(-1, 1, 64).double()
    basis = torch.stack([(k * v.acos()).cos() for k in range(functions)])
    centres = torch.linspace(-0.9, 0.9, 3 if interpreted else 90).double()[:, None]
    linear = (1e-4 * (functions > 5) + (-(((v - centres) / 0.08) ** 2)).exp()) @ basis.T
    u = torch.randn(len(centres), 64, dtype=torch.float64)
    y = pp.project(u, linear, basis=basis, lower=0, backend=backend)
    assert y.min() == 0
    torch.testing.assert_close(y @ basis.T, linear, rtol=0, atol=1e-11 if functions == 3 else 2e-8)
    for row, own in zip(y, u, strict=True):  # The optimality conditions.
        shift = torch.linalg.lstsq(
            basis.T[row > 0].cpu(), (row - own)[row > 0, None].cpu(), driver="gelsd"
        )
        again = (own + shift.solution[:, 0].to(u.device) @ basis).clamp(min=0)
        torch.testing.assert_close(again, row, rtol=0, atol=1e-5)


def test_functions_that_depend_on_each_other(backend):
    u, x = torch.randn(3, 9).double(), torch.linspace(0, 1, 9).double()
    basis = torch.stack([x, 2 * x, x**0, 0 * x])
    found = pp.project(u, [1.0, 2.0, 3.0, 0.0], basis=basis, backend=backend)
    torch.testing.assert_close(
        found, nearest(u, u.new_tensor([[1, 3]] * 3), (1,), basis=basis[::2])
    )
    if u.is_cpu:
        with pytest.raises(pp.InputError, match=r"depend on each other.* first such row is 0"):
            pp.project(u, [1.0, 2.5, 3.0, 0.0], basis=basis, backend=backend)


def test_functions_of_very_different_sizes_within_a_bound(backend):
    """The number, mass and reflectivity of droplets whose radii span three and a half decades."""
    radius = torch.logspace(0, 3.5, 33, dtype=torch.float64)
    basis, drops = (
        radius ** torch.tensor([[0], [3], [6]]),
        (-((radius / 10).log() ** 2) / 0.6).exp(),
    )
    u = drops + 1e-5 * (2 * torch.arange(33)).cos()
    y = pp.project(u, basis @ drops, basis=basis, lower=0, backend=backend)
    torch.testing.assert_close(basis @ y, basis @ drops, rtol=1e-8, atol=0)
    assert (y - u).norm() <= (drops - u).norm()


@pytest.mark.cpu_only
def test_powers_of_a_far_coordinate_are_right_or_refused(backend):
    x, u = torch.linspace(2000, 2020, 50, dtype=torch.float64), torch.arange(50).double().sin()
    far, near = (y ** torch.arange(4)[:, None] for y in (x, x - 2010))
    found, expected = (
        pp.project(u, b[:3].sum(1), basis=b[:3], backend=backend) for b in (far, near)
    )
    torch.testing.assert_close(found, expected, rtol=0, atol=1e-8)
    with pytest.raises(pp.InputError, match="centre and scale it"):
        pp.project(u, far.sum(1), basis=far, backend=backend)


def test_a_direction_may_be_negative_by_its_rounding(backend):
    u, along = torch.randn(3, 6), torch.linspace(0, math.pi, 6).sin()
    assert along.min() < 0
    for _ in range(2):
        assert torch.equal(pp.project(u, 99.0, along=along, backend=backend)[:, ::5], u[:, ::5])


def test_a_complex_field_takes_a_direction_and_a_basis(backend):
    u, basis = torch.randn(3, 9, dtype=torch.complex128), torch.randn(2, 9).double()
    linear, cells = torch.randn(3, 2, dtype=u.dtype), {"along": torch.rand(9), "basis": basis}
    found = pp.project(u, linear, **cells, backend=backend)
    parts = nearest(u.real, linear.real, (1,), **cells), nearest(u.imag, linear.imag, (1,), **cells)
    torch.testing.assert_close(found, torch.complex(*parts))
    torch.testing.assert_close(pp.integrals(found, basis=basis, backend=backend)[0], linear)


def test_an_index_takes_a_direction_a_basis_and_bounds(backend):
    u, index = torch.randn(40, 2).double().requires_grad_(), torch.arange(40) % 3
    basis, along, linear = torch.rand(2, 40).double(), torch.rand(40), 4 + torch.rand(3, 2, 2) / 4
    cells = {"dim": 0, "index": index, "basis": basis, "backend": backend}
    found, expected = pp.project(u, linear, along=along, lower=0, **cells), u
    for k in range(3):
        own = {"mask": (index == k)[:, None], "along": along[:, None], "basis": basis[..., None]}
        expected = nearest(expected, linear[k], (0,), lower=0.0, **own)
    oracle.compare(found, expected, [u], 1e4)
    torch.testing.assert_close(pp.integrals(found, **cells)[0], linear.double())


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_a_small_shift_survives_half_precision(backend, interpreted, dtype):
    u = (1 + torch.rand(2, 2**11 if interpreted else 2**16) / 4).to(dtype)
    along, linear = torch.arange(u.shape[1]) % 2, 1.0002 * u.double().sum(1)
    y = pp.project(u, linear, along=along, backend=backend)
    assert torch.equal(y[:, ::2], u[:, ::2])
    torch.testing.assert_close(y.double().sum(1), linear, rtol=2e-5, atol=0)


@pytest.mark.cpu_only
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"along": -torch.ones(4)}, "along must be finite and not negative"),
        ({"along": torch.arange(80.0)[:, None] != 7}, "along must let some cell move.*row is 7"),
        ({"basis": torch.ones(4)}, r"use basis\[None\]"),
        ({"basis": torch.ones(4, 2)}, "movedim"),
        ({"basis": torch.ones(2, 5)}, "does not broadcast"),
        ({"basis": torch.ones(2, 4), "linear": [1.0, 1.0, 1.0]}, "has 2 functions"),
        ({"basis": torch.full((1, 4), math.nan)}, "basis must be finite"),
        ({"basis": torch.eye(4)[:2], "linear": [1.0, -1.0], "lower": 0}, "none within the bounds"),
        ({"lower": torch.arange(80.0)[:, None] / 10}, "they allow 1.2.* to inf.*row is 3"),
        ({"lower": 1, "upper": 0}, "must not be above"),
        ({"quadratic": 0.1}, "No field meets both"),
        ({"mask": torch.arange(80)[:, None] != 9}, "positive volume.*row is 9"),
        ({"weight": -torch.ones(4)}, "Weights must be finite"),
        ({"along": torch.ones(4), "quadratic": 9.0}, "project_onto"),
        ({"along": torch.ones(4), "variance": 9.0}, "project_onto"),
        ({"along": torch.ones(4), "correction": "scale"}, "takes no along="),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_what_is_refused_writes_nothing(backend, interpreted, monkeypatch, arguments, message):
    if interpreted:  # It would take 20 s over the passes after which a search gives up.
        from pinnproj_fast.ops.kernels._triton import _general as kernel

        monkeypatch.setattr(kernel, "MOST_PASSES", type(kernel.MOST_PASSES)(20))
    u = torch.randn(80, 4)
    before = u.clone()
    with pytest.raises(pp.InputError, match=message):
        pp.project(u, **{"linear": 1.0} | arguments, out=u, backend=backend)
    assert torch.equal(u, before)


@pytest.mark.parametrize("name", ["weight", "along", "basis"])
@pytest.mark.parametrize("value", [math.nan, -math.inf])
def test_a_repeated_call_still_checks_its_values(name, value):
    u, given = torch.randn(80, 4), torch.rand(1, 4)
    assert torch.equal(*(pp.project(u, 1.0, **{name: given}) for _ in range(2)))
    given[0, 3] = value
    with pytest.raises(pp.InputError, match="must be finite"):
        pp.project(u, 1.0, **{name: given})


@pytest.mark.parametrize("shape", [(900, 3), (2, 70_000)])
def test_the_result_may_replace_the_field(backend, interpreted, shape):
    u = torch.randn([min(n, 99) if interpreted else n for n in shape])
    arguments = {"linear": 1.0, "along": torch.rand(u.shape[1]), "lower": 0, "backend": backend}
    expected = pp.project(u, **arguments)
    assert pp.project(u, **arguments, out=u) is u
    assert torch.equal(u, expected)
