"""The closed form and the integrals, from sums that the ranks add up."""

import torch
from torch import Tensor

from .._arguments import ProjectionCall
from ..rowwise import (
    Reduction,
    RowMap,
    RowProblem,
    RowSolution,
    RowStatistics,
    apply_fit,
    as_row_problem,
    fit_rows,
    free_cell_map,
    has_zero_variance,
)


def project_sharded(call: ProjectionCall, backend: str, ranks: Reduction) -> Tensor:
    problem = as_row_problem(call, backend, ranks)
    return apply_fit(problem, fit_rows(problem.detached(), _solve), call)


def _solve(problem: RowProblem, statistics: RowStatistics) -> RowSolution:
    mean, sums = statistics.mean, statistics.sums
    row_map = RowMap(mean, *free_cell_map(sums, mean, problem.targets))
    return RowSolution(row_map, sums, has_zero_variance(problem, statistics))


def sum_integrals(linear: Tensor, quadratic: Tensor, ranks: Reduction) -> tuple[Tensor, Tensor]:
    parts = torch.view_as_real(linear) if linear.is_complex() else linear[..., None]
    own = torch.stack([parts, quadratic[..., None].expand(parts.shape)])
    # A negative signature differs from that of any projection.
    _, found = ranks.gather(-parts.shape[-1], 0, own.detach().flatten(1))
    parts, squares = ranks.differentiable_sum(own, found.sum(0).reshape(own.shape))
    total = torch.complex(*parts.unbind(-1)) if linear.is_complex() else parts[..., 0]
    return total, squares[..., 0]
