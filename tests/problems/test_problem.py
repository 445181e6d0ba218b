import numpy as np
import pytest

import pinnproj_fast as pp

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
        ({"domain": {"y": (0, 1)}}, "domain"),
        ({"domain": {"x": (1, 0)}}, "low first"),
        ({"time": (0, np.inf)}, "finite"),
        ({"boundary": "perodic"}, "Did you mean 'periodic'"),
        ({"boundary": "data"}, "from_solution"),
        ({"pde": "u_tt = u_xx"}, "initial_velocity"),
        ({"pde": "u_xx = 1"}, "order 0 in time"),
        ({"initial_velocity": "0"}, "Drop"),
        ({"initial": "log(x - 0.5)"}, "not finite"),
        ({"initial": "u"}, "unknown name"),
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
