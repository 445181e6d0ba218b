"""The tolerance means the true error, also where errors grow or the fields differ in size."""

import json

import numpy as np
import pytest
import verdict_cases
from click.testing import CliRunner

import pinnproj_fast as pp
from pinnproj_fast.cli import main


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "name",
    ["cancelling_sources", "negative_damping", "adsorption", "turing", "fisher", "oscillator"],
)
def test_a_run_meets_its_tolerance_and_knows_its_error(name):
    case = verdict_cases.draw(name, 0)
    result = pp.train(case.problem, tolerance=1e-3)
    error = verdict_cases.true_error(case, result.model)
    assert (result.metrics["status"], result.stop_reason) == ("solved", "tolerance")
    assert error < 1e-3
    assert result.metrics["checked_error"] == pytest.approx(1.25 * error, rel=0.25)


def test_a_run_whose_errors_outgrow_it_says_how_far_it_can_be_trusted():
    case = verdict_cases.draw("negative_damping", 1)
    with pytest.warns(RuntimeWarning, match="Small errors grow"):
        result = pp.train(case.problem, seed=1, tolerance=1e-3)
    until = float(result.metrics["verdict"].rpartition("up to t = ")[2].rstrip("."))
    t, x = verdict_cases.axes_of(case.problem)
    (true,) = case.answer(t, x)
    errors = np.sqrt(np.mean((result.model(t[:, None], x).detach().numpy() - true) ** 2, 1))
    assert result.metrics["status"] == "suspect"
    first_miss = t[np.argmax(errors > 0.01 * true.std())]
    assert first_miss / 3 < until <= first_miss


def test_a_run_that_has_gone_back_resumes_as_it_would_have_gone_on(tmp_path):
    problem = verdict_cases.draw("cancelling_sources", 0).problem
    whole = pp.train(problem, tolerance=1e-3)

    def stop(loss, evaluations, seconds):
        if evaluations > whole.metrics["evaluations"] - 40:
            raise StopIteration

    pp.train(problem, tolerance=1e-3, out=tmp_path, progress=stop)
    resumed = pp.train(problem, tolerance=1e-3, out=tmp_path, resume=True)
    assert resumed.model.theta.equal(whole.model.theta)


def predicted(run, *flags):
    done = CliRunner().invoke(main, ["predict", str(run), "--error", *map(str, flags)])
    assert done.exit_code == 0, done.output


@pytest.mark.parametrize("name", ["advection", "bright_soliton", "small_driven_field", "plate"])
def test_predict_writes_the_error(name, tmp_path):
    case = verdict_cases.draw(name, 0)
    pp.train(case.problem, tolerance=1e-3, out=tmp_path)
    predicted(tmp_path, "--out", tmp_path / "u.npz")
    with np.load(tmp_path / "u.npz") as saved:
        fields = case.problem.fields
        true = case.answer(*(saved[axis] for axis in ("t", *case.problem.domain)))
        for k, field in enumerate(fields):
            error = (saved["u"][..., k] if len(fields) > 1 else saved["u"]) - true[k]
            assert np.linalg.norm(saved[f"{field}_error"] - error) < 0.3 * np.linalg.norm(error)


def test_the_error_at_points_wraps_and_goes_into_each_format(tmp_path):
    pp.train(verdict_cases.draw("advection", 0).problem, tolerance=1e-3, out=tmp_path)
    (tmp_path / "at.csv").write_text(f"t,x\n0.5,1\n0.5,{1 + 2 * np.pi}\n")
    for ending in ("csv", "nc", "npz"):
        predicted(tmp_path, "--points", tmp_path / "at.csv", "--out", tmp_path / f"u.{ending}")
    errors = np.genfromtxt(tmp_path / "u.csv", delimiter=",", names=True)["u_error"]
    assert errors[0] == pytest.approx(errors[1])
    assert 0 < abs(errors[0]) < 5e-3
    assert np.array_equal(np.load(tmp_path / "u.npz")["u_error"], errors)
    assert b"u_error" in (tmp_path / "u.nc").read_bytes()
    assert json.loads((tmp_path / "metrics.json").read_text())["checks"]["balance"] == 0
