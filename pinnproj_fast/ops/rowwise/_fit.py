"""Finding each row's map, with a fallback for rows that have no nearest point."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .._coefficients import affine_coefficients, safe_root
from ..kernels import Pass, Table
from ._passes import RowMap, run_pass
from ._problem import RowProblem, RowTargets, without_bounds
from ._statistics import RowStatistics, measure_rows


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
    return Fit(problem.table, row_map, sums)


def free_cell_map(sums: Tensor, centre: Tensor, targets: RowTargets) -> tuple[Tensor, Tensor]:
    """The scale and offset that give the free cells what the clipped ones leave of the targets."""
    weight, total, squares, clipped = sums.unbind()
    volume = torch.where(weight == 0, 1.0, weight)
    mean = total / volume

    def pooled(values: Tensor) -> Tensor:
        return values.reshape(-1, targets.parts).sum(1).repeat_interleave(targets.parts)

    variance, level = pooled(squares / volume - mean * mean), centre * (targets.linear is None)
    size = variance + pooled((mean + level) ** 2) * (targets.linear is None)
    affine = affine_coefficients(
        mean + level,
        torch.where(size <= 0, 1.0, variance),
        None if targets.linear is None else (targets.linear - clipped) / volume,
        None
        if targets.quadratic is None
        else targets.quadratic.repeat_interleave(targets.parts) / volume,
        lambda x: pooled(x * x),
        safe_root,
    )
    return affine.scale + 0 * size.detach(), affine(level)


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
        cost = torch.nn.functional.pad(cost, (0, 1), value=-math.inf)
        best, cell = cost.max(1)
        bests = ranks.gather(0, 0, best[None])[1][:, 0]
        is_first = (bests.argmax(0) == ranks.rank)[:, None]
        is_cell = torch.arange(field.shape[1], device=field.device) == cell[:, None]
        is_zero = (bests.amax(0) == 0)[:, None]
        shape = torch.where(is_zero, field == 0, is_first & is_cell).to(field)
    is_real = torch.arange(len(field), device=field.device) % targets.parts == 0
    replaced = rows[:, None] & ~(weight < 0)

    def fit_with(values: Tensor) -> Fit:
        changed = table._replace(field=torch.where(replaced, values, field))
        return fit_rows(problem._replace(table=changed), solve, may_fall_back=False)

    # The fallback is written without bounds. Cells exactly on a bound would leave it to rounding
    # whether they have a derivative.
    shaped, row_map, _ = fit_with(shape * is_real[:, None])
    return fit_with(run_pass(problem.backend, Pass.WRITE, without_bounds(shaped), row_map))
