"""What a run measures of its own solution: its error, and what makes it hard."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
import torch

from ..engines import Engine
from ..equations import Symbol, as_tensor
from ..grids import Array, cell_centres
from ..loss import Objective, ValidationPoints
from ..problems import Definition
from .policy import Traits

# The places on each axis at which fields are sampled, by the number of axes.
_COARSE = {1: 48, 2: 10, 3: 6}
_FINE = {1: 512, 2: 48, 3: 16}
_LEAST_SIZE = 0.05  # A field that hardly varies is given this share of its natural spread as size.
_AMPLIFICATIONS = 0.01, 100.0  # A measured amplification is clipped to this range.
_FAINT = 1e-5  # No harmonics are chosen for modes below this share of a field's size.


def pde_loss(engine: Engine, objective: Objective, parameters: Array) -> float:
    """The PDE's term of the loss."""
    return float(engine.pointwise_loss(objective, objective.pde, parameters).mean())


def validate(
    engine: Engine, objective: Objective, parameters: Array, seed: tuple[int, ...]
) -> tuple[ValidationPoints, Array]:
    """Fresh points, and the squared residual at each."""
    fresh = ValidationPoints.draw(objective, seed)
    squares = engine.pointwise_loss(objective, objective.pde_at(fresh.points), parameters)
    return fresh, squares.numpy()


def amplification(
    engine: Engine, objective: Objective, sizes: Mapping[str, float], before: Array, after: Array
) -> float | None:
    """The relative error for each unit of √loss, or None if these parameters cannot tell.

    Two stages of one training differ by errors of the kind that the network makes. So the change in
    the fields, over the change in the residuals, allows for whatever damps or magnifies those.
    """
    # The gauge's residuals move with the network's own scale, which the fields do not show.
    residuals = engine.residuals_of(objective)
    batch = objective.batch(0, without=["gauge"])
    change = float((residuals.values(batch, after) - residuals.values(batch, before)).norm())
    if not 0 < change < math.inf:
        return None
    old, new = (_frames(engine, objective, x, 7, _COARSE) for x in (before, after))
    sizes = _sizes(objective, new, sizes)
    moved = math.sqrt(np.mean([_mean_square(new[f] - old[f]) / sizes[f] ** 2 for f in new]))
    if not math.isfinite(moved):
        return None
    # The error that stays between two stages is smoother than the change, and is damped less.
    return float(np.clip(max(moved / change, (moved / change) ** 0.8), *_AMPLIFICATIONS))


def traits_of(
    engine: Engine,
    objective: Objective,
    sizes: Mapping[str, float],
    parameters: Array,
    error: float,
    squared_residuals: Array,
) -> Traits:
    frames = {
        f: np.nan_to_num(u) for f, u in _frames(engine, objective, parameters, 13, _FINE).items()
    }
    sizes = _sizes(objective, frames, sizes)
    ansatz = objective.ansatz
    scaled = np.stack([u / sizes[field] for field, u in frames.items()], axis=-1)
    path = sum(math.sqrt(_mean_square(step)) for step in np.diff(scaled, axis=0))
    slopes = np.array([np.gradient(scaled, axis=k) for k in range(1, scaled.ndim - 1)])
    slopes = (np.abs(slopes) ** 2).sum((0, -1)).reshape(len(scaled), -1)
    return Traits(
        sizes=sizes,
        spreads={f: float(np.abs(u - ansatz.scales.levels[f]).max()) for f, u in frames.items()},
        winding=path - math.sqrt(_mean_square(scaled[-1] - scaled[0])),
        thinness=_participation(slopes),
        modes=_count_modes(scaled[-1], ansatz.network.periodic[1:], max(_FAINT, error)),
        residual_extent=_participation(squared_residuals[None]),
    )


def initial_modes(problem: Definition) -> int:
    """How many Fourier modes the initial values need on a periodic axis."""
    frames = [u / (np.std(u) or 1.0) for _, u in problem.fields.each(problem.initial)]
    return _count_modes(np.stack(frames, axis=-1), problem.boundary.periodic[1:], _FAINT)


def _count_modes(frame: np.ndarray, periodic: Sequence[bool], least: float) -> int:
    """How many Fourier modes leave a remainder under ``least``. The last axis is over fields."""
    counts = [0]
    for axis in np.flatnonzero(periodic).tolist():
        length = frame.shape[axis]
        spectrum = np.abs(np.fft.fft(frame, axis=axis) / length) ** 2
        power = np.moveaxis(spectrum, axis, 0).reshape(length, -1).mean(1)
        by_mode = np.bincount(np.minimum(np.arange(length), length - np.arange(length)), power)
        counts.append(int((np.cumsum(by_mode[:0:-1]) > least**2).sum()))
    return max(counts)


def _frames(
    engine: Engine, objective: Objective, parameters: Array, times: int, places: Mapping[int, int]
) -> dict[str, np.ndarray]:
    """Each field on a mesh that is even in the stretched time, and in space."""
    ansatz = objective.ansatz
    in_time, *in_space = objective.spread.features.stretches
    coords = [in_time.from_unit(np.linspace(0, 1, times))]
    coords += [cell_centres(x.span, places[len(in_space)]) for x in in_space]
    wanted = [Symbol(field, (0,) * len(coords)) for field in ansatz.fields.names]
    values = engine.symbols(ansatz, parameters, wanted, coords)
    shape = [x.size for x in coords]
    like = torch.zeros(()).double().expand(math.prod(shape))
    return {u.field: as_tensor(values[u], like).numpy().reshape(shape) for u in wanted}


def _sizes(
    objective: Objective, frames: Mapping[str, np.ndarray], earlier: Mapping[str, float]
) -> dict[str, float]:
    spreads = objective.ansatz.scales.spreads
    return {
        field: max(float(np.std(u)), earlier.get(field, 0.0), _LEAST_SIZE * spreads[field])
        for field, u in frames.items()
    }


def _participation(squares: Array) -> float:
    """The share of each row that holds its values: f if they are even on a share f, else zero."""
    finite = np.nan_to_num(squares, nan=0, posinf=0)
    scaled = finite / (finite.max() or 1.0) + 1e-30
    return float((scaled.mean(1) ** 2).sum() / (scaled**2).mean(1).sum())


def _mean_square(values: np.ndarray) -> float:
    return float(np.mean(np.abs(values) ** 2))
