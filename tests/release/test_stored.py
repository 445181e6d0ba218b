"""The release's numbers are reproduced, and what it stored opens with the same values.

Its model.pt files are tested in tests/models, and its study folder in tests/study.
"""

import json
import pickle
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest
import released
import released_eac73e8 as later
import torch
from released import FIELD, STORED, T, X

import pinnproj_fast as pp

RUNS, RESUMED = (json.loads((STORED / f"{name}.json").read_bytes()) for name in ("runs", "resumed"))
VALUES = np.load(STORED / "values.npz")
OF_THE_MACHINE = {"seconds", "setup_seconds", "threads", "instruction_set"}


def assert_same_metrics(found, before, skipped=()):
    assert before.keys() <= found.keys()
    assert before["settings"].items() <= found["settings"].items()
    for key in before.keys() - OF_THE_MACHINE - {"settings", "warnings", *skipped}:
        if isinstance(before[key], float):
            assert found[key] == pytest.approx(before[key], rel=1e-7, abs=1e-8), key
        else:
            assert found[key] == before[key], key
    # The figures in a warning are estimates, and the release checked no conditions or cells.
    said = [x for x in found["warnings"] if not x.startswith(("Too few cond", "The cells miss"))]
    assert [*map(without_figures, said)] == [*map(without_figures, before["warnings"])]


def without_figures(text):
    return re.sub(r"\d[\d.e+]*", "#", text)


def assert_same(found, name, tolerance=1e-12):
    scale = np.abs(VALUES[name]).max()
    found = torch.as_tensor(found).detach()
    np.testing.assert_allclose(found, VALUES[name], rtol=0, atol=tolerance * scale)


@pytest.mark.parametrize("name", released.RUNS)
def test_a_run_takes_the_same_steps(name):
    found, before = released.outcome(name), RUNS[name]
    assert found["first_loss"] == pytest.approx(before["first_loss"], rel=1e-11)
    np.testing.assert_allclose(found["theta"], before["theta"], rtol=0, atol=1e-9)
    # The system's integrals reach 1e9, so its Error c is rounding, and only its size is the same.
    rounded = [x for x in before["metrics"] if name == "system" and re.match("error_[lq]", x)]
    if name == "system":
        # The release missed this. Along x, a ripple's rate s obeys s³ ≈ k² q sin(h), with no bound.
        assert found["metrics"]["warnings"].pop(0).startswith("The problem is ill-posed")
    assert_same_metrics(found["metrics"], before["metrics"], rounded)
    assert all((found["metrics"][key] or 0) < 1e-4 for key in rounded)


@pytest.mark.parametrize("name", released.COMMANDS)
def test_a_checkpoint_is_resumed_by_the_same_command(tmp_path, name):
    shutil.copy(STORED / f"checkpoint_{name}.npz", tmp_path / "checkpoint.npz")
    metrics = released.run_command(name, tmp_path, released.END, "--resume")
    theta = pp.load_model(tmp_path).theta.detach()
    np.testing.assert_allclose(theta, RESUMED[name]["theta"], rtol=0, atol=1e-9)
    # The release reported these for the network without its projection, which was wrong.
    corrected = ["loss", "residual", "fresh_residual"] if name == "deferred" else []
    assert_same_metrics(metrics, RESUMED[name]["metrics"], corrected)


def test_a_pickled_projection():
    assert_same(torch.load(STORED / "projection.pt", weights_only=False)(FIELD, 3.0), "projection")
    with torch.serialization.safe_globals([pp.Projection]):
        assert_same(torch.load(STORED / "projection.pt")(FIELD, 3.0), "projection")


def test_a_pickled_model():
    assert_same(torch.load(STORED / "whole_model.pt", weights_only=False)(T, X), "whole_model")


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_pickled_result_with_its_problem_and_solution(tmp_path):
    objects = pickle.loads((STORED / "objects.pickle").read_bytes())  # noqa: S301
    result, problem = objects["result"], objects["problem"]
    assert objects["project"] is pp.project
    assert_same(objects["layer"](FIELD, 3.0), "projection")
    assert_same(result.model(T, X), "result")
    hessian = pp.Hessian(pickle.loads(pickle.dumps(result)))  # noqa: S301
    assert_same(hessian @ np.ones(hessian.size), "hessian", 1e-7)
    result.save(tmp_path)
    assert json.loads((tmp_path / "metrics.json").read_bytes()) == result.metrics

    np.testing.assert_allclose(problem.reference.weight, released.small_solution().weight)
    again = pp.train(problem, **result.metrics["settings"])
    assert_same(again.model(T, X), "result", 1e-8)


LOADER = """
import sys, numpy, torch
from pinnproj_fast import project
field = torch.arange(24, dtype=torch.float64).sin().reshape(2, 3, 4)
for name in sys.argv[2:]:
    found = torch.export.load(f"{sys.argv[1]}/{name}.pt2").module()(field)
    expected = numpy.load(f"{sys.argv[1]}/values.npz")[name]
    numpy.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)
    print(name)
"""


@pytest.mark.skipif(torch.__version__ < "2.13", reason="torch 2.13 wrote these programs")
@pytest.mark.parametrize(
    ("folder", "names"), [(STORED, ["bounded", "fused"]), (later.STORED, ["meshes", "scaled"])]
)
def test_exported_programs_run_in_a_fresh_process(folder, names):
    printed = subprocess.check_output([sys.executable, "-c", LOADER, folder, *names], text=True)
    assert printed.split() == names
