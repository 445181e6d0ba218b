import numpy as np
import pytest
import torch

import pinnproj_fast as pp
from pinnproj_fast.engines import _selection
from pinnproj_fast.engines._engine import Unsupported
from pinnproj_fast.problems._builtin import RECIPES

TINY = {"collocation_points": 100, "data_points": 20, "hidden_layers": 2, "max_evaluations": 20}
TINY |= {"preset": "paper"}


@pytest.mark.parametrize("conserve", ["linear", "quadratic", "both"])
@pytest.mark.parametrize("name", RECIPES)
def test_the_projection_conserves_what_it_is_asked_to(name, conserve):
    metrics = pp.train(pp.problem(name), "proj", conserve, **TINY).metrics
    assert (metrics["engine"], metrics["engine_note"]) == ("native", None)
    for integral in ("linear", "quadratic"):
        assert (metrics[f"error_{integral}"] <= 1e-6) == (conserve in (integral, "both"))


@pytest.mark.parametrize("rule", ["smooth", "nearest"])
def test_the_targets_own_distance_from_the_data_is_reported(rule):
    metrics = pp.train(pp.problem("kdv"), target_rule=rule, **TINY).metrics
    assert (metrics["target_misfit_linear"] > 1e-3) == (rule == "smooth")


def test_a_soft_constraint_of_weight_zero_is_the_plain_pinn():
    soft = pp.train(pp.problem("wave"), "soft", soft_weight=0, **TINY)
    assert torch.equal(soft.model.theta, pp.train(pp.problem("wave"), "pinn", **TINY).model.theta)


def test_the_paper_preset_beats_the_published_error():
    result = pp.train(pp.problem("advection1d"), preset="paper", seed=0)
    assert result.model.theta.numel() == 3021
    assert result.metrics["error_u"] <= 9.96e-3
    assert result.stop_reason in ("gradient_tolerance", "no_progress")


@pytest.mark.parametrize(
    ("boundary", "initial", "method", "exact"),
    [
        ("periodic", "1 + sin(2*x)", "proj", lambda t, x: 1 + np.exp(-0.4 * t) * np.sin(2 * x)),
        ("neumann", "1 + cos(x)", "proj", lambda t, x: 1 + np.exp(-0.1 * t) * np.cos(x)),
        ("dirichlet", "sin(x)", "pinn", lambda t, x: np.exp(-0.1 * t) * np.sin(x)),
    ],
)
def test_a_problem_without_data_follows_its_closed_form(boundary, initial, method, exact):
    problem = pp.Problem("u_t = 0.1*u_xx", {"x": (0, np.pi)}, (0, 1), initial, boundary)
    result = pp.train(problem, method, "linear", collocation_points=500, max_evaluations=500)
    t, x = np.linspace(0, 1, 7)[:, None], np.linspace(0, np.pi, 11)
    np.testing.assert_allclose(result.model(t, x).detach(), exact(t, x), atol=1e-4)
    assert result.metrics["error_u"] is None


@pytest.mark.parametrize("method", ["pinn", "soft", "proj"])
def test_three_dimensions_with_moving_targets(method, tmp_path):
    t, axes = np.linspace(0, 1, 12), [np.linspace(0.1, 0.9, n) for n in (5, 6, 7)]
    time, x, y, z = np.ix_(t, *axes)
    solution = pp.Solution(t, axes, np.exp(time / 2) * np.sin(x + 2 * y - z - time))
    problem = pp.Problem.from_solution(solution, "u_t + u_x = u/2")
    result = pp.train(problem, method, **TINY | {"max_evaluations": 300, "data_points": 200})
    assert result.metrics["error_u"] < 0.02
    assert (result.metrics["error_quadratic"] < 1e-6) == (method == "proj")
    result.save(tmp_path)
    assert np.load(tmp_path / "prediction.npz")["u"].shape == (12, 5, 6, 7)


def test_the_same_seed_gives_the_same_result_and_leaves_global_state_alone():
    state, threads = torch.get_rng_state(), torch.get_num_threads()
    runs = [pp.train(pp.problem("kdv"), seed=seed, max_evaluations=30) for seed in (1, 1, 2)]
    assert torch.equal(runs[0].model.theta, runs[1].model.theta)
    assert not torch.equal(runs[0].model.theta, runs[2].model.theta)
    assert torch.equal(torch.get_rng_state(), state)
    assert torch.get_num_threads() == threads


def test_the_reference_engine_trains_with_torchs_optimizer(monkeypatch):
    steps, step = [], torch.optim.LBFGS.step
    monkeypatch.setattr(torch.optim.LBFGS, "step", lambda *given: steps.append(1) or step(*given))
    losses = []
    with torch.no_grad():
        result = pp.train(
            pp.problem("kdv"),
            engine="reference",
            progress=lambda *now: losses.append(now[0]),
            **TINY,
        )
    assert len(steps) == len(losses) > 10
    assert result.metrics["loss"] <= losses[-1] < losses[0] / 2
    assert (result.stop_reason, result.metrics["evaluations"]) == ("max_evaluations", 20)


def test_auto_says_why_it_is_not_native():
    wide = TINY | {"width": 129, "hidden_layers": 1}
    with pytest.warns(RuntimeWarning, match="compiled engine.*widths up to 128"):
        result = pp.train(pp.problem("advection1d"), "pinn", **wide)
    assert result.metrics["engine"] == "compiled"
    assert "not 129" in result.metrics["engine_note"]
    with pytest.raises(pp.InputError, match="widths up to 128"):
        pp.train(pp.problem("advection1d"), engine="native", **wide)


def test_the_first_objective_is_prepared_once(monkeypatch):
    """Each preparation of another objective would cost the compiled engine a compilation."""
    ansatzes, prepare = set(), _selection.NativeEngine._prepare

    def counted(engine, objective):
        ansatzes.add(objective.ansatz)
        prepare(engine, objective)

    monkeypatch.setattr(_selection.NativeEngine, "_prepare", counted)
    pp.train(pp.problem("advection1d"), **TINY | {"preset": "paper"})
    assert len(ansatzes) == 1


def test_auto_ends_at_the_reference_engine(monkeypatch):
    def engine_class(name):
        if name != "reference":
            raise Unsupported("no compiler")
        return _selection.ReferenceEngine

    monkeypatch.setattr(_selection, "_engine_class", engine_class)
    with pytest.warns(RuntimeWarning, match="reference engine.*no compiler"):
        assert pp.train(pp.problem("wave"), "pinn", **TINY).metrics["engine"] == "reference"


def test_a_loss_that_is_never_finite_is_reported(tmp_path):
    problem = pp.Problem("u_t = log(u - 100)", {"x": (0, 1)}, (0, 1), "x", "neumann")
    with pytest.warns(RuntimeWarning, match="not finite"):
        result = pp.train(problem, "pinn", **TINY)
    assert (result.stop_reason, result.metrics["loss"]) == ("not_finite", None)
    result.save(tmp_path)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"method": "project"}, "Did you mean 'proj'"),
        ({"conserve": "mass"}, "linear, quadratic, both"),
        ({"preset": "fast"}, "paper"),
        ({"engine": "gpu"}, "native"),
        ({"seed": -1}, "seed"),
        ({"width": 0}, "width"),
        ({"width": 128, "hidden_layers": 500, "preset": "paper", "history": 999}, "GB"),
        ({"max_evaluations": 1.5}, "whole number"),
        ({"max_seconds": float("nan")}, "finite"),
        ({"dtype": "float16"}, "float32"),
        ({"device": "abacus"}, "abacus"),
        ({"target_rule": "nearest"}, "second derivative"),
        ({"resume": True}, "no folder"),
        ({"linear": "1", "conserve": "quadratic"}, "leaves out"),
        ({"widht": 3}, "Did you mean 'width'"),
    ],
)
def test_an_impossible_setting_is_explained(arguments, message):
    with pytest.raises((pp.InputError, TypeError), match=message):
        pp.train(pp.problem("wave"), **arguments)


@pytest.mark.parametrize(
    ("preset", "named", "optimizer"),
    [("accurate", "accurate", "broyden"), (None, "adaptive", "levenberg-marquardt")],
)
def test_the_other_presets_are_far_more_accurate_than_the_paper(preset, named, optimizer):
    metrics = pp.train(pp.problem("advection1d"), preset=preset, max_evaluations=1500).metrics
    assert (metrics["preset"], metrics["optimizer"]) == (named, optimizer)
    assert metrics["error_u"] < 1e-6
    assert metrics["error_linear"] + metrics["error_quadratic"] < 1e-12
    assert metrics["fresh_residual"] < 3 * metrics["residual"]


def test_it_stops_by_itself_at_a_plateau():
    small = {"hidden_layers": 1, "width": 4, "collocation_points": 100, "data_points": 50}
    result = pp.train(pp.problem("kdv"), **small, stall_window=200, resample_every=50)
    assert result.stop_reason == "no_progress"


def test_overfitting_shows():
    few = {"collocation_points": 5, "resample_every": 0, "max_evaluations": 300}
    few |= {"preset": "accurate"}
    with pytest.warns(RuntimeWarning, match="overfits"):
        metrics = pp.train(pp.problem("advection1d"), "pinn", **few).metrics
    assert metrics["fresh_residual"] > 100 * metrics["residual"]


def test_warnings_point_at_the_caller():
    problem = pp.Problem("u_t = log(u - 100)", {"x": (0, 1)}, (0, 1), "x", "free")
    with pytest.warns(RuntimeWarning) as caught:
        pp.train(problem, **TINY | {"preset": "accurate", "width": 110})
    assert [found.filename for found in caught] == [__file__] * 2


def test_a_large_network_gets_lbfgs_and_says_so():
    with pytest.warns(RuntimeWarning, match="Using L-BFGS"):
        result = pp.train(pp.problem("kdv"), **TINY | {"preset": "accurate", "width": 110})
    assert result.metrics["optimizer"] == "lbfgs"
