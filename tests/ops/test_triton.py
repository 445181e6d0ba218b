"""What is particular to Triton. The other files here run its kernels against the oracle too."""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import oracle
import pytest
import torch
from posed import Posed

import pinnproj_fast as pp
from pinnproj_fast.engines._compiled import CompiledEngine
from pinnproj_fast.ops.kernels._selection import choose_backend

pytest.importorskip("triton")
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


@pytest.mark.parametrize("gpu", ["sm_80", "sm_89", "sm_90", "gfx942"])
def test_every_kernel_compiles(gpu):
    environment = {name: value for name, value in os.environ.items() if name != "TRITON_INTERPRET"}
    command = [sys.executable, str(Path(__file__).with_name("compile_ahead.py")), gpu]
    built = json.loads(subprocess.check_output(command, env=environment))
    assert built == ["advance", "clipped", "finish", "sweep"]


@pytest.mark.parametrize("dtype", [torch.float32, torch.complex128], ids=str)
def test_more_chunks_than_are_combined_at_once(monkeypatch, dtype):
    layout = "pinnproj_fast.ops.kernels._triton._layout"
    monkeypatch.setattr(f"{layout}.FINISH_TILES", [(99, 1, 2, 1)])
    uncached = sys.modules[layout].plan_for.__wrapped__
    monkeypatch.setattr("pinnproj_fast.ops.kernels._triton._launch.plan_for", uncached)
    u = torch.randn(2, 5 * 2048 - 7, dtype=dtype, device=DEVICE) + 100
    u[1] = 0.1
    y, plain = (
        pp.project(u.requires_grad_(), 1.0, 9e3, backend=name) for name in ("triton", "torch")
    )
    oracle.assert_near(y, oracle.wide(plain), 4 if dtype == torch.float32 else 1000)
    cotangent = torch.randn_like(y)
    torch.testing.assert_close(*(torch.autograd.grad(x, u, cotangent) for x in (y, plain)))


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


def test_a_layout_with_too_many_axes_is_copied_and_says_so():
    u, weight = torch.randn([2, 3] * 4, device=DEVICE), torch.rand(3, 1, 3, device=DEVICE)
    cells = {"dim": (1, 3, 5, 7), "weight": weight}
    with pytest.warns(RuntimeWarning, match="copied"):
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
def test_the_kernel_itself_refuses_what_the_host_cannot_see(monkeypatch, capsys, arguments):
    monkeypatch.setattr("pinnproj_fast.ops.closed_form._fused.check_targets", lambda *_: None)
    # The interpreter skips assertions, so look for the values that are printed just before.
    pp.project(torch.randn(4), 1.0, 2.0, backend="triton")
    assert not capsys.readouterr().out
    pp.project(torch.randn(4), **arguments, backend="triton")
    assert "quadratic is" in capsys.readouterr().out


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
