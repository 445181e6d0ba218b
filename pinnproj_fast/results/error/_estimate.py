"""A solution's error, found by solving the linear equations that it obeys.

Where those cannot be solved, the estimate assumes the worst: that all misses push the same way, and
grow at the fastest rate that any point has.
"""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import reduce

import numpy as np

from ...conservation import Sampler
from ...galerkin import Unsolvable
from ...grids import Array
from ...models import Network
from ...problems import Definition, Scales
from ._growth import growth_of
from ._linearised import ErrorEquations, Samples, rate_of
from ._march import March
from ._mesh import Mesh, MeshMaker, spread_points
from ._misses import Misses
from ._sizes import size_for_errors
from ._tally import ErrorEstimate, hidden_error, tally, worst_side

_COARSE_POINTS = 2000  # About so many samples tell the sizes of the terms, and the fastest growth.
_UNIT_NETWORK = 500  # Training a network of this many parameters counts as one unit of effort.
_FAINT = 1e-3  # Without a solve, a field that is below this share of its natural size is zero.


def estimate_error(
    problem: Definition,
    sample: Sampler,
    networks: Sequence[Network] = (),
    probes: Array | None = None,
) -> ErrorEstimate:
    """``networks`` are those of the solution's windows. Their sizes limit the solve's cost.

    ``probes`` are rows of (t, x, …) at which the error is wanted too.
    """
    spreads = Scales(replace(problem, sizes_by_values=True), "always").spreads
    starts = [problem.time[0], *(network.spans[0][0] for network in networks[1:])]
    probes = np.zeros((0, len(problem.spans))) if probes is None else probes
    effort = sum((network.size / _UNIT_NETWORK) ** 2 for network in networks)
    with np.errstate(all="ignore"):
        maker = MeshMaker(problem, sample, starts, spreads, effort)
        mesh = maker.make()
        most = round(_COARSE_POINTS ** (1 / len(problem.spans)))
        coords, shares = zip(*(spread_points(x, most) for x in mesh.edges), strict=True)
        weights = reduce(np.multiply.outer, shares)
        coarse = Samples.take(problem, sample, problem.equation.symbols, coords)
        step, *widths = (float(np.median(np.diff(x))) for x in mesh.edges)
        equations = ErrorEquations(problem, coarse, spreads)
        misses = Misses(problem, sample, equations)
        growth = growth_of(problem, equations.inside(coarse), weights, [2 / x for x in widths])
        if finer := maker.for_growth(mesh, growth.fastest):
            equations.stabilise(coarse, step, widths)
            with suppress(Unsolvable):
                march = March(problem, misses, finer, starts)
                return tally(problem, march, finer, equations.units, probes, growth.persistence)
        return _worst_case(problem, misses, mesh, starts, coords, weights, growth.fastest)


def _worst_case(
    problem: Definition,
    misses: Misses,
    mesh: Mesh,
    starts: Sequence[float],
    coords: Sequence[Array],
    weights: Array,
    growth: float,
) -> ErrorEstimate:
    times, *points = coords
    duration = problem.time[1] - problem.time[0]

    def rms(values: np.ndarray | float) -> float:
        return math.sqrt((np.square(values) * weights).sum())

    def size_of(state: Array) -> float:
        return max(map(rms, np.abs(state[0]) + duration * np.abs(state[1])))

    values, rows = misses.inside(times, points)
    residuals = []
    for output, row in enumerate(rows):
        # Only the term of the highest order in time takes the residual up, as if nothing damped it.
        keys = [key for key in row.slopes if key[0] == output] or [*row.slopes]
        key = max(keys, key=lambda key: (key[1][0], -sum(key[1])), default=None)
        slope = rms(row.slopes[key]) * rate_of(problem, key) / 2 ** key[1][0] if key else 0.0
        residuals.append(rms(row.constant) / slope if slope else math.inf)
    walls = {
        side: sum(
            math.sqrt(np.square(row.constant).mean()) for row in misses.on(side, times, points)
        )
        for side in problem.boundary.walls
    }
    causes = {
        "residual": max(residuals) + sum(size_of(misses.at_join(t, points)) for t in starts[1:]),
        "initial": size_of(misses.at_start(points)),
        "boundary": sum(walls.values()),
    }
    outputs = values.swapaxes(0, 1)
    sizes = [size_for_errors(rms(u - (u * weights).sum()), rms(u), _FAINT) or 1.0 for u in outputs]
    factor = np.exp(growth * duration) / min(sizes)
    parts = {cause: float(x and x * factor) for cause, x in causes.items()} | {
        "balance": hidden_error(mesh)
    }
    return ErrorEstimate(sum(parts.values()), parts, worst_side(problem, walls), mesh.place)
