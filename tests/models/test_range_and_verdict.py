"""A model answers only where it was trained, and keeps its run's verdict."""

import json
import pickle
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import torch
from click.testing import CliRunner

import pinnproj_fast as pp
from pinnproj_fast.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
STORED = Path(__file__).parents[1] / "fixtures"
HEAT = ["train", "--pde", "u_t = 0.1*u_xx", "--initial", "1 + cos(pi*x)"]
HEAT += ["--domain", "x=0:1", "--time", "0:1", "--cells", "32"]


@cache
def heat(start=0.0, source="", boundary="neumann", **options):
    problem = pp.Problem(
        f"u_t = 0.1*u_xx{source}",
        {"x": (0, 2)},
        (start, start + 1),
        "1 + cos(pi*x)",
        boundary,
        cells=32,
    )
    return pp.train(problem, tolerance=1e-3, **options)


@pytest.mark.parametrize(
    ("start", "t", "x", "words"),
    [
        (0.0, 5, 0.2, "t = 5 is outside the model's range, 0 to 1"),
        (0.0, [0.5, -0.001], 0.2, "t = -0.001 is outside"),
        (0.0, 0.5, 3, "x = 3 is outside the model's range, 0 to 2"),
        (1.7e9, 1.7e9 + 1.01, 0.2, "t = 1700000001.01 is outside"),
    ],
)
def test_an_untrained_point_is_refused_unless_a_guess_is_asked_for(start, t, x, words):
    model = heat(start).model
    with pytest.raises(pp.InputError, match=words):
        model(t, x)
    assert model(t, x, extrapolate=True).isfinite().all()


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32, torch.bfloat16], ids=str)
def test_the_ends_are_inside_as_any_type_rounds_them(dtype):
    ends = torch.tensor([100.3, 101.3], dtype=torch.float64).to(dtype)
    assert heat(100.3).model(ends, 2).isfinite().all()


def test_a_periodic_axis_wraps():
    model, x = heat(boundary="periodic").model, np.array([0.3, 2.3, -5.7])
    exact = 1 + np.exp(-0.05 * np.pi**2) * np.cos(0.3 * np.pi)
    np.testing.assert_allclose(model(0.5, x).detach(), exact, atol=5e-3)


def test_transforms_refuse_too():
    model, t = heat().model, torch.tensor([0.5, 5.0], dtype=torch.float64)
    with pytest.raises(pp.InputError, match="t = 5"):
        torch.vmap(torch.func.grad(lambda t: model(t, 0.2)))(t)
    found = torch.compile(model, backend="eager")(t, torch.tensor(0.2))
    assert found.isnan().tolist() == [False, True]


def test_a_guess_keeps_the_last_value_of_a_changing_target():
    model, x = heat(source=" + t").model, (np.arange(32) + 0.5) / 16
    means = model(np.array([[-3], [0.5], [1], [9]]), x, extrapolate=True).mean(1)
    assert means.tolist() == pytest.approx([1, 1.125, 1.5, 1.5], rel=1e-9)


def test_a_run_that_stopped_short_names_the_time_that_it_reached(tmp_path):
    heat(windows=10, max_evaluations=5).save(tmp_path)
    with pytest.warns(RuntimeWarning, match="was not solved. Unfinished: the limit on evaluations"):
        model = pp.load_model(tmp_path)
    assert model.reached == pytest.approx(0.1)
    command = ["predict", str(tmp_path), "--out", str(tmp_path / "u.npz")]
    done = CliRunner().invoke(main, [*command, "--times", "1"])
    assert done.exit_code == 2
    assert "0 to 0.1. Its run stopped before 1" in " ".join(done.stderr.split())
    with warnings.catch_warnings(action="always"):
        done = CliRunner().invoke(main, command)
    assert (done.exit_code, "Unfinished" in done.stderr) == (0, True)
    assert np.load(tmp_path / "u.npz")["t"][-1] == pytest.approx(0.1)


def test_a_solved_model_keeps_its_verdict_and_loads_quietly(tmp_path):
    heat().save(tmp_path)
    with warnings.catch_warnings(action="error"):
        loaded = pp.load_model(tmp_path)
    for model in (loaded, pickle.loads(pickle.dumps(heat().model))):  # noqa: S301
        assert model.status == "solved"
        assert (model.verdict, model.checked_error) == (
            heat().metrics["verdict"],
            heat().metrics["checked_error"],
        )


def test_stored_models_have_their_verdict_or_none():
    assert pp.load_model(STORED / "v5").status is None
    with pytest.warns(RuntimeWarning, match="Unfinished"):
        model = pp.load_model(STORED / "v6")
    stored = pp.load_solution(STORED / "v6" / "prediction.npz")
    found = model(stored.t[:, None], stored.coords[0], extrapolate=True).detach()
    np.testing.assert_allclose(found, stored.u, rtol=0, atol=1e-6)


@pytest.mark.parametrize(
    ("flags", "status", "exit_codes"),
    [
        ("--boundary neumann --tolerance 1e-3", "solved", [0, 0]),
        ("--boundary neumann --max-evaluations 2", "unfinished", [0, 3]),
        ("--boundary left:neumann --boundary right:free --max-evaluations 2", "suspect", [3, 3]),
        (
            "--boundary left:neumann --boundary right:free --max-evaluations 2 --preset paper",
            "suspect",
            [0, 3],
        ),
    ],
)
def test_the_exit_status_follows_the_verdict(tmp_path, flags, status, exit_codes):
    command = [*HEAT, *flags.split(), "--out", str(tmp_path), "--overwrite"]
    found = [CliRunner().invoke(main, command + x).exit_code for x in ([], ["--strict"])]
    assert found == exit_codes
    assert json.loads((tmp_path / "metrics.json").read_bytes())["status"] == status


def test_stored_models_have_a_map_of_their_error_or_say_that_they_lack_one(tmp_path):
    """The model of version 7 is of u_t = 0.1*u_xx, from 1 + cos(πx) between insulated walls."""
    out = tmp_path / "u.npz"
    done = CliRunner().invoke(main, ["predict", str(STORED / "v5"), "--error", "--out", str(out)])
    assert "has no map of its error" in done.output
    CliRunner().invoke(main, ["predict", str(STORED / "v7"), "--error", "--out", str(out)])
    with np.load(out) as saved:
        decay = np.exp(-0.1 * np.pi**2 * saved["t"][:, None])
        error = saved["u"] - 1 - decay * np.cos(np.pi * saved["x"])
        assert np.linalg.norm(saved["u_error"] - error) < 0.1 * np.linalg.norm(error)
