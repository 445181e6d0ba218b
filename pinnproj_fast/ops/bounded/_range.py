"""The integrals that a field within its bounds can have."""

import torch
from torch import Tensor

from ..._errors import InputError
from ..rowwise import RowProblem


def integrals_of(problem: RowProblem, *fields: Tensor) -> Tensor:
    """Each row's integral of each of these fields over all ranks. The fields may broadcast."""
    weight = problem.table.weight
    own = [problem.local_totals(torch.where(weight > 0, weight * x, 0.0)) for x in fields]
    return problem.ranks.sum(torch.stack(own))


def attainable_range(problem: RowProblem, linear: Tensor) -> tuple[Tensor, Tensor]:
    """The least and the greatest integral within the bounds. A target outside them raises."""
    least, most = integrals_of(problem, problem.table.lower, problem.table.upper)
    slack = problem.targets.tolerance * linear.abs()
    for row in ((linear < least - slack) | (linear > most + slack)).nonzero().flatten()[:1]:
        raise InputError(
            f"No field within the bounds has the integral {linear[row]:.9g}: they allow "
            f"{least[row]:.9g} to {most[row]:.9g}. Check the target, the bounds and the weight."
            + problem.targets.note_on(row)
        )
    return least, most
