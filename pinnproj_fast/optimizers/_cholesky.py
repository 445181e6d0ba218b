"""Solving with a damped JᵀJ: a dense one, or that of a chain of windows with shared unknowns."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.linalg import solve_triangular

Solve = Callable[[Tensor], Tensor]


class BorderedMatrix(NamedTuple):
    """Block tridiagonal, with a last row of blocks. Its factor takes time linear in the blocks.

    Of the blocks on the diagonal, only the lower triangles are set.
    """

    diagonal: Sequence[Tensor]
    below: Sequence[Tensor]  # One fewer.
    border: Sequence[Tensor]  # Below each column of blocks.
    corner: Tensor
    corner_damping: Tensor  # Of each of the corner's entries, beside that of the others.


class BorderedFactor(NamedTuple):
    """The Cholesky factor of all but the corner, in the same places."""

    diagonal: list[Tensor]
    below: list[Tensor]
    border: list[Tensor]
    schur: Tensor  # The undamped corner, less what the other blocks can make up for.

    @classmethod
    def of(cls, matrix: BorderedMatrix, damping: float) -> "BorderedFactor | None":
        found = cls([], [], [], matrix.corner.tril() + matrix.corner.tril(-1).T)
        for k, (block, border) in enumerate(zip(matrix.diagonal, matrix.border, strict=True)):
            if k:
                below = _over_transpose(matrix.below[k - 1], found.diagonal[-1])
                block = block.addmm(below, below.T, alpha=-1)
                border = border - found.border[-1] @ below.T
                found.below.append(below)
            if (factor := _cholesky(block, damping)) is None:
                return None
            found.diagonal.append(factor)
            found.border.append(_over_transpose(border, factor))
            found.schur.sub_(found.border[-1] @ found.border[-1].T)
        return found

    def solver(self, corner_damping: Tensor) -> Solve | None:
        """It takes a vector or columns."""
        if (corner := _cholesky(self.schur, corner_damping)) is None:
            return None

        def solve(given: Tensor) -> Tensor:
            columns = given.reshape(len(given), -1)
            halves = self.half_solve(columns)
            last = columns[len(halves) :] - torch.cat(self.border, 1) @ halves
            return self._back(halves, torch.cholesky_solve(last, corner)).reshape(given.shape)

        return solve

    def half_solve(self, columns: Tensor) -> Tensor:
        """Solves with the factor alone, and so leaves out the corner's rows."""
        sizes = [len(x) for x in self.diagonal]
        parts = list(columns[: sum(sizes)].split(sizes))
        for k, factor in enumerate(self.diagonal):
            part = parts[k] - self.below[k - 1] @ parts[k - 1] if k else parts[k]
            parts[k] = solve_triangular(factor, part, upper=False)
        return torch.cat(parts)

    def directions(self) -> Tensor:
        """A column for each of the corner's entries: a step of one in it, which the rest follow."""
        count = len(self.schur)
        halves = self.schur.new_zeros(sum(map(len, self.diagonal)), count)
        return self._back(halves, torch.eye(count).to(halves))

    def _back(self, halves: Tensor, last: Tensor) -> Tensor:
        parts = list(halves.split([len(x) for x in self.diagonal]))
        for k in reversed(range(len(parts))):
            part = parts[k] - self.border[k].T @ last
            part = part - self.below[k].T @ parts[k + 1] if k < len(self.below) else part
            parts[k] = solve_triangular(self.diagonal[k].T, part, upper=True)
        return torch.cat([*parts, last])


def largest_diagonal(matrix: Tensor | BorderedMatrix) -> float:
    """It leaves out the corner, whose entries are in units of their own."""
    blocks = [matrix] if isinstance(matrix, Tensor) else matrix.diagonal
    return float(torch.cat([block.diagonal() for block in blocks]).max())


def factorise(matrix: Tensor | BorderedMatrix, damping: float) -> Solve | None:
    """What solves with the damped matrix, or None if rounding has left that indefinite."""
    if isinstance(matrix, BorderedMatrix):
        factor = BorderedFactor.of(matrix, damping)
        return factor and factor.solver(damping * matrix.corner_damping)
    if (lower := _cholesky(matrix, damping)) is None:
        return None

    def solve(vector: Tensor) -> Tensor:
        half = solve_triangular(lower, vector[:, None], upper=False)
        return solve_triangular(lower.T, half, upper=True)[:, 0]

    return solve


def _cholesky(matrix: Tensor, damping: float | Tensor) -> Tensor | None:
    # Seen by columns, as LAPACK does, the copy is an upper triangle, and is factorised in place.
    upper = matrix.clone(memory_format=torch.contiguous_format).T
    upper.diagonal().add_(damping)
    failure = torch.empty((), dtype=torch.int32, device=matrix.device)
    torch.linalg.cholesky_ex(upper, upper=True, out=(upper, failure))
    return None if failure else upper.T


def _over_transpose(rows: Tensor, lower: Tensor) -> Tensor:
    return solve_triangular(lower, rows.T, upper=False).T
