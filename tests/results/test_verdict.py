"""The status of small runs, against their true errors."""

import warnings

import numpy as np
import ordinary
import pytest
import torch
from stand_ins import sampler_of

import pinnproj_fast as pp
from pinnproj_fast.conservation import Constraints, contradictions, known_targets
from pinnproj_fast.problems import definition_of

UNIT = {"x": (0, 1)}
SMALL = {"collocation_points": 300, "data_points": 96, "hidden_layers": 2, "width": 14}
SMALL |= {"stall_window": 200, "resample_every": 100, "stall_tolerance": 0.9, "preset": "accurate"}


def train(problem, **options):
    """It checks that each warning is in the metrics too."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("ignore", ResourceWarning)  # From files that other tests left open.
        result = pp.train(problem, **SMALL | options)
    assert [str(found.message) for found in caught] == result.metrics["warnings"]
    assert result.metrics["verdict"].lower().startswith(result.metrics["status"])
    return result


@pytest.mark.parametrize("preset", ["adaptive", "accurate"])
@pytest.mark.parametrize("name", ordinary.CASES)
def test_no_small_run_is_solved_and_wrong(name, preset):
    """Every run ends by itself, since the verdict of an unfinished one claims nothing."""
    problem = ordinary.problem_of(name)
    loose = {"tolerance": 1e-3} if preset == "adaptive" else {}
    result = train(problem, preset=preset, **loose)
    metrics, error = result.metrics, ordinary.error_of(name, result.model, problem)
    assert metrics["engine"] == "native"
    assert [*result._enforced] == ordinary.CASES[name].laws.split()
    assert metrics["status"] in ("solved", "suspect")
    assert error < 0.01 if metrics["status"] == "solved" else error > 1e-4
    assert bool(metrics["warnings"]) == (metrics["status"] == "suspect")


@pytest.mark.parametrize(("x", "t", "u"), [(1e9, 1e-9, 1e9), (1e-9, 1e9, 1e-9), (1e-9, 1e-9, 1e9)])
@pytest.mark.parametrize(
    ("boundary", "status"), [("neumann", "solved"), ("u_x = 0; u = 0", "suspect")]
)
def test_units_change_no_verdict(x, t, u, boundary, status):
    given = (
        "T*u_t = 0.1*X^2*u_xx - u^2/U",
        {"x": (0, "X")},
        (0, "T"),
        "U*(2 + cos(pi*x/X))",
        boundary,
    )
    metrics = train(pp.Problem(*given, constants={"X": x, "T": t, "U": u})).metrics
    assert metrics["status"] == status
    assert status == "solved" or "Too many conditions: the side x- has 2" in metrics["warnings"][0]


def test_a_limit_leaves_a_run_unfinished_and_too_few_conditions_make_it_suspect():
    assert train(ordinary.problem_of("rod"), max_evaluations=5).metrics["status"] == "unfinished"
    beam, seen = (
        pp.Problem("w_tt + w_xxxx = 1", UNIT, (0, 1), 0, "dirichlet", initial_velocity=0),
        [],
    )
    with pytest.warns(RuntimeWarning, match="Too few conditions") as caught:
        result = pp.train(beam, max_evaluations=5, progress=lambda *_: seen.append(len(caught)))
    assert (result.metrics["status"], seen[0]) == ("suspect", 2)


def test_an_inflow_that_begins_later_is_noticed():
    metrics = train(pp.Problem("u_t + u*u_x = 1", UNIT, (0, 1), 0, "free"), method="pinn").metrics
    assert metrics["status"] == "suspect"
    assert "x- has none, and it is an inflow" in metrics["warnings"][0]


@pytest.mark.parametrize(
    ("pde", "boundary", "choice", "warning"),
    [
        ("u_t = 0.1*u_xx + 0.5*u", "neumann", {"linear": "0.5*exp(0.5*t)"}, None),
        ("u_t = 0.1*u_xx + 0.5*u", "neumann", {"conserve": "linear"}, None),
        ("u_t = 0.1*u_xx + 0.5*u", "neumann", {"linear": 0.5}, "balance of ∫u:"),
        ("u_t = 0.1*u_xx + 0.5*u", "neumann", {"linear": "exp(0.5*t)"}, "∫u contradicts the init"),
        ("u_t = 0.1*u_xx", "periodic", {"conserve": "both"}, "balance of ∫u²"),
        ("u_t = 0.1*u_xx", "dirichlet", {"conserve": "linear"}, "balance of ∫u:"),
    ],
)
def test_an_integral_that_the_user_names_is_checked_and_kept(pde, boundary, choice, warning):
    problem = pp.Problem(pde, UNIT, (0, 1), "sin(pi*x)^2", boundary)
    metrics = train(problem, **choice, max_evaluations=200).metrics
    assert metrics["error_linear"] < 1e-12
    assert [warning in x for x in metrics["warnings"] if "overfits" not in x] == [True] * bool(
        warning
    )


def test_a_false_formal_law_is_not_enforced():
    result = train(ordinary.problem_of("porous_medium"), collocation_points=1000, stall_window=600)
    assert result.metrics["conserve"] is None
    assert "∫u is dropped: the condition at x- makes the factor" in result.metrics["conserve_note"]
    assert result.model(0.5, np.linspace(0, 1, 999)).mean().item() == pytest.approx(0.230, abs=0.02)


def test_a_constant_field_has_no_quadratic_projection():
    with pytest.raises(pp.InputError, match="constant field"):
        pp.train(pp.Problem("u_t = u_xx", UNIT, (0, 1), "2", "neumann"), conserve="both")


@pytest.mark.parametrize(
    ("is_unproven", "remedy"),
    [(True, "Forcing it makes the solution wrong"), (False, "the network is not accurate enough")],
)
def test_only_an_unproven_target_is_blamed_outright(is_unproven, remedy):
    """A field that fails to decay hides a drift of 1, against a size of ∫|u - mean| = 2/π."""
    problem = pp.Problem("u_t = -u", UNIT, (0, 1), "1 + sin(2*pi*x)", "periodic")
    definition, pair = definition_of(problem), ("u", "linear")
    targets = known_targets(definition, pair, "smooth")
    held = Constraints(definition.fields, targets, {pair: ""}, False, (pair,) * is_unproven)
    frozen = sampler_of(problem, lambda t, x: 1 + torch.sin(2 * np.pi * x))
    found = contradictions(definition, held, frozen)
    assert found[pair].share == pytest.approx(np.pi / 2, rel=0.05)
    assert remedy in found[pair].message
