"""Integrals that hold in half precision and at the edges of float64, and ``dtype=``."""

import math

import oracle
import pytest
import torch

import pinnproj_fast as pp

HALVES = [torch.bfloat16, torch.float16]
CELLS = 64**3
FIELDS = {
    "near one": lambda: 1 + 0.05 * torch.randn(CELLS),
    "constant": lambda: torch.ones(CELLS),
    "smooth": lambda: 1.5 + torch.linspace(0, 20, CELLS).sin(),
    "noise": lambda: torch.randn(CELLS) + 0.1,
    "rain": lambda: (torch.randn(CELLS) - 0.5).relu(),
    "tiny": lambda: 2e-5 * (1 + torch.rand(CELLS)),
}


def steps_apart(y, exact):
    """How far each cell is from its exact value, in steps of its format there."""
    info = torch.finfo(y.dtype)
    step = info.eps * 2 ** exact.abs().clamp(min=info.smallest_normal).log2().floor()
    return ((y.double() - exact).abs() / step).max().item()


def assert_holds(u, backend, names, weight=1.0, **options):
    """The targets are a thousandth off the field's own, which is below half a step of bfloat16."""
    cells = {"weight": weight} | {
        k: options.pop(k) for k in options.keys() & {"dim", "mask", "index"}
    }
    own = pp.integrals(u, **cells, backend="torch")
    targets = {"linear": 1.001 * own[0], "quadratic": 1.0025 * own[1]}
    call = {name: targets[name] for name in names} | cells | options
    y = pp.project(u, **call, backend=backend)
    assert steps_apart(y, pp.project(u.double(), **call, backend="torch")) <= 1.001
    found = dict(zip(targets, pp.integrals(y, **cells, backend="torch"), strict=True))
    sizes = {"linear": pp.integrals(y.abs(), **cells, backend="torch")[0], "quadratic": own[1]}
    for name in names:
        assert ((found[name] - targets[name]).abs() / sizes[name]).max() < 2e-5, name
    return y, call


@pytest.mark.parametrize("dtype", HALVES, ids=str)
@pytest.mark.parametrize("name", FIELDS)
def test_half_precision_keeps_the_integrals(backend, interpreted, pick, dtype, name):
    names = list(pick(0, 0))
    if interpreted and (len(names) == 2) == (name == "constant"):
        pytest.skip("the interpreter takes each field once")
    u = FIELDS[name]().to(dtype)
    y, call = assert_holds(u, backend, names)
    assert interpreted or torch.equal(y, pp.project(u, **call, backend=backend))


@pytest.mark.parametrize(
    "kind", ["weights", "mask", "channels last", "factor", "box", "lower", "sorted", "shuffled"]
)
def test_half_precision_on_every_path(backend, interpreted, kind):
    if interpreted and kind in ("mask", "channels last", "lower", "sorted"):
        pytest.skip("too slow for the interpreter")
    u, both = (1 + 0.3 * torch.randn(CELLS)).relu().bfloat16(), ["linear", "quadratic"]
    if kind == "weights":
        assert_holds(u, backend, both, weight=1e-30 * (0.1 + torch.rand(CELLS)))
    elif kind == "mask":
        mask = torch.rand(CELLS) < 0.9
        assert torch.equal(assert_holds(u, backend, both, mask=mask)[0][~mask], u[~mask])
    elif kind == "channels last":
        assert_holds(torch.stack([u, 9 * u, -u], dim=1), backend, both, dim=0)
    elif kind == "factor":
        assert torch.equal(assert_holds(u, backend, both[:1], correction="scale")[0] == 0, u == 0)
    elif kind == "box":
        y, _ = assert_holds(u.clamp(0.75, 1.25), backend, both[:1], lower=0.75, upper=1.25)
        assert 0.75 <= y.min() < y.max() <= 1.25
    elif kind == "lower":
        assert assert_holds(u, backend, both, lower=0)[0].min() >= 0
    else:
        index = (
            torch.arange(2 * CELLS) % 2 if kind == "shuffled" else torch.arange(2 * CELLS) // CELLS
        )
        channels = 1 if interpreted else 9
        u = torch.cat([u, 3 * u])[:, None] * torch.arange(1, channels + 1).bfloat16()
        assert_holds(u, backend, both[: 1 if interpreted else 2], dim=0, index=index)


def test_half_precision_does_not_depend_on_the_thread_count():
    u, before = torch.randn(17, 70_000).bfloat16(), torch.get_num_threads()
    results = []
    for threads in (1, 3):
        torch.set_num_threads(threads)
        results.append([pp.project(u, 9.0, 7e4), pp.project(u, 9e3, lower=0)])
    torch.set_num_threads(before)
    torch.testing.assert_close(*results, rtol=0, atol=0)


@pytest.mark.parametrize("options", [{}, {"lower": 0}], ids=str)
def test_a_rollout_spreads_a_small_shift_over_the_cells(backend, interpreted, options):
    cells, steps = (2048, 12) if interpreted else (16384, 60)
    u = torch.ones(cells).bfloat16()
    for _ in range(steps):  # Each shift is a tenth of a step.
        u = pp.project(u, u.double().sum() + cells * 2**-7 / 10, **options, backend=backend)
    risen = (u.double() - 1) * 2**7
    assert risen.mean().item() == pytest.approx(steps / 10, rel=0.05)
    # Fair coins would spread the cells by 0.3 √steps, and the same choice each time by 0.3 steps.
    assert risen.std() < 0.6 * math.sqrt(steps)


@pytest.mark.parametrize("dtype", HALVES, ids=str)
@pytest.mark.parametrize("options", [{}, {"lower": -9e9}], ids=str)
def test_a_result_beyond_the_half_range_spoils_only_its_own_cells(backend, dtype, options):
    u = torch.randn(2, 300).double()
    u[0, 5], u[1, 7] = 4 * torch.finfo(dtype).max, torch.nan
    y = pp.project(u, u.sum(1), dtype=dtype, correction="scale", **options, backend=backend)
    assert y.isfinite().sum(1).tolist() == [299, 0]
    assert steps_apart(y[0, 6:], u[0, 6:]) <= 1.001


@pytest.mark.parametrize(
    ("given", "dtype"),
    [
        (torch.bfloat16, torch.float32),
        (torch.float32, torch.float64),
        (torch.float64, torch.float32),
        (torch.float32, torch.float16),
        (torch.complex64, torch.complex128),
    ],
    ids=str,
)
@pytest.mark.parametrize(
    "options", [{}, {"lower": 0}, {"index": [0, 1] * 150}], ids=["free", "bounded", "indexed"]
)
def test_the_result_may_have_another_precision(backend, given, dtype, options):
    if given.is_complex and "lower" in options:
        pytest.skip("complex values have no bounds")
    u, call = torch.randn(2, 300, dtype=given).requires_grad_(), {"linear": 90.0, "quadratic": 99.0}
    exact = oracle.wide(u.detach()).requires_grad_()
    y = pp.project(u, **call, **options, dtype=dtype, backend=backend)
    expected = pp.project(exact, **call, **options, backend="torch")
    assert y.dtype == dtype
    oracle.assert_near(y, expected, 4 if dtype.to_real() != torch.float64 else 200)
    cotangent = torch.randn_like(y)
    wanted = torch.autograd.grad(expected, exact, oracle.wide(cotangent))[0]
    for twice in (False, True):
        (gradient,) = torch.autograd.grad(y, u, cotangent, True, create_graph=twice)
        oracle.assert_near(gradient, wanted, 8 if given != torch.float64 else 1e4)
    out = torch.empty_like(y)
    assert pp.project(u.detach(), **call, **options, dtype=dtype, out=out, backend=backend) is out
    assert torch.equal(out, y)


def test_dtype_in_the_layer_under_compile_and_with_numpy():
    u, layer = torch.randn(2, 50).bfloat16(), pp.Projection(dtype=torch.float32)
    torch.compiler.reset()
    y = torch.compile(layer, backend="aot_eager")(u, 1.0, 9.0)
    oracle.assert_near(y, oracle.project(u, 1.0, 9.0))
    assert y.dtype == layer.half()(u, 1.0).dtype == torch.float32
    assert pp.project(y.numpy(), 1.0, dtype=torch.float64).dtype == "float64"
    for dtype in (torch.int32, torch.complex64, "float32"):
        with pytest.raises(TypeError, match="Give one of"):
            pp.project(u, 1.0, dtype=dtype)
    with pytest.raises(TypeError, match="Match it with dtype="):
        pp.project(u, 1.0, out=y)


def exact_sums(y):
    return math.fsum(y.tolist()), math.fsum((y * y).tolist())


@pytest.mark.parametrize("level", [1e8, -1e13])
@pytest.mark.parametrize("kind", ["lower", "box", "both", "two levels"])
def test_bounds_far_from_the_field_keep_the_integral(backend, level, kind):
    u = level + torch.randn(3000, dtype=torch.float64)
    if kind == "two levels":
        u[::2] -= 2 * abs(level)
    options = {"box": {"upper": 1}, "both": {"quadratic": 900.0}}.get(kind, {})
    y = pp.project(u, 700.1, lower=0, **options, backend=backend)
    assert y.min() >= 0
    assert exact_sums(y)[0] == pytest.approx(700.1, rel=1e-13)


@pytest.mark.parametrize("kind", ["plain", "weighted", "long", "indexed", "bounded"])
@pytest.mark.parametrize("quadratic", [None, 9e3])
def test_a_nearly_flat_field_keeps_the_integral(backend, interpreted, kind, quadratic):
    cells = (9000 if interpreted else 150_000) if kind == "long" else 3000
    noise = torch.randn(cells, dtype=torch.float64)
    u = (1e12 + noise).requires_grad_()
    options = {
        "weighted": {"weight": torch.ones(cells).double()},
        "indexed": {"index": torch.zeros(cells).long()},
        "bounded": {"lower": 0},
    }.get(kind, {})
    linear = torch.tensor([3000.1] if kind == "indexed" else 3000.1, dtype=torch.float64)
    y = pp.project(u, linear, quadratic, **options, backend=backend)
    total, squares = exact_sums(y.detach())
    assert total == pytest.approx(3000.1, abs=1e-14 * y.abs().sum().item())
    assert quadratic is None or squares == pytest.approx(quadratic, rel=1e-13)
    near = (u.detach() - 1e12).requires_grad_()
    expected = pp.project(near, linear, quadratic, **options, backend="torch")
    cotangent = torch.randn_like(y) + 1
    gradients = torch.autograd.grad(y, u, cotangent), torch.autograd.grad(expected, near, cotangent)
    torch.testing.assert_close(*gradients, rtol=0, atol=1e-12)
