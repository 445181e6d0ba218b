"""Adding moment nodes as the solution sharpens."""

import math
from functools import partial

import torch

from ..engines import Engine
from ..grids import Array
from ..loss import Objective, interpolate, moment_error
from ..settings import MAX_TIME_NODES

# With narrow features in one dimension, each collocation point allows at most this many nodes.
_NODES_FOR_EACH_POINT = 6
_VALIDATION_TIMES = 64


def for_validation(objective: Objective) -> Objective:
    """An engine that trains on the whole grid still needs nodes to judge fresh points."""
    return objective.with_nodes(_VALIDATION_TIMES, max(objective.ansatz.grid.shape))


def refine_nodes(
    engine: Engine, objective: Objective, parameters: Array, loss: float, tolerance: float
) -> Objective:
    """The objective with moments accurate enough for a loss of this size: itself, if they are."""
    if not (engine.uses_nodes and objective.ansatz.targets and math.isfinite(loss)):
        return objective
    growth = 2.0 if engine.recompiles else 1.15
    allowed = tolerance * math.sqrt(loss) / 2  # Half for the times, and half for space.
    errors = node_errors(engine, objective, parameters)
    limits = MAX_TIME_NODES, max(objective.ansatz.grid.shape)
    # A narrow front aliases on too few nodes in space, which looks like too few times. No number
    # of nodes follows a shock, so their cost has a limit too.
    is_narrow = objective.spread.features.are_narrow
    most_points = math.inf
    if is_narrow:
        count, axes = objective.pde.points.shape
        most_points = _NODES_FOR_EACH_POINT * (axes - 1) ** 2 * count // objective.pde.sets
    for sources in [(0, 1)] if is_narrow else [(0,), (1,)]:
        while len(objective.nodes.points) < most_points:
            counts = objective.nodes.counts
            short = [k for k in sources if not errors[k] <= allowed and counts[k] < limits[k]]
            source = max(short, key=errors.__getitem__, default=None)
            if source is None or errors[source] <= _rounding(engine, objective, parameters):
                break
            counts[source] = min(limits[source], math.ceil(counts[source] * growth))
            objective = objective.with_nodes(*counts)
            errors = node_errors(engine, objective, parameters)
    return objective


def node_errors(engine: Engine, objective: Objective, parameters: Array) -> tuple[float, float]:
    """The effect on √loss of too few times, and of too few nodes in space."""
    ansatz = objective.ansatz
    nodes = objective.nodes
    times = nodes.check_times
    at_nodes = engine.moments(ansatz, nodes.times, nodes.rule, parameters)
    used = interpolate(at_nodes, nodes.interpolation(times))
    by_rule = engine.moments(ansatz, times, nodes.rule, parameters)
    true = engine.moments(ansatz, times, ansatz.grid_rule, parameters)
    error = partial(moment_error, objective, times)
    return error(used, by_rule), error(by_rule, true)


def _rounding(engine: Engine, objective: Objective, parameters: Array) -> float:
    """The moment error that rounding alone causes, which no number of nodes would remove."""
    times = objective.nodes.check_times
    rule = objective.nodes.rule
    nudged = parameters * (1 + 4 * torch.finfo(engine.dtype).eps)
    moments = (engine.moments(objective.ansatz, times, rule, x) for x in (nudged, parameters))
    return moment_error(objective, times, *moments)
