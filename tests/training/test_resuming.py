"""Resuming and overwriting never mix two runs, and lose none."""

import copy
import errno
import json
import os
import pickle
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from matplotlib.figure import Figure

import pinnproj_fast as pp
from pinnproj_fast.problems import definition_of

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

SMALL = {"width": 6, "hidden_layers": 2}
ROD = {"domain": {"x": (0, 1)}, "time": (0, 1), "initial": "100*sin(pi*x)", "boundary": "dirichlet"}
RESULT_FILES = ("model.pt", "prediction.npz", "metrics.json", "summary.png")
COMMAND = [sys.executable, "-m", "pinnproj_fast"]


def advection():
    return pp.Problem("u_t + 8*u_x", {"x": (0, 2 * np.pi)}, (0, 1), "sin(x)", "periodic")


def contents(folder):
    return {name: (folder / name).read_bytes() for name in RESULT_FILES}


@pytest.fixture(autouse=True)
def _no_plots(monkeypatch):
    """Drawing takes longer than these runs."""
    monkeypatch.setattr("pinnproj_fast.results._summary.draw_summary", lambda *_: Figure((1, 1)))


def late_step(size):
    return lambda t: np.array([size * (now > 0.9) for now in np.ravel(t).tolist()])


CHANGES = {
    "a term that acts on large values": lambda k: {"pde": f"T_t = 0.1*T_xx - {k}*max(T-50,0)^2"},
    "a term that acts on negative ones": lambda k: {"pde": f"T_t = 0.1*T_xx - {k}*min(T,0)"},
    "a late source": lambda k: {"pde": f"T_t = T_xx + where(t > 0.99, {k}, 0)"},
    "a constant": lambda k: {"pde": "T_t = T_xx - max(T - c, 0)", "constants": {"c": 50 + k}},
    "a function with no tree": lambda k: {
        "pde": lambda T, T_t, T_xx: T_t - T_xx + k * torch.nn.functional.softshrink(T, 50.0)
    },
    "a wall's late value": lambda k: {"boundary": f"dirichlet=where(t > 0.9, {k}, 0)"},
    "a wall's function": lambda k: {"boundary": late_step(k)},
}


@pytest.mark.parametrize("name", CHANGES)
def test_any_change_to_the_problem_is_refused(tmp_path, name):
    def train(k, **more):
        problem = pp.Problem(**{"pde": "T_t = T_xx"} | ROD | CHANGES[name](k))
        options = {"windows": 2, "conserve": "none", "engine": "reference"} | SMALL
        return pp.train(problem, "pinn", max_evaluations=2, out=tmp_path, **options, **more)

    train(0.02)
    train(0.02, resume=True)
    with pytest.raises(pp.InputError, match=r"another (equation|condition)"):
        train(0.2, resume=True)


def test_changed_data_in_a_later_window_are_refused(tmp_path):
    def train(last, **more):
        t, x = np.linspace(0, 1, 30), np.linspace(0, 1, 9)
        u = np.sin(x - t[:, None])
        u[-1, 0] = last
        problem = pp.Problem.from_solution(pp.Solution(t, [x], u), "u_t + u_x")
        pp.train(problem, "pinn", "none", windows=2, max_evaluations=2, out=tmp_path, **more)

    train(0.0)
    with pytest.raises(pp.InputError, match="another set of data"):
        train(0.5, resume=True)


def test_a_lower_tolerance_trains_the_earlier_windows_further(tmp_path):
    pp.train(advection(), windows=4, tolerance=1e-3, out=tmp_path)
    result = pp.train(advection(), windows=4, tolerance=1e-5, out=tmp_path, resume=True)
    t, x = np.linspace(0, 1, 41)[:, None], np.linspace(0, 6, 30)
    miss = pp.load_model(tmp_path)(t, x).detach().numpy() - np.sin(x - 8 * t)
    assert (result.stop_reason, result.metrics["error_estimate"] <= 1e-5) == ("tolerance", True)
    assert np.sqrt(2 * np.mean(miss**2)) < 3e-5


def test_a_higher_tolerance_never_replaces_a_result_by_a_worse_one(tmp_path):
    def stop_soon(loss, evaluations, seconds):
        if evaluations > solved.metrics["evaluations"] + 20:
            raise StopIteration

    options = {"problem": advection(), "windows": 4, "out": tmp_path}
    solved = pp.train(**options, tolerance=1e-4)
    pp.train(**options, tolerance=1e-9, resume=True, progress=stop_soon)
    again = pp.train(**options, tolerance=0.1, resume=True)
    assert (again.stop_reason, again.metrics["status"]) == ("tolerance", "solved")
    assert torch.equal(pp.load_model(tmp_path).theta, solved.model.theta)


def test_resuming_does_not_replace_another_runs_result_unasked(tmp_path):
    options = {"problem": advection(), "max_evaluations": 3, "out": tmp_path}
    other = pp.train(advection(), seed=1, max_evaluations=3)
    other.save(tmp_path)
    pp.train(**options, overwrite=True)
    other.save(tmp_path, overwrite=True)  # As if the overwriting run had been killed.
    pp.train(**options, resume=True)
    pp.train(**options | {"out": tmp_path / "other"}, seed=2).save(tmp_path, overwrite=True)
    with pytest.raises(pp.InputError, match="result of another run"):
        pp.train(**options, resume=True)
    assert pp.train(**options, resume=True, overwrite=True).metrics["seed"] == 0


def test_the_files_are_those_of_the_returned_result(tmp_path):
    pp.train(advection(), max_evaluations=600, tolerance=1e-7, out=tmp_path, **SMALL)
    result = pp.train(advection(), tolerance=1e-2, out=tmp_path, resume=True, **SMALL)
    assert json.loads((tmp_path / "metrics.json").read_bytes()) == result.metrics
    assert torch.equal(pp.load_model(tmp_path).theta, result.model.theta)


@pytest.mark.parametrize("name", RESULT_FILES)
def test_resuming_mends_a_damaged_file(tmp_path, name):
    options = {"tolerance": 1e-2, "out": tmp_path} | SMALL
    pp.train(advection(), **options)
    before = contents(tmp_path)
    (tmp_path / name).write_bytes(before[name][:50])
    result = pp.train(advection(), resume=True, **options)
    assert json.loads((tmp_path / "metrics.json").read_bytes()) == result.metrics
    assert contents(tmp_path) | {"metrics.json": 0} == before | {"metrics.json": 0}


def test_going_back_for_a_raised_limit_keeps_the_complete_result_until_it_is_beaten(tmp_path):
    def stop_at_once(*_):
        raise StopIteration

    options = {"windows": 3, "out": tmp_path} | SMALL
    first = pp.train(advection(), max_evaluations=400, **options)
    cut = pp.train(advection(), resume=True, progress=stop_at_once, **options)
    assert cut.stop_reason == "interrupted"
    assert torch.equal(pp.load_model(tmp_path).theta, first.model.theta)


@pytest.mark.parametrize("failure", [OSError(errno.ENOSPC, "No space left"), KeyboardInterrupt()])
def test_a_failed_overwrite_leaves_the_old_files_as_a_set(tmp_path, monkeypatch, failure):
    def fail(*_, **__):
        raise failure

    pp.train(advection(), max_evaluations=3, out=tmp_path)
    before = contents(tmp_path)
    monkeypatch.setattr(Figure, "savefig", fail)
    with pytest.raises((pp.InputError, KeyboardInterrupt)) as caught:
        pp.train(advection(), seed=1, max_evaluations=3, out=tmp_path, overwrite=True)
    assert contents(tmp_path) == before
    assert ".partial" not in str(caught.value)
    assert not list(tmp_path.glob(".*.partial"))


def test_a_lock_that_cannot_be_taken_is_named(tmp_path, monkeypatch):
    import filelock

    (tmp_path / ".lock").mkdir()  # Like another user's file, it cannot be opened for writing.
    with pytest.raises(pp.InputError, match=r"delete .*\.lock"):
        pp.train(advection(), max_evaluations=1, out=tmp_path)
    (tmp_path / ".lock").rmdir()
    monkeypatch.setattr(filelock, "FileLock", filelock.SoftFileLock)
    with (
        filelock.SoftFileLock(tmp_path / ".lock"),
        pytest.raises(pp.InputError, match=r"delete .*\.lock"),
    ):
        pp.train(advection(), max_evaluations=1, out=tmp_path)


def test_a_run_outlives_the_reader_of_its_output(tmp_path):
    flags = "train --pde u_t=u_xx --initial sin(x) --domain x=0:pi --time 0:1 --boundary dirichlet"
    reader, writer = os.pipe()
    os.close(reader)
    command = [*COMMAND, *flags.split(), "--tolerance=1e-3", f"--out={tmp_path}"]
    assert subprocess.run(command, stdout=writer, stderr=writer, check=False).returncode == 0
    os.close(writer)
    assert json.loads((tmp_path / "metrics.json").read_bytes())["status"] == "solved"


def test_sigterm_leaves_no_partial_prediction(tmp_path):
    model = Path(__file__).parents[1] / "fixtures" / "v4"
    flags = [f"--out={tmp_path / 'u.csv'}", "--cells=30000"]
    with subprocess.Popen([*COMMAND, "predict", str(model), *flags]) as process:
        while process.poll() is None and not list(tmp_path.glob(".*.partial")):
            pass
        process.send_signal(signal.SIGTERM)
    assert (process.returncode, list(tmp_path.iterdir())) == (143, [])


def test_a_solver_compiles_without_a_folder_for_its_cache():
    from pinnproj_fast.solvers._compiling import compiled

    names = {}  # Numba finds no folder for a function that has no source file.
    exec("def twice(x): return 2 * x", names)  # noqa: S102
    assert compiled()(names["twice"])(3) == 6


def pulse(x):
    return np.array([np.exp(-(((place - 0.4) / 2e-3) ** 2)) for place in np.ravel(x).tolist()])


@pytest.mark.parametrize(
    "initial", [lambda x: np.where(abs(x - 0.4) < 1e-3, np.cos(x) ** 2, 0), pulse]
)
@pytest.mark.parametrize("twin", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])  # noqa: S301
def test_a_copy_keeps_a_narrow_initial_function(initial, twin):
    problem = pp.Problem("u_t = u_xx", **ROD | {"initial": initial})
    points = np.column_stack([np.zeros(99), np.linspace(0.39, 0.41, 99)])
    before, after = (definition_of(x) for x in (problem, twin(twin(problem))))
    np.testing.assert_array_equal(
        after.initial_at("u", points),
        pulse(points[:, 1]) if initial is pulse else initial(points[:, 1]),
    )
    assert (after.grid.shape, after.features.are_narrow) == (before.grid.shape, True)


def test_a_function_that_a_pickle_would_spoil_is_refused():
    with pytest.raises(pickle.PicklingError, match="top level of a module"):
        pickle.dumps(pp.Problem("u_t = u_xx", **ROD | {"initial": lambda x: pulse(x)}))


def test_a_problem_is_frozen():
    domain, constants = {"x": (0, 1)}, {"k": 1.0}
    problem = pp.Problem("u_t = k*u_xx", **ROD | {"domain": domain}, constants=constants)
    domain["x"], constants["k"], problem.domain["x"] = (0, 2), 3.0, (0, 4)
    assert (problem.domain, problem.constants) == ({"x": (0, 1)}, {"k": 1.0})
    with pytest.raises(AttributeError):
        problem.time = (0, 2)
    assert b"problems._problem" not in pickle.dumps(problem)
