"""What is particular to Triton. The other files here run its kernels against the oracle too."""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path
from unittest import mock

import oracle
import pytest
import torch
from posed import Posed

import pinnproj_fast as pp
from pinnproj_fast.engines._compiled import CompiledEngine
from pinnproj_fast.ops.closed_form import _repeated
from pinnproj_fast.ops.kernels._selection import choose_backend

triton = pytest.importorskip("triton")
from pinnproj_fast.ops.kernels._triton import _layout, _plans, _table  # noqa: E402
from pinnproj_fast.ops.kernels._triton._launch import Launch  # noqa: E402

DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


def without_the_interpreter(program, *arguments):
    here = Path(__file__).parent
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    environment["PYTHONPATH"] = os.pathsep.join(map(str, here.parents[:2]))
    command = [sys.executable, str(here / program), *arguments]
    return subprocess.check_output(command, env=environment, text=True)


@pytest.mark.parametrize("gpu", ["sm_80", "sm_89", "sm_90", "gfx942"])
def test_every_kernel_compiles(gpu):
    if gpu == "gfx942" and triton.__version__.startswith("3.4") and not Path("/opt/rocm").exists():
        pytest.skip("this Triton needs ROCm's own linker")
    built = json.loads(without_the_interpreter("compile_ahead.py", gpu))
    assert built == [
        "backward",
        "forward",
        "general_map",
        "search_rows",
        "spread_factors",
        "table_pass",
    ]


@pytest.mark.parametrize(
    "names",
    [
        ["readme", "short", "tiny", "looped"],
        ["bfloat16", "bounds", "index"],
        ["simplex", "moments"],
    ],
)
def test_the_compiled_ptx_gives_the_formula_in_any_order_of_warps(names):
    assert without_the_interpreter("run_as_ptx.py", *names).split() == names


def assert_like_the_formula(u, epsilons=4, **arguments):
    y, plain = (pp.project(u.requires_grad_(), **arguments, backend=x) for x in ("triton", "torch"))
    oracle.assert_near(y, oracle.wide(plain), epsilons)
    cotangent = torch.randn_like(y)
    torch.testing.assert_close(*(torch.autograd.grad(x, u, cotangent) for x in (y, plain)))


@pytest.fixture
def fresh_plans():
    """For a test that changes how launches are planned."""

    def forget():
        _plans._plan.cache_clear()
        _repeated._plans.clear()

    forget()
    yield
    forget()


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128], ids=str)
@pytest.mark.parametrize("is_shared", [False, True])
def test_more_chunks_than_are_merged_at_once(monkeypatch, fresh_plans, dtype, is_shared):
    monkeypatch.setattr(_plans, "_effort", lambda *_: _layout.Effort(4, 4, 8, 8))
    monkeypatch.setattr(_layout, "_MOST_THREADS", 8)
    monkeypatch.setattr(_plans, "LONGEST_SHORT_ROW", 100 if is_shared else 1000)
    u = torch.randn(2, 257, dtype=dtype, device=DEVICE) + 100
    u[0, :32] -= 90  # The first tile's origin is far from the mean.
    u[1] = 0.1
    weight = torch.where(torch.arange(257, device=DEVICE) < 32, 1e-6, 1.0)
    epsilons = 4 if dtype == torch.float32 else 1000
    assert_like_the_formula(u, epsilons, linear=1.0, quadratic=9e3, weight=weight)


@pytest.mark.parametrize("cached_tiles", [0, 18, 30, 90])
def test_long_rows_for_any_size_of_cache(monkeypatch, fresh_plans, cached_tiles):
    """The lag is then one row, a row and a tile, two rows and a tile, and the whole field."""
    monkeypatch.setattr(_plans, "_cache_bytes", lambda _: 4 * 4096 * cached_tiles)
    u = torch.randn(4, 16400, device=DEVICE) + torch.arange(4, device=DEVICE)[:, None]
    with mock.patch.object(Launch, "__call__", autospec=True, side_effect=Launch.__call__) as spy:
        pp.project(u, 1.0, 9e3, backend="triton")
    assert spy.call_count == 1
    assert_like_the_formula(u, linear=1.0, quadratic=9e3)
    expected = oracle.project(u.detach(), 1.0, 9e3)
    oracle.assert_near(pp.project(u.detach(), 1.0, 9e3, out=u.detach(), backend="triton"), expected)


@pytest.mark.parametrize("is_indexed", [False, True])
def test_the_longest_tiles_of_the_search(monkeypatch, is_indexed):
    monkeypatch.setattr(_table, "_CELLS_TO_FILL_A_GPU", 0)
    u, index = torch.randn(4500, 3, device=DEVICE), torch.arange(4500, device=DEVICE) % 2
    assert_like_the_formula(u, linear=900.0, dim=0, lower=0, index=index if is_indexed else None)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
def test_a_half_cancels_its_rounding_in_whichever_piece_has_the_cells(dtype):
    """Three pieces of each tile are zero. Thresholds alone would leave a row several steps off."""
    u = 1.25 + torch.rand(8, 4, 1024, device=DEVICE) / 2
    u = (u * torch.eye(4, device=DEVICE).repeat(2, 1)[..., None]).flatten(1).to(dtype)
    total = 1.00037 * u.double().sum(1)
    y = pp.project(u, total, correction="scale", backend="triton")
    assert torch.equal(y == 0, u == 0)
    # A run is a whole number of steps long, and the float32 values before it are rounded too.
    assert (y.double().sum(1) - total).abs().max() <= 1.25 * torch.finfo(dtype).eps


def test_a_repeated_call_sees_new_values_and_makes_no_tensor_for_a_number(monkeypatch):
    pp.project(torch.randn(3, 40, device=DEVICE), 1.0, 9.0, weight=0.5, backend="triton")
    for key, plan in _repeated._plans.items():  # A GPU has no interpreter whose checks make some.
        monkeypatch.setitem(_repeated._plans, key, plan and plan._replace(is_interpreted=False))
    u = torch.randn(3, 40, device=DEVICE)
    expected = oracle.project(u, 2, 7.0, weight=0.25)
    with mock.patch.object(torch, "scalar_tensor", side_effect=AssertionError):
        oracle.assert_near(pp.project(u, 2, 7.0, weight=0.25, backend="triton"), expected)
    with pytest.raises(pp.InputError, match="No field meets both"):
        pp.project(u, 9.0, 7.0, weight=0.25, backend="triton")


def test_a_plan_is_not_shared_by_other_strides_alignments_or_types():
    memory, targets = torch.randn(200, device=DEVICE), torch.rand(8, device=DEVICE)
    for u in (memory[:64].view(4, 16), memory[1:65].view(4, 16), memory[:64].view(16, 4).T):
        for linear in (targets[:4], targets[::2], targets[:1].expand(4), targets[:4].double(), 0.5):
            y = pp.project(u, linear, 9.0, backend="triton")
            oracle.assert_near(y, oracle.project(u, linear, 9.0))


def test_offsets_beyond_32_bits(tmp_path):
    size = 2**31 + 2**20
    if DEVICE == "cpu":  # A sparse file, of which only a few pages are touched.
        memory = torch.from_file(
            str(tmp_path / "sparse"), shared=True, size=size, dtype=torch.float16
        )
    else:
        memory = torch.empty(size, dtype=torch.float16, device=DEVICE)
    rows = memory.as_strided((3, 3), (2**30, 5))
    for backend in ["triton", "native"][: 2 if DEVICE == "cpu" else 1]:
        for dim in (0, 1):
            rows.copy_(torch.randn(3, 3))
            expected = oracle.project(rows, 1.0, 4.0, dim=(dim,))
            oracle.assert_near(
                pp.project(rows, 1.0, 4.0, dim=dim, out=rows, backend=backend), expected
            )


def test_a_layout_with_many_axes_that_do_not_merge():
    u, weight = torch.randn([2, 3] * 4, device=DEVICE), torch.rand(3, 1, 3, device=DEVICE)
    cells = {"dim": (1, 3, 5, 7), "weight": weight}
    y = pp.project(u, 1.0, 9.0, **cells, backend="triton")
    oracle.assert_near(y, oracle.project(u, 1.0, 9.0, **cells))


def test_without_the_interpreter_a_cpu_field_is_refused(monkeypatch):
    monkeypatch.delenv("TRITON_INTERPRET", raising=False)
    with pytest.raises(pp.InputError, match="TRITON_INTERPRET=1"):
        pp.project(torch.ones(3), 1.0, backend="triton")


@pytest.mark.skipif(DEVICE == "cuda", reason="a device-side assertion ends the CUDA context")
@pytest.mark.parametrize(
    "arguments",
    [
        {"linear": 6.0, "quadratic": 8.5},
        {"quadratic": -1.0},
        {"linear": 1.0, "weight": -1.0},
        {"linear": 1.0, "quadratic": 2.0, "weight": [0, 1, 0, 0]},
    ],
)
def test_the_kernel_itself_refuses_what_the_host_cannot_see(monkeypatch, arguments):
    for module in ("_fused", "_repeated"):
        monkeypatch.setattr(f"pinnproj_fast.ops.closed_form.{module}.check_call", lambda *_: None)
    # The interpreter skips assertions, so look for the NaN that comes with them.
    assert pp.project(torch.randn(4), 1.0, 2.0, backend="triton").isfinite().all()
    given = {name: torch.tensor(value).double() for name, value in arguments.items()}
    assert pp.project(torch.randn(4), **given, backend="triton").isnan().all()


IMPOSSIBLE = {
    "above the bounds": ({"upper": 1.0}, [2.0, 9.0], None, "they allow"),
    "no factor": ({"lower": 0, "correction": "scale"}, [2.0, -1.0], None, "they allow"),
    "a negative square": ({"lower": 0}, None, [2.0, -1.0], "cannot be negative"),
    "too sharp a peak": ({"lower": 0}, [2.0, 1.0], [3.0, 2.0], "No field meets"),
    "too flat": ({"index": [0] * 4, "rows": 1}, [[2.0], [4.0]], [[3.0], [2.0]], "both targets"),
    "no volume": ({"lower": 0, "mask": [[True], [False]]}, [2.0, 1.0], None, "positive volume"),
}


@pytest.mark.parametrize("name", IMPOSSIBLE)
def test_a_search_that_fails_raises_or_else_spoils_its_row(monkeypatch, name):
    options, *targets, words = IMPOSSIBLE[name]
    options = {
        k: torch.tensor(x, device=DEVICE) if type(x) is list else x for k, x in options.items()
    }
    targets = [x and torch.tensor(x, device=DEVICE) for x in targets]
    u = torch.tensor([[1.0, 2, -1, 0.5]] * 2, device=DEVICE)

    def project(u):
        return pp.project(u, *targets, **options, backend="triton")

    with pytest.raises(pp.InputError, match=words):
        project(u)
    torch.compiler.reset()
    found = [torch.compile(project, backend="aot_eager")(u)]
    monkeypatch.setattr("pinnproj_fast.ops._modes.is_captured", lambda _: True)
    for y in (*found, project(u)):
        assert y[0].isfinite().all()
        assert y[1].isnan().all() or (name == "no volume" and torch.equal(y[1], u[1]))


@pytest.mark.parametrize("bounds", [{}, {"lower": 0}], ids=["free", "bounded"])
@pytest.mark.parametrize("start", [0.0, 0.3, -1.0])
def test_the_search_falls_back_without_the_host(monkeypatch, bounds, start):
    monkeypatch.setattr("pinnproj_fast.ops._by_rows._fit", None)
    index = (torch.arange(2500, device=DEVICE) % 5 == 0).long()
    u = torch.randn(2500, 2, dtype=torch.float64, device=DEVICE)
    u[index == 0, 0] = start
    for linear in (None, 900.0):
        arguments = {"linear": linear, "quadratic": 2e3, "dim": 0, "index": index, **bounds}
        y = pp.project(u, **arguments, backend="triton")
        for row in (0, 1):
            own = y[index == row]
            assert own.square().sum(0).tolist() == pytest.approx([2e3] * 2, rel=1e-12)
            assert linear is None or own.sum(0).tolist() == pytest.approx([900] * 2, rel=1e-12)


def test_a_gpu_field_takes_triton_by_default(monkeypatch):
    field = torch.ones(3, device=DEVICE)
    monkeypatch.setattr(torch.Tensor, "is_cuda", True, raising=False)
    assert choose_backend("auto", field) == "triton"


def test_the_compiled_engine_on_tritons_sums(monkeypatch):
    """It takes these on a GPU. Without one, the choice is forced and the kernels interpreted."""
    if DEVICE == "cpu":
        monkeypatch.setattr("pinnproj_fast.engines._compiled._backend_for", lambda _: "triton")
    small = {"collocation_points": 50, "hidden_layers": 1, "dtype": "float64", "time_nodes": 32}
    compiled = partial(CompiledEngine, backend="aot_eager" if DEVICE == "cpu" else "inductor")
    found, expected = (
        Posed.of(pp.problem("wave"), engine, **small, device=DEVICE)
        for engine in (compiled, "reference")
    )
    torch.testing.assert_close(found(found.start()), expected(found.start()), rtol=1e-6, atol=1e-8)
