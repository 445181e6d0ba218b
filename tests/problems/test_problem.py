import pickle

import numpy as np
import pytest
import torch

import pinnproj_fast as pp
from pinnproj_fast.problems import definition_of

PARAMETER = torch.nn.Parameter(torch.ones(()))
HEAT = {
    "pde": "u_t = u_xx",
    "domain": {"x": (0, 1)},
    "time": (0, 1),
    "initial": "sin(pi*x)",
    "boundary": "dirichlet",
}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"domain": {"t": (0, 1)}}, "as time"),
        ({"domain": {"x": (1, 0)}}, "low first"),
        ({"time": (0, np.inf)}, "finite"),
        ({"boundary": "perodic"}, "Did you mean 'periodic'"),
        ({"boundary": "data"}, "from_solution"),
        ({"pde": "u_tt = u_xx"}, "initial_velocity"),
        ({"pde": "u_xx = 1"}, "steady problems"),
        ({"initial_velocity": "0"}, "Drop"),
        ({"initial": "log(x - 0.5)"}, "not finite"),
        ({"initial": "u"}, "unknown name"),
        ({"domain": {"x": (0, 1), "xx": (0, 1)}}, "two derivatives"),
        ({"constants": {"x": 1}}, "both an axis and a constant"),
        ({"constants": {"u_x": 1}}, "field's derivative"),
        ({"constants": {"D": "fast"}}, "unknown name 'fast'"),
        ({"constants": {"D": torch.nn.Parameter(torch.ones(()))}}, "float.parameter"),
        ({"pde": lambda u_t, u_xx: u_t - PARAMETER * u_xx}, "float.parameter"),
        ({"pde": lambda x, u_t, u_xx: u_t - (1 if x < 0 else 2) * u_xx}, "np.where"),
        ({"pde": "(rho*u)_t = u_xx"}, "add it to constants"),
        ({"pde": "u_t = m_xx; m = u - k*u_xx"}, "--constant k="),
        ({"weight": "x - 0.5"}, "positive"),
        ({"weight": "t*x"}, "axes in space"),
        ({"boundary": "u(0.3,t) = 1"}, "runs from 0 to 1"),
        ({"boundary": "u(x,0) = 1"}, "as initial"),
        ({"boundary": "u(0,t) = 2*u(1,t)"}, "two sides"),
        ({"boundary": "x=0"}, "x=0:dirichlet="),
        ({"boundary": "insulated"}, "Type 'neumann'"),
        ({"boundary": {"x": np.sin}}, "lambda t"),
        ({"initial": "exp(-((x - 0.3)/1e-8)^2)"}, "limit of 262,144 cells"),
        ({"cells": 2}, "cells"),
        ({"boundary": {"x-": "periodic", "x+": "neumann"}}, "periodic on one side"),
        ({"boundary": {"left": "neumann"}}, "x. has no boundary condition"),
        ({"pde": "h_t + q_x; q_t + h_x"}, "initial condition for each"),
        ({"pde": "h_t + q_t"}, "1 equations for the fields h, q"),
        ({"pde": lambda u_t, ux: u_t + ux}, "Did you mean 'u_x'"),
        ({"pde": lambda u, u_t: u_t + u.mean()}, "point by point"),
    ],
)
def test_a_bad_problem_is_explained(change, message):
    with pytest.raises(pp.InputError, match=message):
        pp.Problem(**HEAT | change)


@pytest.mark.parametrize(
    ("t", "u", "message"),
    [
        ([0, 1, 2], np.zeros((4, 3)), "time first"),
        ([0, 2, 1], np.zeros((3, 4)), "increase"),
        ([0, 1, 2], np.full((3, 4), np.nan), "missing"),
        ([0, 1, 2], np.full((3, 4), "a"), "numbers"),
    ],
)
def test_a_bad_solution_is_explained(t, u, message):
    with pytest.raises(pp.InputError, match=message):
        pp.Solution(t, [np.arange(4)], u)


@pytest.mark.parametrize(
    ("pde", "fields"),
    [
        ("mu = c^3 - c - 0.01*c_xx; c_t = mu_xx", "c mu"),
        ("h_t + (h*u)_x; (h*u)_t + (h*u^2 + p)_x; p = 4.9*h^2", "h u p"),
        ("n_e_t = (n_e*phi_x)_x; phi_xx = n_e - 1", "n_e phi"),
        (lambda c, c_t, c_xx, mu, mu_xx: (c_t - mu_xx, mu - c**3 + c_xx), "c mu"),
    ],
)
def test_each_equation_brings_a_field(pde, fields):
    initial = dict.fromkeys(fields.split()[:-1], "2 + sin(x)")
    assert pp.Problem(pde, {"x": (0, 1)}, (0, 1), initial, "periodic").fields == (*fields.split(),)


def test_an_equation_of_state_gives_the_missing_initial_value():
    pde = "rho_t + rho_x; E_t + p_x; p = 0.4*(E - rho)"
    problem = pp.Problem(pde, {"x": (0, 1)}, (0, 1), {"rho": "1 + x", "p": 2}, "periodic")
    found = definition_of(problem)
    np.testing.assert_allclose(found.initial[:, 1], 6 + found.grid.coords[0])
    with pytest.warns(RuntimeWarning, match="The equation counts"):
        pp.Problem(pde, {"x": (0, 1)}, (0, 1), {"rho": 1, "E": 1, "p": 2}, "periodic")


def residuals_by_side(boundary, pde="u_t = u_xx; v_t = v_xx"):
    """At t = 2, where u = 10, u_x = 20, v = 30 and v_x = 40."""
    found = definition_of(
        pp.Problem(pde, {"x": (0, "L")}, (0, 3), {"u": 0, "v": 0}, boundary, constants={"L": 2})
    )
    at = [torch.tensor([2.0]).double()] * 2
    return [
        sorted(
            float(x)
            for each in found.boundary.on(side)
            for x in each.residuals(
                {u: at[0] * 5 * (1 + 2 * (u.field == "v") + u.derivative[1]) for u in each.symbols},
                at,
            )
        )
        for side in found.boundary.walls
    ]


@pytest.mark.parametrize(
    "boundary",
    [
        "u(0,t) = t; v_x(0,t) = 0; u_x(L,t) = 0; dv/dx(t, 2) = 0",
        ["neumann", "u(x=0) = t"],
        ["neumann", "x=0:u:dirichlet=t"],
        {"u": {"left": "t", "right": "neumann"}, "v": "neumann"},
        {"x=0": {"u": lambda t: t, "v": ("neumann", 0)}, "x=L": "neumann"},
        {"left": lambda t, u, v_x: (u - t, v_x), "right": {"neumann": 0}},
        "left:u = t; v_x = 0; right:neumann",
    ],
)
def test_a_boundary_means_the_same_however_it_is_written(boundary):
    assert residuals_by_side(boundary) == [[8, 40], [20, 40]]


def test_a_bare_value_is_held_and_equal_ends_are_periodic():
    assert residuals_by_side(["left=100", "right:1"]) == [[-90, -70], [9, 29]]
    assert residuals_by_side("u(0,t) = u(L,t); u_x(0,t) = u_x(L,t); v(0,t) = v(L,t)") == []


def test_a_named_kind_leaves_a_flux_alone():
    assert residuals_by_side("dirichlet", "u_t = v_x; v = u_x") == [[10], [10]]


def test_values_for_the_cells_alone_are_taken_as_they_are():
    noise = np.random.default_rng(0).random(256)
    for initial in (lambda x: noise, lambda x: x / x.sum()):
        found = definition_of(pp.Problem(**HEAT | {"initial": initial}))
        np.testing.assert_allclose(found.initial, initial(found.grid.coords[0]))
        assert not found.formulas


@pytest.mark.parametrize(
    "initial", ["exp(-((r - 0.4)/w)^2)", lambda r: np.exp(-((r - 0.4) ** 2) / 1e-6)]
)
def test_a_problem_survives_a_pickle(initial):
    problem = pp.Problem(
        "u_t = u_rr", {"r": (0, 1)}, (0, 1), initial, "neumann", constants={"w": 1e-3}, weight="r"
    )
    before, after = map(definition_of, (problem, pickle.loads(pickle.dumps(problem))))  # noqa: S301
    np.testing.assert_array_equal(
        after.initial * after.grid.weight, before.initial * before.grid.weight
    )
    assert after.features.are_narrow
