"""The figures that the verdict and the policy read, from the error at each time."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.interpolate import BarycentricInterpolator

from ...galerkin import Region, Unsolvable
from ...grids import Array
from ...models import ErrorMap
from ...problems import Definition, Side
from ._march import CAUSES, Frames, March
from ._mesh import Mesh
from ._sizes import size_for_errors

_LOST = 1e4  # The march ends once an error is this many times its field's range.
_ACCURACY = 0.05  # The error is known to within this share of itself.
_CARRIED = 0.95  # The share of a travelling miss that the residuals are taken not to cancel.
_MARGIN = 1.1  # The solve tends to fall a little short, since its steps damp the finest ripples.
_BALANCED = 2e-3  # A smaller imbalance comes from the quadrature, and not from a hidden layer.


@dataclass(frozen=True, eq=False)
class ErrorEstimate:
    """The errors are L2 norms in the worst field, relative to how much that field varies.

    Attributes:
        total: over space and time, with a margin of a tenth.
        parts: the error that each cause would give alone. "balance" is that of a layer which is
            too thin for the points.
        side: the side whose conditions are missed most.
        place: where the balance fails most, as in "x = 0.5".
        map: None if the error could not be solved for. The figures above then assume the worst,
            and those below are not known.
        overall: the error of all fields together, relative to their size, as Error u is.
        times, history: the error over space alone, at each of these times.
        blame: the share of the squared error that each window has caused.
        at_probes: the solution less the true one at the points that were asked for, by output.
    """

    total: float
    parts: Mapping[str, float]
    side: str
    place: str
    map: ErrorMap | None = None
    overall: float | None = None
    times: Array = field(default_factory=lambda: np.zeros(0))
    history: Array = field(default_factory=lambda: np.zeros(0))
    blame: tuple[float, ...] = ()
    at_probes: Array | None = None

    def last_time_within(self, error: float) -> float | None:
        """The time up to which the error stays below this one, or None if it never is."""
        count = int(np.argmax(np.append(self.history, np.inf) > error))
        return float(self.times[count - 1]) if count > 1 else None


class _Record(NamedTuple):
    """Each array's first axis is that of the times. All but ``on_map`` hold means over space."""

    times: Array
    weights: Array
    windows: np.ndarray
    whole: Array  # The squared error of each output.
    by_cause: Array  # The same for each cause alone.
    added: Array  # The same for what the present window has added.
    carried: Array  # The same for what the earlier windows have left.
    means: Array  # The means of the true outputs, which are the outputs less their errors.
    variances: Array
    own_means: Array  # The means of the outputs as the solution has them.
    own_variances: Array
    on_map: Array


def tally(
    problem: Definition, march: March, mesh: Mesh, units: Array, probes: Array, persistence: float
) -> ErrorEstimate:
    """``persistence`` is as in ``Growth``."""
    fields = problem.fields
    marks = np.linspace(0, 1, ErrorMap.largest_shape(len(problem.spans))[1])
    places = [np.interp(marks, np.linspace(0, 1, x.size), x) for x in mesh.edges[1:]]
    map_region = march.space.at(places)
    records = []
    largest_range = 1.0
    at_probes = np.zeros((len(probes), fields.outputs))
    by_time = np.argsort(probes[:, 0])
    done = 0
    for frames in march.frames():
        records.append(_record(problem, frames, march.weights.ravel(), map_region))
        rows = by_time[done : probes[:, 0].searchsorted(frames.end, "right", by_time)]
        if rows.size:
            at_probes[rows] = _at_rows(march, frames, probes[rows])
            done += rows.size
        largest_range = max(largest_range, float(np.ptp(frames.values)))
        if not np.isfinite(worst := records[-1].whole.max()):
            raise Unsolvable
        if is_lost := len(records) > 1 and worst > (_LOST * largest_range) ** 2:
            break
    record = _Record(*map(np.concatenate, zip(*records, strict=True)))
    weights = record.weights / record.weights.sum()

    def by_field(squares: Array) -> Array:
        return squares.reshape(*squares.shape[:-1], -1, fields.parts).sum(-1)

    def norms(squares: Array) -> Array:
        return np.sqrt(by_field(np.tensordot(weights, squares, 1)))

    errors = norms(record.whole)
    variations = norms(record.variances + np.square(record.means - weights @ record.means))
    levels = norms(record.variances + np.square(record.means))
    # A field that varies at the first time is no constant, however large its error is.
    is_uniform = [np.ptp(u) == 0 for _, u in fields.each(problem.initial)]
    doubts = _ACCURACY * errors * is_uniform
    # A field that cannot be told from zero keeps its natural size, which is one in these units.
    sizes = np.array(
        [size_for_errors(*x) or 1.0 for x in zip(variations, levels, doubts, strict=True)]
    )
    balance = hidden_error(mesh)
    # The steps damp a ripple that is too fast for them. If the equations would carry it on, what
    # the conditions miss is a floor on the error.
    is_evolving = [name in problem.evolving for name in fields.names]
    misses = np.sqrt(by_field(np.stack([0 * units, record.whole[0], march.wall_squares])))
    floors = _CARRIED * persistence * misses * is_evolving
    errors = np.maximum(errors, floors.max(0))
    parts = (np.maximum(norms(record.by_cause), floors) / sizes).max(1).tolist()
    # An error that has grown large inflates the true field's variation, but not the solution's own.
    own = norms(record.own_variances + np.square(record.own_means - weights @ record.own_means))
    early_sizes = np.where(errors > sizes / 2, np.minimum(sizes, np.maximum(own, 1e-3)), sizes)
    field_units = units[:: fields.parts]
    return ErrorEstimate(
        total=max(_MARGIN * float((errors / sizes).max()) + balance, float(is_lost)),
        parts={**dict(zip(CAUSES, parts, strict=True)), "balance": balance},
        side=worst_side(problem, march.wall_misses),
        place=mesh.place,
        map=ErrorMap((record.times, *places), np.moveaxis(record.on_map, 1, -1) * units).thinned(),
        overall=float(
            np.linalg.norm(errors * field_units)
            / np.linalg.norm(np.maximum(levels, sizes) * field_units)
        ),
        times=record.times,
        history=(np.maximum(np.sqrt(by_field(record.whole)), floors.max(0)) / early_sizes).max(1),
        blame=_blame(record, np.repeat(sizes, fields.parts) ** -2.0),
        at_probes=None if is_lost else at_probes * units,
    )


def hidden_error(mesh: Mesh) -> float:
    return mesh.imbalance if mesh.imbalance > _BALANCED else 0.0


def worst_side(problem: Definition, misses: Mapping[Side, float]) -> str:
    return max(misses, key=misses.__getitem__).name(problem.axes) if misses else ""


def _record(problem: Definition, frames: Frames, weights: Array, map_region: Region) -> _Record:
    errors = frames.errors.reshape(*frames.errors.shape[:3], -1)
    on_map = map_region.evaluate(frames.coefficients, (0,) * problem.dimensions)
    # The level of a floating field is free, and so has no error.
    for output in (k for name in problem.floating for k in problem.fields.outputs_of(name)):
        levels = errors[:, :, output] @ weights
        errors[:, :, output] -= levels[..., None]
        on_map.T[..., output, :] -= levels[: len(CAUSES)].sum(0)
    by_cause = errors[: len(CAUSES)]
    whole = by_cause.sum(0)
    added = errors[-1] if len(errors) > len(CAUSES) else whole
    own = frames.values.reshape(whole.shape)
    true = own - whole
    means = true @ weights
    own_means = own @ weights
    return _Record(
        times=frames.times,
        weights=frames.weights,
        windows=np.full(frames.times.size, frames.window),
        whole=np.square(whole) @ weights,
        by_cause=np.square(by_cause.swapaxes(0, 1)) @ weights,
        added=np.square(added) @ weights,
        carried=np.square(whole - added) @ weights,
        means=means,
        variances=np.square(true - means[..., None]) @ weights,
        own_means=own_means,
        own_variances=np.square(own - own_means[..., None]) @ weights,
        on_map=on_map,
    )


def _at_rows(march: March, frames: Frames, rows: Array) -> Array:
    """The error at rows of (t, x, …) within one step, by a polynomial through its stages."""
    in_time = BarycentricInterpolator(frames.times, np.eye(frames.times.size), rng=0)(rows[:, 0])
    coefficients = frames.coefficients.reshape(-1, math.prod(march.space.shape))
    by_stage = march.space.at_rows(rows[:, 1:]) @ coefficients.T
    return np.einsum("rs,rso->ro", in_time, by_stage.reshape(*in_time.shape, -1))


def _blame(record: _Record, factors: Array) -> tuple[float, ...]:
    """What a window adds at its end is taken to grow as the whole error does from there on."""
    whole, added, carried = (x @ factors for x in (record.whole, record.added, record.carried))
    shares = np.zeros(record.windows[-1] + 1)
    later = 0.0  # The integral of the squared error that one unit at the window's end leads to.
    for window in reversed(range(shares.size)):
        rows = np.flatnonzero(record.windows == window)
        shares[window] = record.weights[rows] @ added[rows] + added[rows[-1]] * later
        later = record.weights[rows] @ carried[rows] + carried[rows[-1]] * later
        later /= whole[rows[0] - 1] or np.inf
    return tuple(np.nan_to_num(shares / shares.sum(), nan=1 / shares.size).tolist())
