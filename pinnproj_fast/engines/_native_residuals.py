"""Residuals and their Jacobian from the fused kernel."""

from __future__ import annotations  # The extension, whose types they name, may be missing.

from collections.abc import Sequence

import torch
from torch import Tensor

from .._extension import native
from ..grids import Array
from ..loss import Batch, Program


class Buffer:
    """Memory that is kept between steps, since fresh pages cost more than filling them does."""

    def __init__(self, dtype: torch.dtype) -> None:
        self.dtype, self._memory = dtype, torch.empty(0, dtype=dtype)

    def take(self, rows: int, columns: int) -> Tensor:
        if len(self._memory) < rows * columns:
            self._memory = self._memory.new_empty(rows * columns)
        return self._memory[: rows * columns].view(rows, columns)


class NativeResiduals:
    """With moments m, the Jacobian is ∂r/∂θ at fixed m, plus the low-rank (∂r/∂m)(∂m/∂θ)."""

    def __init__(
        self,
        kernel: native.Network,
        terms: Sequence[tuple[native.Term, Program]],
        nodes: native.Nodes | None,
        to_coefficients: Tensor,
        buffer: Buffer,
    ) -> None:
        self._kernel, self._nodes, self._buffer = kernel, nodes, buffer
        self._terms, self._to_coefficients = [term for term, _ in terms], to_coefficients
        self._counts = [len(program.results) for _, program in terms]
        steps = (step for _, program in terms for step in program.instructions)
        self._curves = sorted({step.a for step in steps if step.op == "curve"})

    def values(self, batch: Batch, parameters: Array) -> Tensor:
        values = torch.empty(self._length(batch), dtype=self._buffer.dtype)
        self._run(batch, parameters, values, None)
        return values.double()

    def with_jacobian(self, batch: Batch, parameters: Array) -> tuple[Tensor, Tensor]:
        values, size = torch.empty(self._length(batch), dtype=self._buffer.dtype), parameters.size
        times = len(self._to_coefficients)
        # An odd number of cache lines a row spreads a tile's rows over the whole cache.
        shape = size + len(self._curves) * times, (len(values) // 8 + 1 | 1) * 8
        rows = self._buffer.take(*shape)
        at_nodes = torch.from_numpy(self._run(batch, parameters, values, rows.numpy()))
        local, by_curves = rows[:, : len(values)].double().split([size, len(at_nodes)])
        if self._curves:
            of_curves = self._to_coefficients.T @ at_nodes[:, :-1].unflatten(0, (-1, times))
            local[: of_curves.shape[-1]].addmm_(of_curves.flatten(0, 1).T, by_curves)
        return values.double(), local

    def _length(self, batch: Batch) -> int:
        return sum(len(rows) * count for rows, count in zip(batch, self._counts, strict=True))

    def _run(
        self, batch: Batch, parameters: Array, values: Tensor, jacobian: Array | None
    ) -> Array:
        rows, threads = [(own.start, len(own)) for own in batch], torch.get_num_threads()
        outputs = values.numpy(), jacobian
        return self._kernel.residuals(
            parameters, self._terms, rows, self._nodes, *outputs, self._curves, threads
        )
