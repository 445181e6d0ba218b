"""The cells that a row's sums run over, and whether the targets can be met on them."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .._errors import InputError
from .._torch_internals import assert_on_device, entries
from . import _modes

# A weight is zero if it is below that by at most this many epsilons of its row's largest weight.
# The cosine of a pole's latitude is such a weight.
WEIGHT_EPSILONS = 2
_SHORTEST_RUN, _LONGEST_RUN = 4, 1024


def batch_shape(shape: Sequence[int], dims: Sequence[int]) -> list[int]:
    return [size for axis, size in enumerate(shape) if axis not in dims]


def cell_numbers(field: Tensor, dims: Sequence[int]) -> Tensor:
    """0, 1, 2, … over the cells, in float64 and with the field's number of axes."""
    shape = [size if axis in dims else 1 for axis, size in enumerate(field.shape)]
    return torch.arange(math.prod(shape), dtype=torch.float64, device=field.device).reshape(shape)


def sum_over(values: Tensor, axes: Sequence[int], squares: bool = False) -> Tensor:
    """The sum of the values or of their squares, in float64, keeping those axes.

    Float32 values are first added up in short runs. That needs no wide copy of a field, and leaves
    little to how a runtime orders its sums.
    """
    last, length = axes[-1] % values.ndim, values.shape[axes[-1]]
    run = length
    if type(length) is int and length > _LONGEST_RUN:
        run = max([n for n in range(1, _LONGEST_RUN + 1) if length % n == 0])
    if values.dtype != torch.float32 or (type(run) is int and run < _SHORTEST_RUN):
        runs = values.double()
    else:
        runs = values.unsqueeze(last) if run is length else values.unflatten(last, (-1, run))
        runs = (
            torch.linalg.vector_norm(runs, dim=last + 1) if squares else runs.sum(last + 1)
        ).double()
    return (runs * runs if squares else runs).sum(tuple(axes), keepdim=True)


class Segments(NamedTuple):
    """Cuts each row into ``total`` rows, by the number that each cell has."""

    numbers: Tensor  # Contiguous int64.
    total: int
    # Triton visits the cells segment by segment: their places in that order, and each first one.
    order: Tensor | None = None
    starts: Tensor | None = None


class Cells(NamedTuple):
    """``weight`` and ``mask`` broadcast against the field, or ``weight`` has no axes at all."""

    dims: tuple[int, ...]  # Ascending, and not negative.
    weight: Tensor
    mask: Tensor | None

    def given_weight(self) -> Tensor:
        """In float64, and zero under the mask."""
        weight = self.weight.double()
        return weight if self.mask is None else torch.where(self.mask, weight, 0.0)

    def counted_weight(self) -> Tensor:
        """The given weight, with zero for a negative one. ``check_weight`` judges those."""
        weight = self.given_weight()
        return weight - weight.detach().clamp(max=0)

    def is_bad(self) -> Tensor:
        """Which weights are not finite, or negative by more than their rounding."""
        weight = self.given_weight().detach()
        largest = weight.nan_to_num(0, 0, 0)
        largest = (
            largest.amax(self.dims, keepdim=True) if weight.ndim and weight.numel() else largest
        )
        least = -WEIGHT_EPSILONS * torch.finfo(self.weight.dtype).eps * largest
        return ~(weight.isfinite() & (weight >= least))

    def total(self, values: Tensor, field: Tensor) -> Tensor:
        """Each row's sum of values that broadcast like the weight. It keeps the spatial axes."""
        values = values.to(field.device)[(None,) * (field.ndim - values.ndim)]
        repeats = math.prod([field.shape[a] for a in self.dims if values.shape[a] == 1])
        return values.sum(self.dims, keepdim=True) * repeats


def finite_or_nan(target: Tensor) -> Tensor:
    """An infinite target becomes NaN, which passes every check and spoils only its own row."""
    return target + 0 * target.detach()


def least_sound_weight(weight: Tensor, waits: bool = False, lowest: float = 0) -> float | None:
    """The least weight, if the host can see at little cost that all are finite and allowed."""
    is_visible = weight.is_cpu or (waits and not (weight.is_meta or _modes.is_captured(weight)))
    if not (is_visible and _modes.is_eager() and weight.numel()):
        return None
    least, most = (
        [x.item() for x in weight.detach().aminmax()] if weight.ndim else [weight.item()] * 2
    )
    return least if least >= lowest and most < math.inf else None


def check_weight(cells: Cells, waits: bool = False) -> Tensor | None:
    """Raises for a bad weight. Where that would wait for the device, it returns a flag too."""
    if least_sound_weight(cells.weight, waits) is not None:
        return None
    return refuse(
        cells.is_bad(),
        "Weights must be finite and not negative",
        lambda w: f"one is {w:g}. Correct it, or leave its cell out with mask=",
        cells.given_weight().detach(),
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
        (total == 0) & (finite_or_nan(linear).abs() > 0),
        "No factor gives a row that adds up to zero another integral",
        lambda c: f"its target is {c:g}. Use correction='shift' for such rows",
        linear.detach(),
        of_rows=True,
    )


def check_targets(
    field: Tensor, cells: Cells, linear: Tensor | None, quadratic: Tensor | None, tolerance: float
) -> Tensor:
    """As ``check_weight``, for the weights and each row's targets."""
    weight = cells.counted_weight().detach()
    volume = cells.total(weight, field).squeeze(cells.dims)
    bad_weight = check_weight(cells)
    bad = check_totals(
        volume,
        lambda: cells.total(weight > 0, field).squeeze(cells.dims) == 1,
        linear,
        quadratic,
        tolerance,
    )
    return bad if bad_weight is None else bad | bad_weight


def check_volume(volume: Tensor, *targets: Tensor | None) -> Tensor:
    """A row may have no volume if each of its targets is zero or not finite."""
    is_empty = volume == 0
    for target in targets:
        if target is not None:
            is_empty = is_empty & ~(finite_or_nan(target.detach()).abs() > 0)
    return refuse(
        ~(((volume > 0) & volume.isfinite()) | is_empty),
        "The cells that count must have a positive volume",
        lambda v: f"it is {v:g}. Check dim, weight and mask, or give an empty row a target of zero",
        volume,
        of_rows=True,
    )


def check_totals(
    volume: Tensor,
    has_one_cell: Callable[[], Tensor],
    linear: Tensor | None,
    quadratic: Tensor | None,
    tolerance: float,
) -> Tensor:
    if quadratic is not None and quadratic.is_cpu and volume.is_cpu and _modes.is_eager():
        # Most calls pass this one test, which saves the many small operations below.
        least = 0 if linear is None else linear.detach().abs().square() / volume
        if ((quadratic >= least) & (volume > 0) & volume.isfinite() & ~has_one_cell()).all():
            return volume.new_zeros((), dtype=torch.bool)
    linear, quadratic = (x if x is None else finite_or_nan(x.detach()) for x in (linear, quadratic))
    bad = check_volume(volume, linear, quadratic)
    if quadratic is None:
        return bad
    bad = bad | refuse(
        quadratic < 0,
        "The quadratic target is a sum of squares, so it cannot be negative",
        lambda q: f"it is {q:g}. Check how it was computed",
        quadratic,
        of_rows=True,
    )
    if linear is None:
        return bad
    least, slack = linear.abs() * (linear.abs() / volume), tolerance * quadratic
    bad = bad | refuse(
        quadratic - least < -slack,
        "No field meets both targets: quadratic must be at least |linear|²/V",
        lambda c, q, v, least: (
            f"linear = {c:.9g} on a volume V = {v:.9g} needs {least:.9g}, and quadratic = {q:.9g}. "
            "Check the targets and the weight, or give only one target"
        ),
        *(linear, quadratic, volume, least),
        of_rows=True,
    )
    return bad | refuse(
        has_one_cell() & (quadratic - least > slack),
        "Only one cell counts, and it cannot meet both targets",
        lambda q, least: f"linear makes quadratic {least:.9g}, not {q:.9g}. Check dim and mask",
        *(quadratic, least),
        of_rows=True,
    )


def are_numbers_possible(
    linear: float | None, quadratic: float | None, volume: float, tolerance: float
) -> bool:
    """Whether ``check_totals`` would surely pass these numbers. Other targets are None here."""
    if not 0 < volume < math.inf:
        return False
    least = linear * (linear / volume) if linear else 0
    return quadratic is None or quadratic * (1 + tolerance) >= least


def refuse(
    bad: Tensor,
    rule: str,
    detail: Callable[..., str],
    *values: Tensor,
    waits: bool = False,
    of_rows: bool = False,
) -> Tensor:
    """Raises if any is bad. On a device it asserts instead, unless the call ``waits`` anyway.

    With ``of_rows``, ``bad`` has the batch's shape, and the error names the first such row.
    """
    found = bad.any()
    if _modes.is_traced() or not (
        bad.is_cpu or (waits and not (bad.is_meta or _modes.is_captured(bad)))
    ):
        if not _modes.is_transformed():  # The assertion has no rule for vmap.
            assert_on_device(~found, rule.replace("²", "^2"))
        return found
    if not any(entries(found)):
        return found
    # Selecting by `bad` gives every value the same axes, those that vmap hides included.
    place = entries(bad).index(True)
    numbers = (entries(torch.where(bad, value, 0))[place] for value in values)
    row = row_note(place, bad.shape) if of_rows and not _modes.is_transformed() else ""
    raise InputError(f"{rule}, but {detail(*numbers)}.{row}")


def row_note(place: int, batch: Sequence[int]) -> str:
    """A sentence that names a row by its indices, or nothing if there is only one row."""
    if math.prod(batch) == 1:
        return ""
    indices = tuple(int(i) for i in np.unravel_index(place, tuple(batch)))
    return f" The first such row is {indices if len(indices) > 1 else indices[0]}."
