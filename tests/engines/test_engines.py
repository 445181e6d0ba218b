"""The fast engines against the reference, and the reference against the model that users call."""

from functools import cache, partial

import numpy as np
import pytest
import torch
from engine_cases import OWN, REFINED, SMALL, build, problem_named, refined
from hypothesis import given, settings
from hypothesis import strategies as st
from posed import Posed

import pinnproj_fast as pp
from pinnproj_fast.engines._compiled import CompiledEngine
from pinnproj_fast.engines._native_engine import NativeEngine
from pinnproj_fast.engines._reference import ReferenceEngine
from pinnproj_fast.problems._builtin import RECIPES
from pinnproj_fast.training._measuring import validate

pytestmark = pytest.mark.filterwarnings("ignore:.*(contradicts|overfits|Too few|cells miss)")
KINDS = [("pinn", "both")] + [
    (method, conserve)
    for method in ("soft", "proj")
    for conserve in ("linear", "quadratic", "both")
]


def oracle(name, method, conserve):
    return seeded_oracle(name, method, conserve, 0)


@cache
def seeded_oracle(name, method, conserve, seed):
    """The reference's loss and gradient, at initial and at trained weights."""
    engine = build(ReferenceEngine, name, method, conserve, dtype="float64")
    request = problem_named(name), method, conserve, "paper", seed
    model = pp.train(*request, max_evaluations=150, **SMALL).model
    weights = engine.start(seed), model.theta.detach().numpy()
    return [(theta, *engine(theta)) for theta in weights]


def assert_agrees(engine, cases):
    for theta, value, gradient in cases:
        found = engine(theta)
        assert found[0] == pytest.approx(value, rel=1e-8)
        assert np.linalg.norm(found[1] - gradient) <= 1e-8 * np.linalg.norm(gradient)


@pytest.mark.parametrize("kind", KINDS, ids="-".join)
@pytest.mark.parametrize("name", [*RECIPES, *OWN])
def test_native(instruction_set, name, kind):
    assert_agrees(build(NativeEngine, name, *kind, **refined(name)), oracle(name, *kind))


@pytest.mark.parametrize("method", ["pinn", "soft", "proj"])
@pytest.mark.parametrize("name", [*RECIPES, *OWN])
def test_compiled_graph(name, method):
    """The whole captured graph, without code generation. The benchmarks repeat it on Inductor."""
    engine = build(partial(CompiledEngine, backend="eager"), name, method, **refined(name))
    assert_agrees(engine, oracle(name, method, "both"))


ENGINES = ReferenceEngine, NativeEngine, partial(CompiledEngine, backend="eager")


def test_engines_agree_on_moved_points_without_compiling_again():
    reference, *others = (build(kind, "complex", preset="accurate", **REFINED) for kind in ENGINES)
    objective, theta, compiled = reference.objective, reference.start(), others[1].engine
    compiled.prepare(objective)
    graph = compiled._compiled
    fresh, squares = validate(reference.engine, objective, theta, (0,))
    moved = reference.objective = objective.with_points(*fresh.choose(squares, 50))
    for other in others:
        found = validate(other.engine, objective, theta, (0,))[1]
        np.testing.assert_allclose(found, squares, rtol=1e-6)
        other.objective = moved
        assert_agrees(other, [(theta, *reference(theta))])
    assert compiled._compiled is graph


def test_engines_agree_before_and_after_a_deferred_projection():
    changes = REFINED | {"defer_projection": "auto"}
    reference, *others = (build(kind, "reaction-diffusion", **changes) for kind in ENGINES)
    theta = reference.start()
    deferred = theta, *reference(theta)
    assert reference.ansatz.is_deferred
    for other in others:
        assert_agrees(other, [deferred])
        other.objective = other.objective.with_deferral(False)
        assert_agrees(other, oracle("reaction-diffusion", "proj", "both"))


@pytest.mark.parametrize("kind", ENGINES)
@pytest.mark.parametrize("method", ["pinn", "soft", "proj"])
def test_the_loss_without_a_gradient(kind, method):
    posed = build(kind, "system", method, **REFINED)
    for theta, value, _ in oracle("system", method, "both"):
        assert posed.engine.loss(posed.objective, theta) == pytest.approx(value, rel=1e-8)


@pytest.mark.parametrize("kind", ENGINES)
def test_the_shards_add_up_even_where_one_has_no_points(kind):
    posed = build(kind, "kdv", collocation_points=2, data_points=2, dtype="float64")
    theta, whole = posed.start(), posed.objective
    parts = [posed.engine.loss_and_gradient(whole.shard(k, 3), theta) for k in range(3)]
    assert_agrees(posed, [(theta, *map(sum, zip(*parts, strict=True)))])


def test_compiled_on_inductor():
    assert_agrees(build(CompiledEngine, "kdv", **REFINED), oracle("kdv", "proj", "both"))


@pytest.mark.parametrize("method", ["pinn", "soft", "proj"])
@pytest.mark.parametrize("name", RECIPES)
def test_default_precision_and_nodes(name, method):
    """The soft penalty is stiff, so a single point may magnify the nodes' error in the gradient."""
    gaps = []
    for seed in range(5):
        engine = build(NativeEngine, name, method)
        for theta, value, gradient in seeded_oracle(name, method, "both", seed):
            engine.refine(theta, engine(theta)[0])
            found = engine(theta)
            assert found[0] == pytest.approx(value, rel=0.05)
            gaps.append(
                np.linalg.norm(found[1] - gradient) / max(np.linalg.norm(gradient), value**0.5)
            )
    at_the_start, when_trained = np.median(np.reshape(gaps, (-1, 2)), axis=0)
    assert max(at_the_start, when_trained) <= 0.1


@pytest.mark.parametrize("rule", ["smooth", "nearest"])
@pytest.mark.parametrize("conserve", ["linear", "quadratic", "both"])
def test_the_residual_is_that_of_the_projected_function(conserve, rule):
    assert_loss_is_the_models(
        "reaction-diffusion", conserve, lambda d: d("t") - 0.1 * d("xx") - 0.5 * d(""), rule
    )


def test_so_is_one_of_second_order_in_time():
    assert_loss_is_the_models("wave", "both", lambda d: d("tt") - d("xx") / 16, "smooth")


def assert_loss_is_the_models(name, conserve, residual, rule):
    changes = {"gauge_weight": 0, "target_rule": rule, **REFINED}
    engine = build(NativeEngine, name, "proj", conserve, **changes)
    objective, theta = engine.objective, engine.start(3)
    model = engine.ansatz.model(theta)

    def at(term):
        axes = {
            a: column.clone().requires_grad_()
            for a, column in zip("tx", term.points.T, strict=True)
        }

        def derivative(letters):
            value = model(axes["t"], axes["x"])
            for letter in letters:
                (value,) = torch.autograd.grad(value.sum(), axes[letter], create_graph=True)
            return value

        return derivative

    expected = residual(at(objective.pde)).square().mean()
    for term, letters in zip(objective.of_role("condition"), ["", "t"], strict=False):
        expected = expected + (at(term)(letters) - term.values[:, 0]).square().mean()
    assert_agrees(
        engine, [(theta, expected.item(), torch.autograd.grad(expected, model.theta)[0].numpy())]
    )


def test_the_soft_constraint_is_the_papers():
    soft, plain = (build(NativeEngine, "kdv", method, **REFINED) for method in ("soft", "pinn"))
    targets, theta, problem = soft.ansatz.targets, soft.start(), pp.problem("kdv")
    t, (x,) = torch.tensor(problem.reference.t), problem.reference.coords
    u = plain.ansatz.model(theta)(t[:, None], x)
    misses = (
        u.sum(1) / 128 - targets["linear"](t),
        (u**2).sum(1) / 128 - targets["quadratic"](t),
    )
    penalty = 10 * sum(miss.square().mean() for miss in misses)
    assert soft(theta)[0] - plain(theta)[0] == pytest.approx(penalty.item(), rel=1e-10)


@settings(max_examples=25)
@given(
    st.lists(
        st.tuples(
            st.text("xyt", max_size=4).filter(lambda s: s.count("t") < 3),
            st.sampled_from(["2*", "-0.5*", "u*"]),
        ),
        min_size=1,
        max_size=4,
    )
)
def test_any_mix_of_derivatives(summands):
    pde = " + ".join(
        ["u_tt", *(f"{factor}u_{letters}".rstrip("_") for letters, factor in summands)]
    )
    problem = pp.Problem(
        pde, {"x": (0, 1), "y": (-3, 3)}, (0, 2), "x*y", "dirichlet", initial_velocity="0", cells=4
    )
    reference, fast = (Posed.of(problem, kind, **SMALL | REFINED) for kind in ENGINES[:2])
    theta = fast.start(1)
    assert_agrees(fast, [(theta, *reference(theta))])


@pytest.mark.parametrize("method", ["soft", "proj"])
def test_nodes_are_added_until_the_moments_are_good_enough(method):
    changes = {"time_nodes": 2, "space_nodes": 2, "dtype": "float64", "moment_tolerance": 1e-5}
    engine, (theta, value, _) = (
        build(NativeEngine, "kdv", method, **changes),
        oracle("kdv", method, "both")[1],
    )
    assert engine(theta)[0] != pytest.approx(value, rel=1e-2)
    assert engine.refine(theta, value)
    assert engine(theta)[0] == pytest.approx(value, rel=1e-4)
    assert not engine.refine(theta, value)
