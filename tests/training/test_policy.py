"""Each rule of the policy, on made-up histories. No network is trained."""

import ast
import inspect
from dataclasses import fields, replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest

import pinnproj_fast as pp
from pinnproj_fast.loss import Formulation
from pinnproj_fast.problems import definition_of
from pinnproj_fast.settings import resolve_settings
from pinnproj_fast.training import policy as package
from pinnproj_fast.training.policy import (
    Cost,
    End,
    FitPolicy,
    Inquiry,
    RoundAttempt,
    RoundReview,
    Rules,
    Score,
    SolvePolicy,
    Traits,
    WindowAttempt,
)

ROD = {"domain": {"x": (0, 1)}, "time": (0, 1), "boundary": "dirichlet"}
SMOOTH = Traits({"u": 1.0}, {"u": 1.0}, winding=0.0, thinness=0.1, modes=0, residual_extent=0.5)


@cache
def formulation_of(is_fit, **settings):
    t, x = np.random.default_rng(0).random((2, 300))
    fitted = {"observations": {"t": t, "x": x, "u": t * x}, "unknowns": {"D": 1}}
    given = fitted if is_fit else {"initial": "sin(pi*x)", "constants": {"D": 1}}
    problem = definition_of(pp.Problem("u_t = D*u_xx", **ROD, **given))
    return Formulation(problem, "proj", {}, resolve_settings("adaptive", 1, settings))


def attempt_at(action, error=1e-9, reason=None, loss=1e-8, evaluations=500, **more):
    """An attempt that takes a second for each 100 evaluations."""
    traits = {name: more.pop(name) for name in Traits._fields if name in more}
    spent = action.spent.evaluations + evaluations
    return WindowAttempt(
        action=action,
        stop_reason=reason or ("tolerance" if error <= action.goal else "no_progress"),
        spent=Cost(spent, spent / 100),
        window=action.window,
        parameters=np.zeros(0),
        adaptations={"dropped": action.dropped},
        error=error,
        amplification=1.0,
        traits=SMOOTH._replace(**traits),
        facts={"loss": loss},
        **more,
    )


def solve(outcomes, has_shock=False, may_drop=False, **settings):
    """The policy, the history, and its decision after attempts with these outcomes."""
    policy = SolvePolicy(formulation_of(False, **settings), 0, Rules(), has_shock, may_drop)
    history, decision = [], policy.first(0)
    for outcome in outcomes:
        history.append(attempt_at(decision, **outcome))
        decision = policy.next(history)
    return policy, history, decision


def described(decision):
    """A window's span and choices, with the action's other fields."""
    if isinstance(decision, End | Inquiry):
        return {"decision": decision}
    return {**vars(decision), **decision.window.choices, "span": decision.window.span}


MET, MISSED, LOST = {}, {"error": 1e-4}, {"error": 0.5, "loss": 0.1}
WINDING = MISSED | {"winding": 2.0}
THIN = {"error": 1e-3, "thinness": 0.01}
CUT = {"error": 1e-3, "reason": "max_seconds", "evaluations": 300}
LM = "levenberg-marquardt"


def gaining(count):
    return [MISSED | {"loss": 1e-8 / 10**k} for k in range(count)]


SOLVE_RULES = {
    "a run starts small, on the whole time": (
        [],
        {},
        {"span": (0, 1), "width": 10, "activation": "sine", "optimizer": LM, "goal": 5e-7},
    ),
    "a forecast shock gets Broyden": ([], {"has_shock": True}, {"optimizer": "broyden"}),
    "so does a large network": ([], {"width": 50}, {"optimizer": "broyden"}),
    "given windows are equal": ([MET], {"windows": 4}, {"span": (0.25, 0.5), "previous": 0}),
    "a met goal ends the run": ([MET], {}, {"decision": End("tolerance", 0)}),
    "a near miss stands": ([{"error": 7e-7}], {}, {"decision": End("tolerance", 0)}),
    "a miss grows the network": ([MISSED], {}, {"span": (0, 1), "width": 13, "source": 0}),
    "a given width does not grow": (
        [{"error": 5e-6}],
        {"width": 10},
        {"decision": End("no_progress", 0)},
    ),
    "winding halves the window": ([WINDING], {}, {"span": (0, 0.5), "width": 10, "source": 0}),
    "a costly network shortens before it grows": (
        [MISSED, MISSED | {"winding": 0.1, "loss": 1e-9}, MISSED | {"winding": 0.1, "loss": 1e-10}],
        {},
        {"span": (0, 0.5)},
    ),
    "growth ends at the largest size": (gaining(3), {}, {"width": 24, "stall_window": 330}),
    "a far miss at the largest size halves": (gaining(4), {}, {"span": (0, 0.5), "width": 24}),
    "two attempts that gain little end the effort": (
        [MISSED] * 3,
        {},
        {"decision": End("no_progress", 2)},
    ),
    "a thin layer gets tanh": ([THIN], {}, {"activation": "tanh", "source": None}),
    "a corner gets tanh": ([MISSED | {"residual_extent": 0.01}], {}, {"activation": "tanh"}),
    "an activation is not tried twice": (
        [THIN, THIN | {"thinness": 0.5}],
        {},
        {"activation": "tanh"},
    ),
    "tanh that gains slowly hands over": (
        [THIN, {"error": 1e-3}, {"error": 1e-3}],
        {},
        {"optimizer": "broyden"},
    ),
    "a lost window is quartered, untrained": ([LOST], {}, {"span": (0, 0.25), "source": None}),
    "every second loss also grows": ([LOST] * 2, {}, {"span": (0, 1 / 16), "width": 13}),
    "many losses give up windows": (
        [LOST] * 6,
        {"width": 4},
        {"span": (0, 1), "optimizer": "broyden"},
    ),
    "so does a very long run": ([LOST] * 5, {}, {"span": (0, 1), "optimizer": "broyden"}),
    "easy windows double": (
        [LOST, {"evaluations": 1}, *[{"evaluations": 1}] * 2],
        {},
        {"span": (0.75, 1)},
    ),
    "a far miss sets a floor for later windows": (
        [{"error": 1e-5}],
        {"windows": 2, "width": 10},
        {"floor": 1e-5, "goal": 5e-6},
    ),
    "an interruption ends the run": (
        [{"reason": "interrupted"}],
        {},
        {"decision": End("interrupted", 0)},
    ),
    "so does a first loss that is not finite": (
        [LOST | {"reason": "not_finite"}],
        {},
        {"decision": End("not_finite", 0)},
    ),
    "a limit keeps the best attempt": (
        [MISSED, {"error": 1e-2}],
        {"max_evaluations": 1000},
        {"decision": End("max_evaluations", 0)},
    ),
    "a lost attempt that was given up is no result": (
        [LOST | {"error": 0.01}, MET, CUT],
        {"max_evaluations": 1300},
        {"decision": End("max_evaluations", 2)},
    ),
    "a limit is shared, and the first window gets more": (
        [],
        {"windows": 4, "max_seconds": 70},
        {"max_seconds": 40},
    ),
    "a retry that the share has no room for is not made": (
        [MISSED],
        {"windows": 2, "max_seconds": 10},
        {"span": (0.5, 1), "hurried_by": "max_seconds", "hurried_at": 0},
    ),
    "a tight limit lengthens the windows": (
        [LOST | {"evaluations": 900}, {"evaluations": 20}],
        {"max_evaluations": 1000},
        {"span": (0.25, 1), "hurried_by": "max_evaluations"},
    ),
    "a hurried run with time left goes back": (
        [CUT, {"evaluations": 100}],
        {"windows": 2, "max_seconds": 10},
        {"span": (0, 0.5), "source": 0, "revisits": 1, "max_seconds": 8.8},
    ),
    "a hurried run that has used its time ends": (
        [CUT, {"evaluations": 600}],
        {"windows": 2, "max_seconds": 10},
        {"decision": End("max_seconds", 1)},
    ),
    "a pass that is cut short leaves the complete one": (
        [CUT, {"evaluations": 100}, CUT | {"evaluations": 900}],
        {"windows": 2, "max_seconds": 10},
        {"decision": End("max_seconds", 1)},
    ),
    "a missed run has its integrals checked": (
        [MISSED] * 3,
        {"may_drop": True},
        {"decision": Inquiry("contradicted", 2)},
    ),
    "a false integral restarts the run": (
        [MISSED, MISSED, MISSED | {"contradicted": {"linear": "why"}}],
        {"may_drop": True},
        {"width": 10, "source": None, "dropped": {"linear": "why"}},
    ),
}


@pytest.mark.parametrize("rule", SOLVE_RULES)
def test_a_rule_of_a_solve(rule):
    outcomes, options, expected = SOLVE_RULES[rule]
    policy, history, decision = solve(outcomes, **options)
    found = described(decision)
    assert {name: found.get(name) for name in expected} == {
        name: pytest.approx(x) if isinstance(x, int | float) else x for name, x in expected.items()
    }
    assert not history or described(policy.next(history)) == found, "the policy keeps no state"


def test_a_resumed_run_goes_back_for_a_lower_tolerance_or_a_higher_limit():
    outcomes = [{"error": 1e-9}, {"error": 1e-5}, CUT]
    policy, history, action = solve(outcomes, windows=4, tolerance=1e-4, max_seconds=100)
    stricter = solve([], windows=4, tolerance=1e-6, max_seconds=100)[0]
    assert policy.earlier_action(history, action, action.spent, has_more=False) is None
    repeated = policy.earlier_action(history, action, action.spent, has_more=True)
    assert (repeated.window.span, repeated.spent) == ((0.5, 0.75), history[1].spent)
    further = stricter.earlier_action(history, action, action.spent, has_more=False)
    assert (further.window.span, further.source, further.spent) == ((0.25, 0.5), 1, action.spent)


def round_at(action, physics=1e-4, misfit=0.01, moved=0.0, error=0.1, reason=None, **more):
    of_review = {"resolution": 1e-3, "has_pattern": False, "is_sampled": False}
    of_review |= {name: more.pop(name) for name in of_review if name in more}
    traits = SMOOTH._replace(**{name: more.pop(name) for name in Traits._fields if name in more})
    score, errors = Score(physics, misfit), np.full(1, error)
    review = RoundReview(score, action.noise, {}, standard_errors=errors, **of_review)
    network = formulation_of(True).network
    return RoundAttempt(
        action=action,
        stop_reason=reason or "round_over",
        spent=Cost(),
        pieces=tuple(replace(x, network=network(x.window)) for x in action.pieces),
        coefficients=action.coefficients + moved,
        integrals=action.integrals,
        damping=1e-12,
        review=None if reason else review,
        **{"has_targets": False, "traits": (traits,)} | more,
    )


FINE = {"physics": 1e-8}
FAR = {"physics": 1.0, "misfit": 0.9, "has_pattern": True}
# Each is a list of rounds that follow three in which the weight has fallen from 100 to 1/3.
FIT_RULES = {
    "a gaining round is repeated": ([{"physics": 1e-5}], {"width": 10, "rounds": 4}),
    "the weight falls at most tenfold": ([{"physics": 1e-10}], {"weight": 1 / 30}),
    "a pattern in the misfit holds the weight up": ([{"has_pattern": True}], {"weight": 1}),
    "a fine fit ends at the noise": ([FINE] * 3, {"decision": End("noise", 5)}),
    "an exact fit ends at the tolerance": (
        [{"physics": 1e-13, "misfit": 1e-7}],
        {"decision": End("tolerance", 3)},
    ),
    "moving unknowns are waited for": ([FINE, FINE, FINE | {"moved": 0.2}], {"rounds": 6}),
    "all observations count before the end": (
        [FINE, FINE, FINE | {"is_sampled": True}],
        {"uses_all": True},
    ),
    "a stall grows the networks": ([{}], {"width": 13, "damping": 1e-9, "scores": ()}),
    "traits are measured only at a stall": ([{"traits": None}], {"decision": Inquiry("traits", 3)}),
    "winding halves the windows": ([{"winding": 2.0}], {"windows": 2, "width": 10}),
    "a thin layer restarts with tanh": (
        [{"thinness": 0.01}],
        {"activation": "tanh", "weight": 100},
    ),
    "growth that gains nothing ends the fit": ([{}] * 5, {"decision": End("no_progress", 7)}),
    "a lost fit halves and starts again": (
        [FAR | {"moved": 1}],
        {"windows": 2, "coefficient": 0, "weight": 200},
    ),
    "a runaway unknown restarts on the other side": (
        [{"moved": 3, "error": 9}],
        {"coefficient": -np.log(30)},
    ),
    "integrals are matched once the fit is near": (
        [{"has_targets": True}],
        {"decision": Inquiry("matching_integrals", 3)},
    ),
    "and then enforced": (
        [{"has_targets": True, "matching_integrals": {"u": 2}}],
        {"integrals": {"u": 2}},
    ),
    "a limit keeps the round so far": (
        [{"reason": "max_seconds"}],
        {"decision": End("max_seconds", 3)},
    ),
    "unless its networks have barely begun": (
        [{"thinness": 0.01}, {"reason": "max_seconds"}],
        {"decision": End("max_seconds", 3)},
    ),
}


@pytest.mark.parametrize("rule", FIT_RULES)
def test_a_rule_of_a_fit(rule):
    rounds, expected = FIT_RULES[rule]
    policy = FitPolicy(formulation_of(True), 0, Rules())
    history, decision = [], policy.first(0)
    for outcome in [{"physics": 1e-2}, {"physics": 1e-3}, {}, *rounds]:
        history.append(round_at(decision, **outcome))
        decision = policy.next(history)
    found = {"decision": decision}
    if not isinstance(decision, End | Inquiry):
        found = vars(decision) | decision.pieces[0].window.choices
        found |= {"windows": len(decision.pieces), "coefficient": decision.coefficients[0]}
    assert {name: found.get(name) for name in expected} == {
        name: pytest.approx(x) if isinstance(x, int | float) else x for name, x in expected.items()
    }


def test_every_number_in_rules_is_used():
    sources = Path(inspect.getfile(package)).parents[1].rglob("*.py")
    nodes = (node for path in sources for node in ast.walk(ast.parse(path.read_bytes())))
    read = {node.attr for node in nodes if isinstance(node, ast.Attribute)}
    assert {field.name for field in fields(Rules)} <= read
