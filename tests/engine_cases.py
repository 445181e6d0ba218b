"""Small problems that use every kind of term, for comparing the engines."""

from functools import cache

import torch
from posed import Posed

import pinnproj_fast as pp

SMALL = {"collocation_points": 50, "data_points": 20, "hidden_layers": 2, "width": 10}
REFINED = {"dtype": "float64", "time_nodes": 64, "space_nodes": 256}
OWN = {
    "3d": {
        "pde": "u_t + u*u_x + y*u_y - u_z = 0.1*(u_xx + u_yy + u_zz)",
        "domain": {"x": (0, 1), "y": (-1, 2), "z": (100, 104)},
        "boundary": "neumann",
    },
    "mixed": {
        "pde": "u_tt + 0.1*u_xxt + u_xy*sin(u) + u_xxyy - 2*u_yyyy + u_t + exp(t)*u",
        "domain": {"x": (0, 3), "y": (1, 5)},
        "boundary": "periodic",
        "initial_velocity": "x",
    },
    "complex": {
        "pde": "1j*u_t + 0.5*(u_xx + u_yy) + abs(u)^2*u = exp(1j*x)*conj(u)",
        "domain": {"x": (0, 3), "y": (1, 5)},
        "boundary": {"x": "periodic", "y-": "dirichlet=1j*t", "y+": "u_y + 2*u = x"},
        "initial": "exp(1j*x) + y",
    },
    "system": {
        "pde": "h_t + q_x + h_y; q_t + (q*u + h^2)_x; u_tt = u_xx*h",
        "domain": {"x": (1000, 5000), "y": (1, 5)},
        "boundary": "neumann=0.1",
        "initial": {"h": "300 + y", "q": "sin(x/900)", "u": "y^2"},
        "initial_velocity": "y",
    },
    "language": {
        "pde": "(u + asinh(u))_t + where(u > 0.1, sqrt(u), erf(p)) * u_x + max(u_y, 0) * sign(u); "
        "p + atan2(u, 2 + p^2) + erfc(u) = asin(tanh(u)/2) * acos(tanh(p)/2) + atan(u_xx) "
        "+ acosh(2 + u^2) * atanh(sin(p)/2) * (x < 1.3)",
        "domain": {"x": (0, 3), "y": (1, 5)},
        "boundary": "neumann",
        "weight": "1 + x*y",
    },
    "function": {
        "pde": lambda x, u, u_t, u_y: 1j * x * u_t + torch.sin(u) * u_y.conj() - abs(u),
        "domain": {"x": (1, 3), "y": (1, 5)},
        "boundary": "dirichlet",
    },
}


@cache
def problem_named(name):
    if name in OWN:
        return pp.Problem(**{"initial": "sin(x) + y"} | OWN[name], time=(1, 2), cells=5)
    return pp.problem(name)


def refined(name):
    """These equations conserve nothing, so the moments of their networks are rough in time."""
    return REFINED | ({"time_nodes": 256} if name in ("complex", "function", "language") else {})


def build(engine, name, method="proj", conserve="both", **changes):
    return Posed.of(problem_named(name), engine, method, conserve, **SMALL | changes)
