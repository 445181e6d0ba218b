"""The cells that a row's sums run over, and whether the targets can be met on them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .._errors import InputError
from . import _modes


def batch_shape(shape: Sequence[int], dims: Sequence[int]) -> list[int]:
    return [size for axis, size in enumerate(shape) if axis not in dims]


class Segments(NamedTuple):
    """Cuts each row into ``total`` rows, by the number that each cell has."""

    numbers: Tensor  # Contiguous int64.
    total: int


class Cells(NamedTuple):
    """``weight`` and ``mask`` broadcast against the field, or ``weight`` has no axes at all."""

    dims: tuple[int, ...]  # Ascending, and not negative.
    weight: Tensor
    mask: Tensor | None

    def spatial_shape(self, field: Tensor) -> list[int]:
        """The field's shape, with ones for the batch axes."""
        return [size if axis in self.dims else 1 for axis, size in enumerate(field.shape)]

    def counted_weight(self) -> Tensor:
        """In float64, and zero under the mask."""
        weight = self.weight.double()
        return weight if self.mask is None else torch.where(self.mask, weight, 0.0)

    def total(self, values: Tensor, field: Tensor) -> Tensor:
        """Each row's sum of values that broadcast like the weight. It keeps the spatial axes."""
        values = values.to(field.device)[(None,) * (field.ndim - values.ndim)]
        repeats = math.prod([field.shape[a] for a in self.dims if values.shape[a] == 1])
        return values.sum(self.dims, keepdim=True) * repeats


def check_weight(cells: Cells, waits: bool = False) -> Tensor:
    """Raises for a bad weight. Where that must wait for the device, the result says if it is."""
    if (
        cells.weight.numel()
        and (waits or cells.weight.is_cpu)
        and not cells.weight.is_meta
        and _modes.is_eager()
    ):
        least, most = cells.weight.detach().aminmax()
        if least.item() >= 0 and most.item() < math.inf:
            return torch.zeros((), dtype=torch.bool, device="cpu")
    weight = cells.counted_weight().detach()
    return refuse(
        ~(weight.isfinite() & (weight >= 0)),
        "Weights must be finite and not negative",
        lambda w: f"one is {w:g}. Correct it, or leave its cell out with mask=",
        weight,
        waits=waits,
    )


def check_segments(segments: Segments) -> None:
    if segments.numbers.numel():
        ends = torch.stack(segments.numbers.aminmax())
        refuse(
            (ends < 0) | (ends >= segments.total),
            "The index must count the rows from zero",
            lambda n: f"it holds {n}, and there are {segments.total}. Check the targets, or rows=",
            ends,
            waits=True,
        )


def check_scalable(total: Tensor, linear: Tensor) -> Tensor:
    return refuse(
        (total == 0) & (linear.abs() > 0),
        "No factor gives a row that adds up to zero another integral",
        lambda c: f"its target is {c:g}. Use correction='shift' for such rows",
        linear.detach(),
    )


def check_targets(
    field: Tensor, cells: Cells, linear: Tensor | None, quadratic: Tensor | None, tolerance: float
) -> Tensor:
    """Likewise for each row's targets. NaN passes: it spoils its own row, and no other."""
    weight = cells.counted_weight().detach()
    volume = cells.total(weight, field).squeeze(cells.dims)
    return check_weight(cells) | check_totals(
        volume,
        lambda: cells.total(weight > 0, field).squeeze(cells.dims) == 1,
        linear,
        quadratic,
        tolerance,
    )


def check_volume(volume: Tensor) -> Tensor:
    return refuse(
        ~((volume > 0) & volume.isfinite()),
        "The cells that count must have a positive volume",
        lambda v: f"it is {v:g}. Check dim, weight and mask",
        volume,
    )


def check_totals(
    volume: Tensor,
    has_one_cell: Callable[[], Tensor],
    linear: Tensor | None,
    quadratic: Tensor | None,
    tolerance: float,
) -> Tensor:
    bad = check_volume(volume)
    if quadratic is None:
        return bad
    quadratic = quadratic.detach()
    bad = bad | refuse(
        quadratic < 0,
        "The quadratic target is a sum of squares, so it cannot be negative",
        lambda q: f"it is {q:g}. Check how it was computed",
        quadratic,
    )
    if linear is None:
        return bad
    linear = linear.detach()
    least, slack = linear.abs() * (linear.abs() / volume), tolerance * quadratic
    bad = bad | refuse(
        quadratic - least < -slack,
        "No field meets both targets: quadratic must be at least |linear|²/V",
        lambda c, q, v, least: (
            f"linear = {c:.9g} on a volume V = {v:.9g} needs {least:.9g}, and quadratic = {q:.9g}. "
            "Check the targets and the weight, or give only one target"
        ),
        *(linear, quadratic, volume, least),
    )
    return bad | refuse(
        has_one_cell() & (quadratic - least > slack),
        "Only one cell counts, and it cannot meet both targets",
        lambda q, least: f"linear makes quadratic {least:.9g}, not {q:.9g}. Check dim and mask",
        *(quadratic, least),
    )


def refuse(
    bad: Tensor, rule: str, detail: Callable[..., str], *values: Tensor, waits: bool = False
) -> Tensor:
    """Raises if any is bad. On a device it asserts instead, unless the call ``waits`` anyway."""
    found = bad.any()
    if _modes.is_traced() or not (bad.is_cpu or (waits and not bad.is_meta)):
        if not _modes.is_transformed():  # The assertion has no rule for vmap.
            _modes.assert_on_device(~found, rule.replace("²", "^2"))
        return found
    if not any(_modes.entries(found)):
        return found
    # Selecting by `bad` gives every value the same axes, those that vmap hides included.
    place = _modes.entries(bad).index(True)
    numbers = (_modes.entries(torch.where(bad, value, 0))[place] for value in values)
    raise InputError(f"{rule}, but {detail(*numbers)}.")
