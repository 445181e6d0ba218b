"""Whole fits, against closed forms."""

import json
import pickle
import shutil
from pathlib import Path

import fit_cases
import numpy as np
import pytest
import torch
from click.testing import CliRunner
from fit_cases import decay, logged, noisy, scattered
from numpy import cos, exp, pi, sin
from scipy.optimize import curve_fit

import pinnproj_fast as pp
from pinnproj_fast.cli import main
from pinnproj_fast.problems import definition_of

FIXTURES = Path(__file__).parents[1] / "fixtures" / "v5"
ROD = {"domain": {"x": (0, 1)}, "time": (0, 1), "boundary": "dirichlet"}


def mode(t, x, rate=0.1, amplitude=1):
    return amplitude * exp(-rate * pi**2 * t) * sin(pi * x)


def samples(answer=mode, count=150, level=0.02):
    return noisy(scattered(answer, count, t=(0, 1), x=(0, 1)), level)


def suspicion(problem):
    with pytest.warns(RuntimeWarning):
        metrics = pp.train(problem, tolerance=1e-4).metrics
    assert metrics["status"] == "suspect"
    return metrics["verdict"]


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(
    ("name", "most"),
    [
        ("gel", 0.02),
        ("source", 0.03),
        ("flux", 0.02),
        ("string", 0.07),
        ("unseen_velocity", 0.003),
        ("plume", 0.02),
    ],
)
def test_unknowns_are_found_from_far_guesses(name, most):
    case = getattr(fit_cases, name)()
    result = pp.train(case.problem)
    assert result.metrics["status"] == "solved"
    for error, deviations in case.errors(result).values():
        assert error < most
        assert deviations < 4
    assert case.answer is None or case.field_error(result) < 0.03


def test_exact_data_give_the_unknowns_to_the_tolerance():
    case = decay(level=0)
    assert all(error < 1e-5 for error, _ in case.errors(pp.train(case.problem)).values())


def test_estimates_and_errors_are_those_of_least_squares_on_the_closed_form():
    columns = samples(level=0)
    sigma = np.where(columns["x"] < 0.5, 0.002, 0.02)
    columns["u"] = columns["u"] + sigma * np.random.default_rng(1).normal(size=sigma.size)
    places = columns["t"], columns["x"]
    best, covariance = curve_fit(
        lambda at, *p: mode(*at, *p), places, columns["u"], [0.1, 1], sigma, True
    )
    given = {"observations": columns | {"sigma": sigma}, "unknowns": {"D": 1, "A": 0.1}}
    metrics = pp.train(pp.Problem("u_t = D*u_xx", initial="A*sin(pi*x)", **ROD, **given)).metrics
    errors = np.sqrt(covariance.diagonal())
    for found, value, error in zip(metrics["unknowns"].values(), best, errors, strict=True):
        assert found["value"] == pytest.approx(value, abs=0.2 * error)
        assert found["standard_error"] == pytest.approx(error, rel=0.15)
    assert metrics["correlations"]["D"]["A"] == pytest.approx(
        covariance[0, 1] / errors.prod(), abs=0.05
    )
    assert metrics["observations"]["u"]["reduced_chi_square"] == pytest.approx(1, abs=0.3)


def test_the_noise_is_estimated_and_not_fitted():
    case = decay(level=0.2, count=400)
    points, values, *_ = definition_of(case.problem).observations.measured["u"]
    result, sigma = pp.train(case.problem), np.std(values - case.answer(*points.T))
    assert result.metrics["observations"]["u"]["noise"] == pytest.approx(sigma, rel=0.03)
    assert case.field_error(result) < 0.2 / 4
    assert all(deviations < 4 for _, deviations in case.errors(result).values())


def integrals_of(result, cells=256):
    (low, high), t = result._problem.domain["x"], np.linspace(*result._problem.time, 23)
    x = low + (np.arange(cells) + 0.5) * (high - low) / cells
    u = result.model(t[:, None], x).detach().numpy()
    return t, u.mean(1) * (high - low), (np.abs(u) ** 2).mean(1) * (high - low)


def test_integrals_of_unknown_value_are_fitted_and_kept():
    def answer(t, x):
        return 1 + sin(2 * pi * (x - t)) / 2

    given = {"observations": samples(answer, 60), "unknowns": {"c": 0.5}, "boundary": "periodic"}
    result = pp.train(pp.Problem("u_t + c*u_x", **ROD | given), windows=2)
    _, linear, quadratic = integrals_of(result)
    assert max(np.ptp(linear), np.ptp(quadratic)) < 1e-13
    assert (linear[0], quadratic[0]) == pytest.approx((1, 1.125), abs=0.005)
    assert "starting values fitted" in result.metrics["conserve_note"]


def test_a_target_follows_the_fitted_rate():
    result = pp.train(decay().problem)
    t, linear, _ = integrals_of(result)
    rate = result.metrics["unknowns"]["k"]["value"]
    np.testing.assert_allclose(linear, linear[0] * exp(-rate * t), rtol=1e-12)
    assert (rate, linear[0]) == pytest.approx((0.7, 2), rel=0.01)


def test_windows_share_the_unknowns_and_meet():
    case = fit_cases.laps(time=2.5, count=600)
    result = pp.train(case.problem, tolerance=1e-3)
    assert result.metrics["windows"] > 1
    assert all(deviations < 4 for _, deviations in case.errors(result).values())
    assert case.errors(result)["c"][0] < 1e-3
    x = np.linspace(0, 2 * pi, 50)
    for start, _ in result.model.windows[1:]:
        assert (result.model(start, x) - result.model(start - 1e-12, x)).abs().max() < 3e-3


def test_a_function_is_found_with_its_error(tmp_path):
    case, k = fit_cases.conductivity()
    result = pp.train(case.problem, tolerance=1e-3, out=tmp_path)
    table, x = result.metrics["unknowns"]["k"], np.linspace(0.1, 0.9, 9)
    misses = (table["value"] - k(np.array(table["x"]))) / table["standard_error"]
    assert 0.2 < np.sqrt(np.mean(misses**2)) < 2.5
    np.testing.assert_allclose(pp.load_model(tmp_path).unknown("k", x), k(x), rtol=0.04)


@pytest.mark.parametrize("engine", ["compiled", "reference"])
def test_the_other_engines(engine):
    small = {"width": 6, "collocation_points": 100, "data_points": 16, "tolerance": 3e-3}
    problem = pp.Problem("u_t = D*u_xx", **ROD, observations=samples(count=60), unknowns={"D": 3})
    metrics = pp.train(problem, engine=engine, **small).metrics
    assert metrics["engine"] == engine
    assert metrics["unknowns"]["D"]["value"] == pytest.approx(0.1, rel=0.03)


def test_a_guess_keeps_its_sign_unless_it_has_a_range():
    def problem(guess):
        columns = samples(lambda t, x: mode(t, x) * exp(0.5 * t))
        return pp.Problem(
            "u_t = 0.1*u_xx - k*u", **ROD, observations=columns, unknowns={"k": guess}
        )

    with pytest.warns(RuntimeWarning):
        metrics = pp.train(problem(1), width=9, windows=1).metrics
    assert metrics["unknowns"]["k"]["value"] > 0
    assert metrics["status"] == "suspect"
    assert any("other sign" in message for message in metrics["warnings"])
    for guess in ((1, -5, 5), 0):
        found = pp.train(problem(guess)).metrics["unknowns"]["k"]
        assert found["value"] == pytest.approx(-0.5, abs=0.02)


@pytest.mark.parametrize("level", [0, 0.02])
@pytest.mark.parametrize("pde", ["u_t = a*b*u_xx", "u_t = a*u_xx - b*u"])
def test_unknowns_that_the_data_cannot_tell_apart(pde, level):
    given = {"observations": samples(count=100, level=level), "unknowns": {"a": 1, "b": 1}}
    assert "cannot tell a and b apart" in suspicion(pp.Problem(pde, **ROD, **given))


@pytest.mark.parametrize(
    ("drift", "noise", "message"),
    [(0, 0.001, "times its stated noise"), (0.2, None, "is not noise")],
)
def test_a_misfit_that_the_noise_does_not_explain(drift, noise, message):
    columns = samples(lambda t, x: mode(t, x) + drift * t * sin(2 * pi * x), 300)
    given = {"observations": columns, "unknowns": {"D": 1}, "noise": noise}
    assert message in suspicion(pp.Problem("u_t = D*u_xx", **ROD, **given))


def test_waves_between_sparse_points_do_not_pass_for_noise():
    columns = samples(lambda t, x: sin(2 * pi * (x - 40 * t)), 100)
    given = {"observations": columns, "unknowns": {"c": 1}, "boundary": "periodic"}
    with pytest.warns(RuntimeWarning):
        metrics = pp.train(pp.Problem("u_t + c*u_x", **ROD | given), windows=1, width=8).metrics
    assert "explains little" in metrics["verdict"]


@pytest.mark.parametrize("evaluations", [1, 30, 300])
def test_a_resumed_fit_repeats_the_whole_one(tmp_path, evaluations):
    problem, options = decay().problem, {"windows": 2, "width": 8}
    stopped = pp.train(problem, out=tmp_path, max_evaluations=evaluations, **options).metrics
    assert (stopped["status"], stopped["evaluations"]) == ("unfinished", evaluations)
    whole, resumed = (
        pp.train(problem, **options),
        pp.train(problem, out=tmp_path, resume=True, **options),
    )
    assert torch.equal(resumed.model.theta, whole.model.theta)
    for key in ("unknowns", "evaluations"):
        assert resumed.metrics[key] == whole.metrics[key]
    for other in (decay(draw=1), decay(unknowns={"D": 1, "k": 1}), decay(noise=0.1)):
        with pytest.raises(pp.InputError, match="another problem"):
            pp.train(other.problem, out=tmp_path, resume=True, **options)


def test_ctrl_c_keeps_the_fit():
    def interrupt(loss, evaluations, seconds):
        if evaluations > 150:
            raise KeyboardInterrupt

    result = pp.train(decay().problem, progress=interrupt)
    assert result.stop_reason == "interrupted"
    assert result.metrics["error_linear"] < 1e-12
    assert result.metrics["unknowns"]["k"]["value"] == pytest.approx(0.7, rel=0.1)


def test_a_loss_that_is_never_finite():
    given = {"observations": samples(), "unknowns": {"D": 1}}
    with pytest.raises(pp.InputError, match="not finite"):
        pp.train(pp.Problem("u_t = D*log(u - 100)", **ROD, **given))


def test_the_estimates_are_saved_and_pickled(tmp_path):
    result = pp.train(decay().problem, out=tmp_path)
    estimates = result.metrics["unknowns"]
    assert json.loads((tmp_path / "metrics.json").read_text())["unknowns"] == estimates
    assert pp.load_model(tmp_path).unknowns == estimates
    (copy := pickle.loads(pickle.dumps(result))).save(tmp_path / "again")  # noqa: S301
    assert copy.model.unknowns == estimates
    assert (tmp_path / "again" / "summary.png").stat().st_size > 10_000


def stored_problem():
    columns = logged(lambda t, x: 1 + exp(-t) * cos(pi * x), np.linspace(0, 1, 9), [0.1, 0.4, 0.8])
    given = {"observations": columns, "unknowns": {"k(x)": {"guess": 1, "terms": 3}, "q": 0}}
    return pp.Problem(
        "u_t = (k*u_x)_x + q", {"x": (0, 1)}, boundary="neumann", noise=0.01, cells=8, **given
    )


STORED = {"width": 5, "windows": 2}


def test_a_stored_fit_opens_and_resumes(tmp_path):
    saved, model = np.load(FIXTURES / "prediction.npz"), pp.load_model(FIXTURES)
    np.testing.assert_allclose(
        model(saved["t"][:, None], saved["x"]).detach(), saved["u"], rtol=1e-12
    )
    for name, known in json.loads((FIXTURES / "metrics.json").read_text())["unknowns"].items():
        for key, values in known.items():
            np.testing.assert_allclose(model.unknowns[name][key], values, rtol=1e-9)
    shutil.copy(FIXTURES / "checkpoint.npz", tmp_path)
    counts = []
    result = pp.train(
        stored_problem(),
        out=tmp_path,
        resume=True,
        progress=lambda _, n, s: counts.append(n),
        **STORED,
    )
    assert counts[0] > 100
    assert float(result.model.unknown("k", 0.5)) == pytest.approx(1 / pi**2, rel=0.03)


@pytest.mark.parametrize(
    "options", [{"preset": "accurate"}, {"optimizer": "lbfgs"}, {"adam_steps": 5}, {"windows": 65}]
)
def test_settings_that_a_fit_cannot_follow(options):
    with pytest.raises(pp.InputError, match=r"Drop|from 1 to 64"):
        pp.train(decay().problem, **options)


def test_the_command(tmp_path, monkeypatch):
    (folder := tmp_path / "lab").mkdir()
    monkeypatch.chdir(tmp_path)
    t, x = np.linspace(0, 1, 21), np.linspace(0, 1, 11)
    log = np.column_stack([t, mode(t[:, None], np.array([0.2, 0.6]))])
    np.savetxt(folder / "log.csv", log, "%.3f", ",", header="Zeit,A,B", comments="")
    np.savez("grid.npz", t=t, x=x, u=mode(t[:, None], x))
    (folder / "rod.toml").write_text(
        'pde = "T_t = D*T_xx"\nobservations = "log.csv"\nboundary = "dirichlet"\n'
        "[domain]\nx = [0, 1]\n[unknowns]\nD = 1\n[sensors]\nA = 0.2\nB = 0.6\n"
    )
    typed = "--pde T_t=D*T_xx --unknown D=1:0:9 --boundary dirichlet --tolerance 1e-4"
    for line in (
        "lab/rod.toml --t-key Zeit --noise 3e-4",
        f"{typed} --observations lab/log.csv --domain x=0:1 --t-key Zeit --sensor A=0.2,B=0.6",
        f"{typed} --observations grid.npz --count 60",
        f"{typed} --data grid.npz --count 60",
    ):
        done = CliRunner().invoke(
            main, f"train {line} --json --strict".split(), catch_exceptions=False
        )
        metrics = json.loads(done.stdout)
        assert done.exit_code == 0
        assert metrics["unknowns"]["D"]["value"] == pytest.approx(0.1, rel=0.01)
        assert metrics["observations"]["T"]["count"] == (60 if "grid" in line else 42)
        assert "±" in done.stderr
    done = CliRunner().invoke(main, ["inspect", "lab/rod.toml", "--t-key", "Zeit"])
    assert "42 of T" in done.stdout
