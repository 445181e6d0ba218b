"""Each row's mean and variance over all ranks, before any cell is clipped."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._errors import InputError
from .._cells import check_totals
from .._coefficients import ROUNDED_AWAY, ZERO_VARIANCE
from ..kernels import Pass, Table
from ._passes import RowMap, run_pass
from ._problem import RowProblem, without_bounds

_SAMPLE_CELLS = 256
# Sums about zero serve while the squared mean is below this many variances.
_HARMLESS = {torch.float32: 1e4, torch.float64: 4.0}


class RowStatistics(NamedTuple):
    mean: Tensor
    sums: Tensor  # Those of ``Pass.SUMS``, about the mean.
    cell_counts: Tensor  # One for each rank.


def is_mostly_mean(volume: Any, total: Any, squares: Any) -> Any:
    """Which rows' means are over 100 times their spread, so that sums about zero lose digits."""
    return total * total > (1 - 1e-4) * volume * squares


def measure_rows(problem: RowProblem) -> RowStatistics:
    """One pass over the field and one collective. It also checks the targets."""
    table, targets, zeros = problem.table, problem.targets, problem.zeros()
    guess, (weight, total, squares, _) = _sums_near_mean(problem)
    gap = torch.where(weight == 0, 0.0, total / weight)
    linear = zeros if targets.linear is None else targets.linear
    quadratic = (
        zeros if targets.quadratic is None else targets.quadratic.repeat_interleave(targets.parts)
    )
    counted = zeros + 2  # Only one cell cannot meet both targets, and it would have no variance.
    has_both = targets.linear is not None and targets.quadratic is not None
    if has_both and not (squares - total * gap > 1e-12 * squares).all():
        counted = problem.local_totals(table.weight > 0)
    own = torch.stack([weight, guess, gap, squares - total * gap, counted, linear, quadratic])
    signature = sum(
        2**k for k, x in enumerate((targets.linear, targets.quadratic)) if x is not None
    )
    signature += 4 * problem.is_bounded + 8 * targets.parts + 32 * targets.scales
    cell_counts, found = problem.ranks.gather(signature, table.field.shape[1], own)
    measured, wanted = found.split([5, 2], dim=1)
    if not wanted.isclose(wanted[:1], targets.tolerance, 0, equal_nan=True).all():
        raise InputError("The ranks have different targets. Give each those of the whole field.")

    weights, guesses, gaps, squares, counted = measured.unbind(1)
    volume = weights.sum(0)
    _check(problem, volume, counted.sum(0) == 1, *wanted[0])
    first = guesses.gather(0, weights.argmax(0, keepdim=True))[0]
    centre = first + (weights * (guesses - first + gaps)).sum(0) / volume
    gaps = guesses - centre + gaps
    squares = (squares.clamp(min=0) + weights * gaps * gaps).sum(0)
    sums = torch.stack([volume, (weights * gaps).sum(0), squares, zeros])
    return RowStatistics(centre, sums, cell_counts)


def _sums_near_mean(problem: RowProblem) -> tuple[Tensor, Tensor]:
    """A guess of each row's mean, and this rank's sums about it, which do not cancel."""
    table, zeros = without_bounds(problem.table), problem.zeros()

    def about(centre: Tensor, table: Table) -> Tensor:
        return run_pass(problem.backend, Pass.SUMS, table, RowMap(centre, zeros, zeros))

    if table.segments is None:
        first = (x[:, :_SAMPLE_CELLS].contiguous() for x in table.tensors())
        weight, total, *_ = about(zeros, table.with_tensors(*first))
    else:  # The first cells would miss most segments.
        weight, total, squares, _ = sums = about(zeros, table)
        level = total * total / weight
        cancels = level > _HARMLESS[table.field.dtype] * (squares - level)
        if not cancels.any():
            return zeros, sums
    guess = (total / weight).nan_to_num(0, 0, 0)
    return guess, about(guess, table)


def has_zero_variance(problem: RowProblem, statistics: RowStatistics) -> Tensor:
    """Which rows have no variance to scale, though their targets ask for some."""
    (linear, quadratic, parts, *_), (centre, sums, _) = problem.targets, statistics
    if quadratic is None:
        return problem.zeros() > 0
    volume = sums[0, ::parts]
    variance, square = (x.reshape(-1, parts).sum(1) for x in (sums[2] / sums[0], centre**2))
    least = 0 if linear is None else (linear**2).reshape(-1, parts).sum(1) / volume
    is_constant = variance + square == 0 if linear is None else variance <= ZERO_VARIANCE * square
    needs_variance = (quadratic > 0) & (quadratic - least >= ROUNDED_AWAY * quadratic)
    return (is_constant & square.isfinite() & needs_variance).repeat_interleave(parts)


def _check(
    problem: RowProblem, volume: Tensor, is_single: Tensor, linear: Tensor, quadratic: Tensor
) -> None:
    targets = problem.targets
    volume, is_single, quadratic = (
        targets.by_row(x)[..., 0] for x in (volume, is_single, quadratic)
    )
    check_totals(
        volume,
        lambda: is_single,
        None if targets.linear is None else targets.by_row(linear).norm(dim=-1),
        None if targets.quadratic is None else quadratic,
        targets.tolerance,
    )
