import json
import os
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
import torch

import pinnproj_fast as pp

FLAGS = "--pde u_t+u*u_x=0.1*u_xx --initial sin(x) --domain x=0:2*pi --time 0:1 --boundary periodic"
SMALL = {"collocation_points": 100, "hidden_layers": 2, "width": 6, "resample_every": 40}
SMALL |= {"time_nodes": 3, "space_nodes": 4, "data_points": 30, "preset": "accurate"}


def burgers(pde="u_t+u*u_x=0.1*u_xx", initial="sin(x)"):
    return pp.Problem(pde, {"x": (0, 2 * np.pi)}, (0, 1), initial, "periodic")


def train(evaluations=250, problem=None, **more):
    return pp.train(problem or burgers(), max_evaluations=evaluations, **SMALL | more)


def interrupt_after(count):
    def progress(loss, evaluations, seconds):
        if evaluations >= count:
            raise KeyboardInterrupt

    return progress


@pytest.fixture(autouse=True)
def _no_plots(monkeypatch):
    """Drawing takes longer than these runs."""
    from matplotlib.figure import Figure

    monkeypatch.setattr("pinnproj_fast.results._summary.draw_summary", lambda *_: Figure((1, 1)))


@pytest.mark.parametrize("more", [{}, {"optimizer": "lbfgs"}, {"adam_steps": 60}], ids=str)
def test_a_resumed_run_ends_as_an_unbroken_one(tmp_path, more):
    whole = train(**more)
    train(1, out=tmp_path, **more)
    for evaluations in (41, 42, 43, 120):  # Some end inside a line search.
        train(evaluations, out=tmp_path, resume=True, **more)
    cut = train(out=tmp_path, resume=True, progress=interrupt_after(205), **more)
    assert cut.stop_reason == "interrupted"
    resumed = train(out=tmp_path, resume=True, **more)
    assert torch.equal(pp.load_model(tmp_path).theta, whole.model.theta)
    for key in ("loss", "evaluations", "stop_reason", "moment_nodes"):
        assert resumed.metrics[key] == whole.metrics[key]


def test_a_finished_run_is_not_overwritten_unasked(tmp_path):
    train(50, out=tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with pytest.raises(pp.InputError, match="--overwrite"):
        train(50, out=tmp_path)
    train(50, out=tmp_path, resume=True)
    train(20, out=tmp_path, resume=True)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed = 0"),
        ({"width": 7}, "width = 6"),
        ({"problem": burgers("u_t+u*u_x=0.1001*u_xx")}, "another equation"),
        ({"problem": burgers(initial="cos(x)")}, "initial or boundary values"),
        ({"linear": "0.001*t"}, "another target"),
    ],
)
def test_another_runs_checkpoint_is_refused(tmp_path, change, message):
    train(5, out=tmp_path)
    with pytest.raises(pp.InputError, match=f"another problem or run.*{message}"):
        train(out=tmp_path, resume=True, **change)


def test_a_damaged_checkpoint_is_refused(tmp_path):
    train(5, out=tmp_path)
    path = tmp_path / "checkpoint.npz"
    whole = path.read_bytes()
    middle = len(whole) // 2
    for damaged in (b"", whole[:middle], whole[:middle] + b"\xff" * 300 + whole[middle + 300 :]):
        path.write_bytes(damaged)
        with pytest.raises(pp.InputError, match="damaged"):
            train(out=tmp_path, resume=True)


def test_a_full_disk_leaves_the_last_good_checkpoint(tmp_path, monkeypatch):
    def fill_the_disk(loss, evaluations, seconds):
        if evaluations > 30:
            patch.setattr(os, "fsync", lambda _: os.write(full.fileno(), b"0"))

    refusal = pytest.raises(pp.InputError, match="No space left")
    with open("/dev/full", "wb") as full, monkeypatch.context() as patch, refusal:
        train(out=tmp_path, checkpoint_seconds=0, progress=fill_the_disk)
    with pytest.raises(pp.InputError, match="--resume"):
        train(out=tmp_path)
    assert torch.equal(train(out=tmp_path, resume=True).model.theta, train().model.theta)


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 143), (signal.SIGKILL, -9)])
def test_a_signal_loses_nothing(tmp_path, number, status):
    flags = [f"--{name.replace('_', '-')}={value}" for name, value in SMALL.items()]
    flags += ["--stall-window=1000000", "--checkpoint-seconds=0", f"--out={tmp_path}"]
    command = [sys.executable, "-m", "pinnproj_fast", "train", *FLAGS.split(), *flags]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE) as process:
        assert b"loss" in process.stderr.readline()
        time.sleep(0.2)
        process.send_signal(number)
        assert process.wait(60) == status
    header = json.loads(np.load(tmp_path / "checkpoint.npz")["header"].tobytes())
    more = {"evaluations": header["training"]["spent"][0] + 50}
    more["stall_window"] = 1000000
    assert torch.equal(
        train(out=tmp_path, resume=True, **more).model.theta, train(**more).model.theta
    )


@pytest.mark.parametrize("stop", [100, 450])
def test_a_deferred_projection_resumes_as_it_was(tmp_path, stop):
    options = {"problem": burgers("u_t = u_xx"), "quadratic": "pi*exp(-2*t)"}
    first = train(500, out=tmp_path, progress=interrupt_after(stop), **options)
    assert first.metrics["projection_deferred"] == (stop == 100)
    resumed = train(500, out=tmp_path, resume=True, **options)
    assert torch.equal(resumed.model.theta, train(500, **options).model.theta)


def test_a_version_1_checkpoint_still_resumes(tmp_path):
    fixture = Path(__file__).parents[1] / "fixtures" / "v1" / "checkpoint.npz"
    shutil.copy(fixture, tmp_path)
    stored = json.loads(np.load(fixture)["header"].tobytes())["state"]["descent"]["search"]
    losses = []
    result = train(110, out=tmp_path, resume=True, progress=lambda *now: losses.append(now[:2]))
    assert losses[0] == (stored["best"]["value"], stored["evaluations"])
    assert result.metrics["loss"] < stored["best"]["value"]


@pytest.mark.parametrize("name", ["law", "narrow"])
def test_so_does_one_whose_problem_has_gained_a_law_or_cells(tmp_path, name):
    problem = {
        "law": burgers("u_t = 0.1*u_xx + 0.5*u", "2 + sin(x)"),
        "narrow": burgers(initial="exp(-((x - 3)/0.03)^2)"),
    }[name]
    folder = Path(__file__).parents[1] / "fixtures" / "v1"
    shutil.copy(folder / f"checkpoint_{name}.npz", tmp_path / "checkpoint.npz")
    train(25, problem, out=tmp_path, resume=True)
    result = train(30, problem, out=tmp_path, resume=True)  # From the file that this release wrote.
    expected = np.load(folder / "resumed.npz")[name]
    np.testing.assert_allclose(result.model.theta.detach(), expected, rtol=0, atol=1e-8)


def test_a_checkpoint_remembers_a_dropped_integral(tmp_path):
    problem = pp.Problem("u_t = (u*u_x)_x", {"x": (0, 1)}, (0, 0.5), "sin(pi*x)", "dirichlet")
    for name, stop in (("before", 300), ("after", 600)):
        train(stop, problem, out=tmp_path / name)
    shutil.copytree(Path(__file__).parents[1] / "fixtures" / "v2" / "dropped", tmp_path / "stored")
    whole = train(650, problem)
    for name in ("before", "after", "stored"):
        resumed = train(650, problem, out=tmp_path / name, resume=True)
        assert "∫u is dropped" in resumed.metrics["conserve_note"]
        assert name == "stored" or torch.equal(resumed.model.theta, whole.model.theta)
