"""The problems on which the preset accurate is judged."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from public_files import public_file

import pinnproj_fast as pp


class Case(NamedTuple):
    conserve: str
    evaluations: int = 0
    goal: float = 0.0
    pde: str | None = None  # None for a built-in problem.
    boundary: str = "periodic"
    exact: Callable | None = None  # None for a published file.
    initial: str = "2*sech(x)**2"
    x: tuple[float, float] = (-10, 10)
    time: float = 0.5
    data_points: int | None = None


SOLITON = Case(
    "both", 6000, 1e-4, "u_t + 6*u*u_x + u_xxx", exact=lambda t, x: 2 / np.cosh(x - 4 * t) ** 2
)
CASES = {
    "advection1d": Case("both", 4000, 1e-6),
    "reaction-diffusion": Case("both", 6000, 2e-5),
    "burgers_shock.mat": Case("linear", 8000, 5e-6, "u_t + u*u_x = 0.01/pi*u_xx", "dirichlet"),
    "KdV.mat": Case("both", 10_000, 1e-4, "u_t + u*u_x + 0.0025*u_xxx"),
    # This one misses its goal. Its initial value has a kink where the periodic ends meet, and the
    # network smooths away the ripples that the kink sheds.
    "NLS.mat": Case("quadratic", 10_000, 2e-4, "1j*u_t + 0.5*u_xx + abs(u)**2*u"),
    "soliton": SOLITON,
}
_WAVE = Case(
    "both",
    pde="u_t + u_x",
    initial="exp(sin(x))",
    exact=lambda t, x: np.exp(np.sin(x - t)),
    x=(0, 2 * np.pi),
    time=1,
)
# The projected Error u that 1,500 evaluations must reach. Ten periods are beyond one network.
SHORT_RUN_ERRORS = {
    "advection1d": 1e-5,
    "reaction-diffusion": 1e-4,
    "burgers_shock.mat": 3e-4,
    "KdV.mat": 1e-2,
    "NLS.mat": 3e-3,
    "soliton": 5e-6,
    "soliton, 24 initial values": 5e-6,
    "advection, 6 initial values": 2e-2,
    "advection, 3 periods": 5e-3,
}
HARDER = {
    "soliton, 24 initial values": SOLITON._replace(data_points=24),
    "advection, 6 initial values": _WAVE._replace(data_points=6),
    "advection, 3 periods": _WAVE._replace(time=6 * np.pi),
    "advection, 10 periods": _WAVE._replace(time=20 * np.pi),
}


def problem_of(name):
    case = (CASES | HARDER)[name]
    if case.pde is None:
        return pp.problem(name)
    if case.exact is None:
        solution = pp.load_solution(public_file(f"raissi/{name}"))
        return pp.Problem.from_solution(solution, case.pde, case.boundary)
    return pp.Problem(case.pde, {"x": case.x}, (0, case.time), case.initial, case.boundary)


def error_of(name, result):
    case = (CASES | HARDER)[name]
    if case.exact is None:
        return result.metrics["error_u"]
    t, x = np.linspace(0, case.time, 100)[:, None], np.linspace(*case.x, 256)
    exact = case.exact(t, x)
    return np.linalg.norm(result.model(t, x).detach().numpy() - exact) / np.linalg.norm(exact)
