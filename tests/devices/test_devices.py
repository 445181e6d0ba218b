"""What a GPU would meet, as far as it can be seen without one."""

import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch._inductor.exc import GPUTooOldForTriton, TritonMissing

import pinnproj_fast as pp
from pinnproj_fast.training._ranks import message_device


@pytest.mark.skipif(torch.cuda.is_available(), reason="torch allows one kind of accelerator")
@pytest.mark.skipif(torch.__version__ < "2.10", reason="A device in Python needs a later torch")
def test_on_a_simulated_device():
    checks = Path(__file__).with_name("on_the_device.py")
    folders = f"pythonpath={shlex.join(map(str, checks.parents[:2]))}"
    command = [sys.executable, "-m", "pytest", "-q", "-o", folders, checks]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout


@pytest.mark.parametrize(
    ("backends", "device", "expected"),
    [
        ("cpu:gloo,cuda:gloo", "cuda:1", "cpu"),
        ("cpu:gloo,cuda:nccl", "cuda:1", "cpu"),
        ("cuda:nccl", "cuda:1", "cuda:1"),
        ("cuda:nccl", "cpu", "cuda"),
        ("cuda:nccl", None, "cuda"),
    ],
)
def test_messages_go_where_the_group_can_send_them(backends, device, expected):
    assert message_device(backends, device) == torch.device(expected)


@pytest.mark.parametrize("kind", [TritonMissing, GPUTooOldForTriton])
def test_auto_goes_on_without_triton(monkeypatch, kind):
    def fail(*_):
        error = kind.__new__(kind)
        error.args = ("No Triton here",)
        raise error

    monkeypatch.setattr("pinnproj_fast.engines._compiled.CompiledEngine._compile", fail)
    monkeypatch.setattr(
        "pinnproj_fast.engines._selection._FASTEST_FIRST", ("compiled", "reference")
    )
    with pytest.warns(RuntimeWarning, match="No Triton here"):
        result = pp.train(
            pp.problem("advection1d"),
            preset="paper",
            hidden_layers=1,
            collocation_points=50,
            max_evaluations=1,
        )
    assert result.metrics["engine"] == "reference"


def test_cuda_graphs_may_hold_the_search():
    pp.project(torch.ones(2), 1.0)
    assert torch.Tag.cudagraph_unsafe not in torch.ops.pinnproj_fast.fit_rows.default.tags
