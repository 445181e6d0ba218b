"""Checkpoints of version 5 and pickles of version 2 open with the same values.

Run as a program, this file wrote tests/fixtures/one_loop, which stays as it is.
"""

import json
import pickle
import shutil
import warnings

import numpy as np
import pytest
import released_eac73e8 as release
from released import T, X

import pinnproj_fast as pp

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
STORED = release.STORED.with_name("one_loop")
STOP, END = 130, 160


def start(x):
    return np.cos(np.pi * x) + 1


@pytest.mark.parametrize("name", release.COMMANDS)
def test_a_checkpoint_goes_on_from_where_it_was(tmp_path, name):
    shutil.copy(STORED / f"{name}.npz", tmp_path / "checkpoint.npz")
    header = json.loads(np.load(STORED / f"{name}.npz")["header"].tobytes())
    assert header["format_version"] == 5
    same = release.run_command(name, tmp_path, STOP, "--resume")
    known = np.load(STORED / "values.npz")[name]
    np.testing.assert_allclose(
        pp.load_model(tmp_path)(T, X, extrapolate=name == "fit").detach(), known, rtol=0, atol=1e-6
    )
    later = release.run_command(name, tmp_path, END, "--resume")
    assert same["evaluations"] <= STOP < later["evaluations"]


def test_a_pickled_result_and_its_problem():
    result, problem = pickle.loads((STORED / "objects.pickle").read_bytes())  # noqa: S301
    known = np.load(STORED / "values.npz")["result"]
    np.testing.assert_allclose(result.model(T, X).detach(), known, rtol=0, atol=1e-11)
    again = pp.train(problem, **result.metrics["settings"])
    np.testing.assert_allclose(again.model(T, X).detach(), known, rtol=0, atol=1e-8)


if __name__ == "__main__":
    warnings.simplefilter("ignore", RuntimeWarning)
    values = {}
    for name in release.COMMANDS:
        release.run_command(name, STORED / name, STOP)
        values[name] = pp.load_model(STORED / name)(T, X, extrapolate=name == "fit").detach()
        (STORED / name / "checkpoint.npz").rename(STORED / f"{name}.npz")
        shutil.rmtree(STORED / name)
    problem = pp.Problem("u_t = 0.1*u_xx", {"x": (0, 2)}, (0, 1), start, "neumann", cells=16)
    result = pp.train(problem, preset="accurate", width=5, hidden_layers=1, max_evaluations=9)
    (STORED / "objects.pickle").write_bytes(pickle.dumps((result, problem)))
    np.savez(STORED / "values.npz", **values, result=result.model(T, X).detach())
