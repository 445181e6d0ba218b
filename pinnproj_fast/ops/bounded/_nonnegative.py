"""A quadratic target, alone or with a linear one, on a field that must not be negative."""

import torch
from torch import Tensor

from ..._errors import InputError
from ..kernels import TIED
from ..rowwise import (
    RowMap,
    RowProblem,
    RowSolution,
    RowStatistics,
    free_cell_map,
    has_zero_variance,
)


def solve_positive_part(problem: RowProblem, quadratic: Tensor) -> RowSolution:
    """The quadratic target alone: the positive cells are scaled, and the others are clipped."""
    zeros = problem.zeros()
    sums = problem.sums(RowMap(zeros, zeros + 1, zeros))
    row_map = RowMap(zeros, *free_cell_map(sums, zeros, problem.targets))
    _, _, squares, _ = sums
    return RowSolution(row_map, sums, needs_fallback=(squares == 0) & (quadratic > 0))


def solve_nonnegative(
    problem: RowProblem, statistics: RowStatistics, linear: Tensor, quadratic: Tensor
) -> RowSolution:
    """Both targets. It repeats the closed form, and a cell that turns negative stays clipped."""
    centre, sums = statistics.mean, statistics.sums
    done = needs_fallback = has_zero_variance(problem, statistics)
    slack = problem.targets.tolerance * quadratic
    for row in ((linear < 0) | ((linear == 0) & (quadratic > 0))).nonzero().flatten()[:1]:
        raise InputError(
            f"No field above zero has linear = {linear[row]:g} and quadratic = "
            f"{quadratic[row]:g}. Check the targets, or drop the bound."
            + problem.targets.note_on(row)
        )
    row_map = RowMap(centre, *free_cell_map(sums, centre, problem.targets))
    while not done.all():
        centre = row_map.centre + torch.where(done, 0.0, sums[1] / sums[0]).nan_to_num(0)
        before = RowMap(
            centre, row_map.scale, row_map.offset + (centre - row_map.centre) * row_map.scale
        )
        found = torch.where(done, sums, problem.sums(before, done))
        mean = found[1] / found[0]
        is_tied = found[2] / found[0] - mean * mean <= TIED * found[2] / found[0]
        is_stuck = ~done & is_tied & (quadratic - linear**2 / found[0] > slack)
        for row in is_stuck.nonzero().flatten()[:1]:
            raise InputError(
                f"With lower=0, linear = {linear[row]:.9g} and quadratic = "
                f"{quadratic[row]:.9g} need all the mass within a volume of "
                f"{linear[row] ** 2 / quadratic[row]:.6g}, but the largest value of u takes up "
                f"{found[0, row]:.6g}. No field meets them, or no single one is nearest. Lower "
                "quadratic, or drop the bound." + problem.targets.note_on(row)
            )
        # Equal cells keep their threshold, and only their height is set.
        height = linear / found[0] / (mean * before.scale + before.offset)
        solved = free_cell_map(found, centre, problem.targets)
        pairs = zip(before[1:], solved, strict=True)
        moved = (torch.where(done, a, torch.where(is_tied, a * height, b)) for a, b in pairs)
        row_map = RowMap(centre, *moved)
        done, sums = done | is_tied | ~(found[0] < sums[0]) | (found[0] == 0), found
    return RowSolution(row_map, sums, needs_fallback)
