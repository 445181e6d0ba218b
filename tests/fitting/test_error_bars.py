"""Fits keep their conditions, and their error bars allow for what they do not know."""

from dataclasses import replace

import fit_cases
import numpy as np
import pytest
from fit_cases import decay, open_rod, tracer
from scipy.linalg import toeplitz

import pinnproj_fast as pp
from pinnproj_fast.training.fitting import FitTask
from pinnproj_fast.training.fitting._drift import Drift, drift_of, varied_sample


def assert_near_least_squares(metrics, best):
    for name, (value, error) in best.items():
        assert metrics["unknowns"][name]["value"] == pytest.approx(value, abs=0.7 * error)
        assert metrics["unknowns"][name]["standard_error"] == pytest.approx(error, rel=0.25)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["a step", "a smooth pulse"])
def test_a_tracer_test_gives_least_squares_on_the_closed_form(name):
    case, best = tracer(name)
    metrics = pp.train(case.problem).metrics
    assert metrics["status"] == "solved"
    assert_near_least_squares(metrics, best)


def test_a_short_pulse_is_kept():
    """The networks need long to follow the pulse itself, but the estimates are right before."""
    case, best = tracer("a short pulse")
    assert_near_least_squares(pp.train(case.problem, max_evaluations=500).metrics, best)


@pytest.mark.filterwarnings("error")
def test_a_fit_that_the_observations_lead_off_the_equation_starts_again():
    """From these guesses, a thin layer at the sensor first fits the readings for a huge D."""
    case, best = tracer("a smooth pulse", guesses=(1e-3, 4e-6))
    assert_near_least_squares(pp.train(case.problem).metrics, best)


@pytest.mark.parametrize(
    "left",
    [
        "c - D/v*c_x = exp(-((t-40)/10)^2)",
        "v/D*(c - exp(-((t-40)/10)^2)) = c_x",
        "1e12*v^2*(c - exp(-((t-40)/10)^2)) = 1e12*v*D*c_x",
    ],
)
def test_the_way_a_condition_is_written_changes_nothing(left):
    case, best = tracer("a smooth pulse", left=left)
    assert_near_least_squares(pp.train(case.problem).metrics, best)


def test_a_wall_that_disagrees_with_the_start_does_not_bias_the_fit():
    case = fit_cases.heated_end(places=[0.1])
    result = pp.train(case.problem)
    error, deviations = case.errors(result)["D"]
    assert (result.metrics["status"], error < 0.015, deviations < 3) == ("solved", True, True)
    assert result.model(6, 0).item() == pytest.approx(80, abs=1)


@pytest.mark.parametrize("places", [[0.05], [0.05, 0.1]])
def test_too_few_sensors_determine_nothing_without_conditions(places):
    with pytest.warns(RuntimeWarning, match="do not determine D"):
        pp.train(open_rod(places).problem, width=12)


def test_three_sensors_do():
    case = open_rod([0.02, 0.05, 0.1])
    result = pp.train(case.problem)
    assert result.metrics["status"] == "solved"
    assert not result.metrics["observations"]["u"]["noise_drifts"]
    assert case.errors(result)["D"][1] < 2


@pytest.mark.parametrize("seed", [1, 2])
def test_noise_that_drifts_widens_the_error_bar(seed):
    """Over many draws, D is 1.4% off with this noise, and 0.4% off with white noise."""
    case = open_rod(correlation=0.9, seed=seed)
    result = pp.train(case.problem)
    assert result.metrics["status"] == "solved"
    assert result.metrics["observations"]["u"]["noise_drifts"]
    assert 0.009 < result.metrics["unknowns"]["D"]["standard_error"] / 1.17e-5 < 0.04


def test_a_wrong_equation_does_not_pass_for_drift():
    def with_a_source(t, x):
        return np.exp(-0.1 * np.pi**2 * t) * np.sin(np.pi * x) + 0.03 * t * np.sin(2 * np.pi * x)

    columns = fit_cases.logged(with_a_source, np.linspace(0, 1, 50), [0.2, 0.4, 0.7])
    given = {"observations": fit_cases.noisy(columns, 0.01), "unknowns": {"D": 1}}
    problem = pp.Problem("u_t = D*u_xx", {"x": (0, 1)}, None, "sin(pi*x)", "dirichlet", **given)
    with pytest.warns(RuntimeWarning, match="is not noise"):
        pp.train(problem, width=10)


def log_of(count, sensors=2):
    t, x = np.meshgrid(np.arange(count), np.arange(sensors))
    return np.column_stack([t.ravel(), x.ravel()]).astype(float)


def test_the_covariance_of_a_drift_is_that_of_its_dense_matrix():
    rng = np.random.default_rng(0)
    order = rng.permutation(40)
    dense = 0.5 * np.eye(40) + 2 * np.kron(np.eye(2), toeplitz(np.exp(-np.arange(20) / 3)))
    weights = rng.normal(size=(40, 3))
    drift = Drift(log_of(20)[order], 0.5, np.array([3.0]), np.array([2.0]), True)
    np.testing.assert_allclose(drift.covariance_of(weights[order]), weights.T @ dense @ weights)


@pytest.mark.parametrize("count", [100, 5000])
@pytest.mark.parametrize("correlation", [0, 0.9])
def test_the_variance_of_a_mean_is_found_from_a_log_of_any_length(count, correlation):
    points = log_of(count)
    sample = varied_sample(points)
    mean = np.full((len(points), 1), 1 / len(points))
    variances = []
    for seed in range(9):
        noise = fit_cases.drifting({"x": points[:, 1], "u": 0}, 1, correlation, seed)["u"]
        absorbed = np.full((sample.size,) * 2, mean[0])
        drift = drift_of(points, noise - noise.mean(), sample, absorbed, np.ones(len(points)))
        variances.append(drift.covariance_of(mean).item() if drift else 1 / len(points))
    expected = (1 + correlation) / (1 - correlation) / len(points)
    assert 0.6 < np.median(variances) / expected < 4


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("seed", [16, 19, 34])
def test_another_start_leaves_a_false_minimum(seed):
    """The first start of each of these draws ends with a D that is over five times too low."""
    case = decay(count=30, seed=seed)
    assert all(deviations < 3 for _, deviations in case.errors(pp.train(case.problem)).values())


def test_starts_that_fit_alike_and_disagree_are_named(monkeypatch):
    build = FitTask.__init__

    def lenient(task, *arguments):
        build(task, *arguments)
        task.policy.starts._rules = replace(task.policy.rules, rival_chi_square=np.inf)

    monkeypatch.setattr(FitTask, "__init__", lenient)
    with pytest.warns(RuntimeWarning, match="starts of the fit disagree: one ends at D = 0.01"):
        pp.train(decay(count=30, seed=16).problem)


def cooling(t, x):
    return np.exp(-0.1 * np.pi**2 * t) * np.sin(np.pi * x)


def rod_with(pde, columns, unknowns, time=(0, 1), initial="sin(pi*x)"):
    given = {"observations": columns, "unknowns": unknowns}
    return pp.Problem(pde, {"x": (0, 1)}, time, initial, "dirichlet", **given)


def test_a_noisier_sensor_widens_the_error_bar_as_far_as_it_matters():
    columns = fit_cases.logged(cooling, np.linspace(0, 1, 40), [0.1, 0.5, 0.9])
    noise = np.where(columns["x"] == 0.5, 0.03, 0.002)
    response = -(np.pi**2) * columns["t"] * columns["u"]
    columns["u"] = columns["u"] + noise * np.random.default_rng(0).normal(size=noise.size)
    found = pp.train(rod_with("u_t = D*u_xx", columns, {"D": 1})).metrics["unknowns"]["D"]
    expected = np.linalg.norm(response * noise) / (response @ response)
    assert found["standard_error"] == pytest.approx(expected, rel=0.25)


def test_a_short_source_is_kept():
    def answer(t, x):
        return cooling(t, x) + (t > 0.302) * cooling(t - 0.302, x)

    columns = fit_cases.noisy(fit_cases.logged(answer, np.linspace(0, 1, 41), [0.3, 0.6]), 0.02)
    pde = "u_t = D*u_xx + A*where((t > 0.301) & (t < 0.303), 1, 0)*sin(pi*x)"
    case = fit_cases.Case(rod_with(pde, columns, {"D": 0.3, "A": 200}), {"D": 0.1, "A": 500})
    result = pp.train(case.problem)
    assert result.metrics["status"] == "solved"
    assert all(error < 0.03 and z < 3 for error, z in case.errors(result).values())


def test_an_unknown_of_any_sign_that_acts_after_the_last_reading_is_undetermined():
    columns = fit_cases.noisy(fit_cases.logged(cooling, np.linspace(0, 1, 21), [0.3, 0.6]), 0.01)
    pde = "u_t = 0.1*u_xx + q*(1 + tanh((t - 1.6)/0.05))*sin(pi*x)"
    with pytest.warns(RuntimeWarning, match="do not determine q"):
        result = pp.train(rod_with(pde, columns, {"q": 0}, (0, 2)), width=8)
    assert result.metrics["unknowns"]["q"]["standard_error"] is None


def test_an_initial_condition_is_not_moved_to_the_first_reading():
    columns = fit_cases.logged(cooling, np.linspace(0.01, 1, 21), [0.3, 0.6])
    with pytest.raises(pp.InputError, match=r"--time\): 0:1, or 0.01:1"):
        rod_with("u_t = D*u_xx", columns, {"D": 1}, time=None)


def test_windows_of_unequal_length_join_in_their_rates_too():
    """A load is switched on at t = 0.3, so windows begin there and soon after."""

    def answer(t, x):
        swing = (t > 0.3) * 10 / (1.5 * np.pi) ** 2 * (1 - np.cos(1.5 * np.pi * (t - 0.3)))
        return (np.cos(1.5 * np.pi * t) + swing) * np.sin(np.pi * x)

    columns = fit_cases.noisy(fit_cases.logged(answer, np.linspace(0, 1, 41), [0.3, 0.6]), 0.01)
    given = {"observations": columns, "unknowns": {"c": 1.2}, "initial_velocity": 0}
    pde = "u_tt = c^2*u_xx + where(t > 0.3, 10, 0)*sin(pi*x)"
    problem = pp.Problem(pde, {"x": (0, 1)}, (0, 1), "sin(pi*x)", "dirichlet", **given)
    case = fit_cases.Case(problem, {"c": 1.5}, answer)
    result = pp.train(problem)
    assert np.ptp(np.diff(result.model.windows)) > 0.1
    assert result.metrics["status"] == "solved"
    assert case.field_error(result) < 0.01
