"""The axes of a call, merged into the three of rows and three of cells that the kernels take."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from ._arguments import Axes

_AXES = 3


class Layout(NamedTuple):
    sizes: Axes
    strides: list[Axes]  # For each operand.
    numbering: Axes  # Its offsets count the rows and the cells in the caller's order.

    @property
    def interleaves(self) -> bool:
        """Whether the field has many rows side by side in memory, as a channels-last one does."""
        field = self.strides[0]
        return self.sizes.rows[0] >= 8 and 0 < field.rows[0] < field.cells[0]


def lay_out(
    shape: Sequence[int], dims: Sequence[int], strides: Sequence[Sequence[int]]
) -> Layout | None:
    """Follows the memory order of the first operand. None if too many axes remain."""
    merged = []
    for axes in ([axis for axis in range(len(shape)) if axis not in dims], dims):
        numbering = {axis: math.prod(shape[a] for a in axes if a > axis) for axis in axes}
        found: list[list[int]] = []  # For each axis its size, then every stride.
        for axis in sorted(axes, key=lambda axis: (strides[0][axis] or math.inf, -axis)):
            steps = [*(operand[axis] for operand in strides), numbering[axis]]
            if found and steps == [found[-1][0] * step for step in found[-1][1:]]:
                found[-1][0] *= shape[axis]
            elif shape[axis] > 1:
                found.append([shape[axis], *steps])
        if len(found) > _AXES:
            return None
        found += [[1, *[0] * (len(strides) + 1)]] * (_AXES - len(found))
        merged.append(zip(*found, strict=True))
    sizes, *operands, numbers = (Axes(*pair) for pair in zip(*merged, strict=True))
    return Layout(sizes, operands, numbers)
