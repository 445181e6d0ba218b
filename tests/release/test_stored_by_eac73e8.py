"""Runs, pickles and state dicts that commit eac73e8 stored open with the same values."""

import json
import pickle
import shutil

import numpy as np
import pytest
import released_eac73e8 as release
import torch
from released import T, X
from released_eac73e8 import STORED

import pinnproj_fast as pp

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
VALUES = np.load(STORED / "values.npz")


def assert_same(found, name):
    np.testing.assert_allclose(found.detach(), VALUES[name], rtol=0, atol=1e-11)


def pickled():
    return pickle.loads((STORED / "objects.pickle").read_bytes())  # noqa: S301


@pytest.mark.parametrize("name", release.COMMANDS)
def test_a_model_and_its_prediction(name):
    model = pp.load_model(STORED / name)
    assert_same(model(T, X, extrapolate=name == "fit"), name)
    stored = pp.load_solution(STORED / name / "prediction.npz")
    found = model(stored.t[:, None], stored.coords[0]).detach()
    np.testing.assert_allclose(found, stored.u, rtol=0, atol=1e-6)


@pytest.mark.parametrize("name", release.COMMANDS)
def test_a_run_is_resumed_and_reports_every_released_key(tmp_path, name):
    before = json.loads((STORED / name / "metrics.json").read_bytes())
    shutil.copytree(STORED / name, tmp_path / "run")
    metrics = release.run_command(name, tmp_path / "run", release.END, "--resume")
    assert before["evaluations"] < metrics["evaluations"] <= release.END
    assert release.key_paths(before) <= release.key_paths(metrics)
    with np.load(STORED / name / "prediction.npz") as old:
        assert set(old) <= set(np.load(tmp_path / "run" / "prediction.npz"))


def test_pickled_objects_give_their_values():
    for name, found in release.values_of(pickled()).items():
        assert_same(found, name)


@pytest.mark.parametrize(("problem", "result"), [("forward", "solve"), ("fitted", "fit")])
def test_a_pickled_problem_trains_and_its_result_saves(tmp_path, problem, result):
    objects, small = pickled(), {"width": 5, "hidden_layers": 1, "max_evaluations": 5}
    found, fresh = (pp.train(x[problem], **small) for x in (objects, release.objects()))
    torch.testing.assert_close(found.model.theta, fresh.model.theta)
    objects[result].save(tmp_path)
    assert json.loads((tmp_path / "metrics.json").read_bytes()) == objects[result].metrics
    assert_same(pp.load_model(tmp_path)(T, X, extrapolate=result == "fit"), f"{result}_result")
    assert pp.load_model(tmp_path).verdict == objects[result].metrics["verdict"]


def test_state_dicts_load_strictly():
    objects, states = pickled(), torch.load(STORED / "states.pt", weights_only=True)
    for name, state in states.items():
        objects[name] = getattr(release, name)().eval()
        for tensor in objects[name].state_dict().values():
            if torch.is_tensor(tensor):
                tensor.zero_()
        objects[name].load_state_dict(state)
        assert_same(release.values_of(objects)[name], name)
