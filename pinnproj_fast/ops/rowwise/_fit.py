"""Finding each row's map, with a fallback for rows that have no nearest point."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._cells import check_scalable, check_volume
from .._coefficients import affine_coefficients, target_root
from ..kernels import Pass, Table
from ._passes import RowMap, run_pass
from ._problem import RowProblem, RowTargets, without_bounds
from ._statistics import RowStatistics, has_zero_variance, is_mostly_mean, measure_rows


class RowSolution(NamedTuple):
    row_map: RowMap
    sums: Tensor  # Those of ``Pass.SUMS`` under that map, over all ranks.
    needs_fallback: Tensor | None = None  # Rows of zero variance, which no map can serve.


class Fit(NamedTuple):
    table: Table  # With the fallback in place of such rows.
    row_map: RowMap
    sums: Tensor


Solver = Callable[[RowProblem, RowStatistics], RowSolution]


def fit_rows(problem: RowProblem, solve: Solver, may_fall_back: bool = True) -> Fit:
    statistics = measure_rows(problem)
    row_map, sums, needs_fallback = solve(problem, statistics)
    if may_fall_back and needs_fallback is not None and needs_fallback.any():
        return _fit_fallback(problem, solve, statistics, needs_fallback)
    return _sparing_empty_rows(Fit(problem.table, row_map, sums), statistics.sums[0])


def _sparing_empty_rows(fit: Fit, volume: Tensor) -> Fit:
    """A row without volume gets the map that changes nothing."""
    is_empty = volume == 0
    if not is_empty.any():
        return fit
    identity = volume.new_tensor([[0], [1], [0]])
    row_map = RowMap(*torch.where(is_empty, identity, torch.stack(fit.row_map)))
    return Fit(fit.table, row_map, torch.where(is_empty, 0.0, fit.sums))


def fit_linear(problem: RowProblem) -> Fit:
    """The linear target alone, without bounds or ranks, needs only the plain sums."""
    zeros, targets = problem.zeros(), problem.targets
    assert targets.linear is not None
    sums, linear = problem.sums(RowMap(zeros, zeros, zeros)), targets.by_row(targets.linear)
    if problem.table.field.dtype == torch.float64 and is_mostly_mean(*sums[:3]).any():
        return fit_rows(problem, solve_unbounded)
    check_volume(targets.by_row(sums[0])[..., 0], *linear.unbind(-1))
    if targets.scales:
        check_scalable(targets.by_row(sums[1])[..., 0], linear[..., 0])
    row_map = RowMap(zeros, *free_cell_map(sums, zeros, targets))
    return _sparing_empty_rows(Fit(problem.table, row_map, sums), sums[0])


def solve_unbounded(problem: RowProblem, statistics: RowStatistics) -> RowSolution:
    centre, sums, targets = statistics.mean, statistics.sums, problem.targets
    if targets.scales and targets.linear is not None:  # About zero, so that zeros stay zero.
        volume, rest, squares, clipped = sums
        total = rest + centre * volume
        check_scalable(targets.by_row(total)[..., 0], targets.by_row(targets.linear)[..., 0])
        centre, sums = (
            problem.zeros(),
            torch.stack([volume, total, squares + centre * (rest + total), clipped]),
        )
    row_map = RowMap(centre, *free_cell_map(sums, centre, targets))
    return RowSolution(row_map, sums, has_zero_variance(problem, statistics))


def free_cell_map(sums: Tensor, centre: Tensor, targets: RowTargets) -> tuple[Tensor, Tensor]:
    """The scale and offset that give the free cells what the clipped ones leave of the targets."""
    weight, total, squares, clipped = sums.unbind()
    if targets.scales and targets.linear is not None:
        rest = targets.linear - clipped
        factor = torch.where(total == 0, 1.0, rest / torch.where(total == 0, 1.0, total))
        return factor + 0 * (total + rest).detach(), 0 * total
    volume = torch.where(weight == 0, 1.0, weight)
    mean = total / volume
    if targets.quadratic is None and targets.linear is not None:
        return 1 + 0 * mean.detach(), (targets.linear - clipped) / volume - mean

    def pooled(values: Tensor) -> Tensor:
        return values.reshape(-1, targets.parts).sum(1).repeat_interleave(targets.parts)

    variance, level = pooled(squares / volume - mean * mean), centre * (targets.linear is None)
    size = variance + pooled((mean + level) ** 2) * (targets.linear is None)
    square = (
        None
        if targets.quadratic is None
        else targets.quadratic.repeat_interleave(targets.parts) / volume
    )
    affine = affine_coefficients(
        mean + level,
        torch.where(size <= 0, 1.0, variance),
        None if targets.linear is None else (targets.linear - clipped) / volume,
        square,
        lambda x: pooled(x * x),
        target_root(square),
    )
    return affine.scale + 0 * size.detach(), affine.apply(level)


def _fit_fallback(
    problem: RowProblem, solve: Solver, statistics: RowStatistics, rows: Tensor
) -> Fit:
    """Replaces these rows by a ramp or a constant, projected so that it has its final size."""
    table, targets, ranks = problem.table, problem.targets, problem.ranks
    field, weight = table.field, table.weight
    shape = torch.ones_like(field[:1])
    if targets.linear is not None:
        first = int(statistics.cell_counts[: ranks.rank].sum())
        shape = torch.arange(first, first + field.shape[1]).to(field)[None]
    elif problem.is_bounded:
        # With no positive cell, all goes to those that are cheapest to raise.
        cost = torch.where(weight > 0, field * weight.sqrt(), -math.inf)
        best, cell = table.maxima(cost), torch.arange(field.shape[1], device=field.device).double()
        earliest = -table.maxima(torch.where(cost == table.spread(best), -cell, -math.inf))
        bests = ranks.gather(0, 0, best[None])[1][:, 0]
        is_first = table.spread(bests.argmax(0) == ranks.rank)
        is_cell, is_zero = cell == table.spread(earliest), table.spread(bests.amax(0) == 0)
        shape = torch.where(is_zero, field == 0, is_first & is_cell).to(field)
    is_real = torch.arange(len(field), device=field.device) % targets.parts == 0
    replaced = table.spread(rows) & table.counted()

    def fit_with(values: Tensor) -> Fit:
        changed = table._replace(field=torch.where(replaced, values, field))
        return fit_rows(problem._replace(table=changed), solve, may_fall_back=False)

    # The fallback is written without bounds. Cells exactly on a bound would leave it to rounding
    # whether they have a derivative.
    shaped, row_map, _ = fit_with(shape * is_real[:, None])
    return fit_with(run_pass(problem.backend, Pass.WRITE, without_bounds(shaped), row_map))
