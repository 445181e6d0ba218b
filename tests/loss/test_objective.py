from dataclasses import FrozenInstanceError

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from posed import Posed, first_window

import pinnproj_fast as pp
from pinnproj_fast.loss._moments import Moments
from pinnproj_fast.ops import gauss_rule

CIRCLE = {"x": (0, 2 * np.pi)}
SMALL = {"collocation_points": 30, "data_points": 10, "hidden_layers": 2, "width": 6}


def names(problem, method):
    return [
        term.name for term in first_window(problem, method, "both", "accurate", **SMALL)[0].terms
    ]


def test_every_term_has_a_name():
    walls = {"x-": "dirichlet", "x+": "neumann"}
    string = pp.Problem("u_tt = u_xx", CIRCLE, (0, 1), "x", walls, initial_velocity="0")
    conditions = ["initial values", "initial u_t", "boundary x-", "boundary x+"]
    assert names(string, "proj") == ["pde", *conditions, "gauge"]
    assert names(string, "soft") == ["pde", *conditions, "soft constraint"]
    assert names(pp.problem("kdv"), "pinn") == ["pde", "initial values", "boundary values"]


def test_a_change_gives_a_new_objective_and_leaves_the_old_one():
    posed = Posed.of(pp.problem("reaction-diffusion"), "native", preset="accurate", **SMALL)
    first, theta = posed.objective, posed.start()
    before, _ = posed(theta)
    changed = first.with_nodes(3, 3), first.with_deferral(False)
    changed += (first.with_points(first.pde.points[:7], torch.rand(7).double()),)
    for objective in changed:
        loss, _ = posed.engine.loss_and_gradient(objective, theta)
        again = first.with_adaptations(**objective.adaptations())
        assert before != loss == posed.engine.loss_and_gradient(again, theta)[0]
        assert posed(theta)[0] == before
    with pytest.raises(FrozenInstanceError):
        first.ansatz.is_deferred = False


@pytest.mark.parametrize("conserve", ["linear", "quadratic", "both"])
@pytest.mark.parametrize("pde", ["u_t + u_x", "1j*u_t + u_xx"])
def test_the_gauge_is_the_mean_square_of_what_the_projection_changes(pde, conserve):
    problem = pp.Problem(pde, CIRCLE, (0, 1), "2 + sin(x)", "periodic", cells=16)
    posed = Posed.of(problem, "native", "proj", conserve, "accurate", time_nodes=64, **SMALL)
    ansatz, gauge, theta = posed.ansatz, posed.objective.of_role("gauge")[0], posed.start()
    at = gauge.points, ansatz.grid.coords[0]
    raw = pp.Model(ansatz.network, theta, ansatz.grid, {}, ansatz.fields)(*at)
    change = (ansatz.model(theta)(*at) - raw).detach() / ansatz.network.scales[0]
    found = posed.engine.pointwise_loss(posed.objective, gauge, theta)
    torch.testing.assert_close(found, change.abs().square().mean(1))


@pytest.mark.parametrize(
    ("pde", "initial", "conserve"),
    [("1j*u_t + u_xx", "2 + sin(x)", "quadratic"), ("u_t = u_xx + sin(x)", "0", "linear")],
)
def test_an_output_of_zero_variance_leaves_the_gauge_finite(pde, initial, conserve):
    problem = pp.Problem(pde, CIRCLE, (0, 1), initial, "periodic")
    objective, _ = first_window(problem, "proj", conserve, "accurate")
    sums = torch.ones(2, 1, len(objective.ansatz.network.scales), 16, dtype=torch.float64)
    sums[1, 0, -1] = -1e-9  # As interpolation in time can leave it.
    assert (
        objective.of_role("gauge")[0]
        .pointwise_loss(objective.ansatz, [], Moments.of(sums))
        .isfinite()
        .all()
    )


@given(st.integers(0, 1000), st.integers(1, 30))
def test_the_gauss_rule_gives_the_grids_sums_of_polynomials(seed, count):
    rng = np.random.default_rng(seed)
    points, weights = np.sort(rng.uniform(-1, 1, 40)), rng.uniform(0.1, 1, 40)
    polynomial = np.polynomial.Chebyshev(rng.standard_normal(2 * count))
    nodes, shares = gauss_rule(points, weights, count)
    assert len(nodes) == count
    assert shares @ polynomial(nodes) == pytest.approx(weights @ polynomial(points), abs=1e-9)
