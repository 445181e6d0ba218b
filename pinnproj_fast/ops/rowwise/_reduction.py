"""Sums over the parts of a row that different ranks hold."""

import torch
from torch import Tensor


class Reduction:
    """For one process that holds whole rows, each method is the identity."""

    is_distributed = False

    @property
    def rank(self) -> int:
        """This process's place in what ``gather`` returns."""
        return 0

    def gather(self, signature: int, cells: int, columns: Tensor) -> tuple[Tensor, Tensor]:
        """Each rank's count of cells, and its columns × rows. All must give one ``signature``."""
        return torch.tensor([cells], device="cpu"), columns[None]

    def sum(self, values: Tensor) -> Tensor:
        return values

    def differentiable_sum(self, parts: Tensor, known: Tensor | None = None) -> Tensor:
        """``sum``, with a gradient. It sends nothing if the answer is already ``known``."""
        return parts

    def replicate(self, values: Tensor) -> Tensor:
        """Marks values that all ranks hold alike, so that their gradients are summed."""
        return values
