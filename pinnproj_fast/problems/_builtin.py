"""The paper's five problems, each with a reference solution from a finite-difference solver."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from .._errors import importing_for, require_choice, require_count
from .._host import on_host
from ..grids import Array, Solution, cell_centres
from ._problem import Problem

_SPAN = (0.0, 2.0)
_TIMES: Array = np.arange(100, dtype=np.float64) / 100


@dataclass(frozen=True)
class _Recipe:
    pde: str
    pulse_width: float  # The initial condition is exp(−|x − 1|² / width²).
    solve: Callable[[Array, float, slice], Array]  # From the initial nodes and their spacing.
    refinement: int
    dimensions: int = 1
    cells: int = 256
    initial_velocity: str | None = None


# The solvers are imported on use: Numba takes a second to load.
def _advect(initial: Array, spacing: float, keep: slice) -> Array:
    from ..solvers import advect

    return advect(initial, 0.25, spacing, _TIMES, keep=keep)


def _wave(initial: Array, spacing: float, keep: slice) -> Array:
    from ..solvers import wave

    return wave(initial, 0.25, spacing, _TIMES, keep=keep)


def _kdv(initial: Array, spacing: float, keep: slice) -> Array:
    from ..solvers import kdv

    # The walls shed short, fast waves, which need shorter steps than stability does.
    return kdv(initial, 1.0, 0.0025, spacing, _TIMES, courant=0.125, keep=keep)


def _react(initial: Array, spacing: float, keep: slice) -> Array:
    from ..solvers import reaction_diffusion

    return reaction_diffusion(
        initial, 0.1, 0.5, spacing, _TIMES, longest_step=spacing / 4, keep=keep
    )


RECIPES = {
    "advection1d": _Recipe("u_t + 0.25*u_x", 0.25, _advect, refinement=2),
    "advection2d": _Recipe(
        "u_t + 0.25*u_x + 0.25*u_y", 1.0, _advect, refinement=6, dimensions=2, cells=32
    ),
    "wave": _Recipe("u_tt = 0.25**2 * u_xx", 1.0, _wave, refinement=4, initial_velocity="0"),
    "kdv": _Recipe("u_t + u*u_x + 0.0025*u_xxx", 1.0, _kdv, refinement=2),
    "reaction-diffusion": _Recipe("u_t = 0.1*u_xx + 0.5*u", 0.5, _react, refinement=4),
}
MAX_REFINEMENT = 32


def check_request(name: str, refinement: int | None) -> int:
    """The refinement to use, once the name and the given refinement are found valid."""
    require_choice("problem", name, RECIPES)
    if refinement is None:
        return RECIPES[name].refinement
    return require_count("refinement", refinement, 1, MAX_REFINEMENT)


@lru_cache(maxsize=8)
def solve_frames(name: str, refinement: int) -> Array:
    recipe = RECIPES[name]
    # An even number of intervals a cell puts nodes both on the walls and at the cell centres.
    nodes, spacing = np.linspace(*_SPAN, 2 * refinement * recipe.cells + 1, retstep=True)
    pulse = np.exp(-(((nodes - 1) / recipe.pulse_width) ** 2))
    initial = pulse if recipe.dimensions == 1 else np.outer(pulse, pulse)
    with importing_for("A built-in problem"):
        return recipe.solve(initial, float(spacing), slice(refinement, None, 2 * refinement))


def generate(name: str, refinement: int | None = None) -> Solution:
    frames = solve_frames(name, check_request(name, refinement))
    return Solution(_TIMES, [cell_centres(_SPAN, cells) for cells in frames.shape[1:]], frames)


@on_host
def problem(name: str, *, refinement: int | None = None) -> Problem:
    """One of ``advection1d``, ``advection2d``, ``wave``, ``kdv`` and ``reaction-diffusion``.

    The solver of the reference solution puts 2 × ``refinement`` intervals in each cell.
    """
    solution = generate(name, refinement)
    recipe = RECIPES[name]
    return Problem.from_solution(
        solution, recipe.pde, "data", initial_velocity=recipe.initial_velocity, name=name
    )
