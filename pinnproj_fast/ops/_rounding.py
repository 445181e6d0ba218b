"""Rounding a result to half precision so that the errors in its integrals cancel, in plain torch.

Rounding to nearest loses any shift below half a step. Here each cell rounds up if its fraction of a
step passes a threshold of its own, and the thresholds are spread evenly, so a shift survives on
average. The thresholds then move a little, by what cancels the errors that are left in Σwy and
Σwy². A value that the format holds never moves, so zeros and bounds stay exact.

This needs sums over a whole row. The kernels see only a part of it at a time, so each has a method
of its own: csrc/projection/rounding.hpp and kernels/_triton/_rounding.py.
"""

from collections.abc import Callable

import torch
from torch import Tensor

HALF_TYPES = (torch.float16, torch.bfloat16)
GOLDEN_RATIO = 0.6180339887498949  # The multiples of this number spread most evenly modulo one.
# The two corrections nearly coincide on a flat field. This keeps their equations regular.
_DAMPING = 1.01


def round_balanced(
    y: Tensor,
    dtype: torch.dtype,
    weight: Tensor,
    numbers: Tensor,
    total: Callable[[Tensor], Tensor],
    has_quadratic: bool,
) -> Tensor:
    """The float64 result ``y`` in ``dtype``, with the gradient of a plain cast.

    ``numbers`` count the cells, and ``total`` gives each cell its row's sum of some values. Cells
    whose weight is not positive round to nearest.
    """
    if dtype not in HALF_TYPES:
        return y.to(dtype)
    info, weight = torch.finfo(dtype), weight.detach()
    is_rounded = (weight > 0) & (y.detach().abs() <= info.max)
    value = torch.where(is_rounded, y.detach(), 0.0)
    size = value.abs().clamp(min=info.smallest_normal)
    binade = 2 ** size.log2().floor()
    step = info.eps * torch.where(binade > size, binade / 2, binade)
    steps = value / step
    below = steps.floor()
    # The thresholds depend on the field, or a rollout would round the same cells up each time.
    turns = GOLDEN_RATIO * (numbers + total(steps))
    thresholds = turns - turns.floor()

    def rounded(moved: Tensor) -> Tensor:
        return step * (below + (steps - below > moved.clamp(min=0, max=1)))

    first = rounded(thresholds)
    error = weight * (first - value)
    reach = torch.where(steps > below, weight * step, 0.0)  # What one cell adds by rounding up.
    linear, flat = total(error), _DAMPING * total(reach * reach)
    pull = linear / flat
    if has_quadratic:
        quadratic = total(error * (first + value) / 2)
        mixed, curved = total(reach * reach * value), _DAMPING * total((reach * value) ** 2)
        pull = (curved * linear - mixed * quadratic) + (flat * quadratic - mixed * linear) * value
        pull = pull / (flat * curved - mixed * mixed)
    final = rounded(thresholds + (reach * pull).nan_to_num(0, 0, 0))
    return (y + (final - value)).to(dtype)
