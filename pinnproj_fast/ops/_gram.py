"""One small symmetric system for each row, in operations that every tracer and exporter knows."""

import torch
from torch import Tensor

from .kernels import search_rules


def diagonal_of(gram: Tensor) -> Tensor:
    return torch.stack([gram[j, j] for j in range(len(gram))])


def solve(gram: Tensor, right: Tensor) -> Tensor:
    """Solves k × k × rows against k × rows.

    The matrices are positive semidefinite. A function that depends on the earlier ones gets zero.
    """
    count, diagonal = len(gram), diagonal_of(gram).detach()
    place = torch.arange(count, device=gram.device).reshape(-1, *[1] * (gram.ndim - 2))
    columns, inverses = [], []
    for j in range(count):
        is_kept = gram[j, j] > search_rules.DEPENDENT * diagonal[j]
        inverses.append(torch.where(is_kept, 1 / torch.where(is_kept, gram[j, j], 1.0), 0.0))
        if j + 1 < count:
            columns.append(torch.where(place > j, gram[:, j] * inverses[j], 0.0))
            right = right - columns[j] * right[j]
            gram = gram - columns[j][:, None] * gram[j]
    inverse = torch.stack(inverses)
    found = torch.where(inverse > 0, right, 0.0) * inverse
    for j in range(count - 2, -1, -1):
        found = found - torch.where(place == j, (columns[j] * found).sum(0), 0.0)
    return found
