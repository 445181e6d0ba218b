"""Finds each row's map from sums alone: with bounds, across ranks, or both.

Once it is known which cells are clipped, the free ones get the ordinary closed form. The search is
for that set, by one fused pass a step and no sort.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .._errors import InputError
from ._cells import check_totals
from ._coefficients import affine_coefficients
from ._exchange import Exchange
from ._formula import FLAT, safe_root
from ._passes import Pass, RowMap, Table, run_pass

_MOST_PASSES = 400
_SAMPLE_CELLS = 256
_GUESS_CELLS, _GUESS_STEPS = 8192, 4
_TIED = 1e-12  # A variance below this share of the mean square about the centre is rounding.
# The search for a shift ends at this error in the integral, which its last step then removes.
_CLOSE = {torch.float32: 3e-8, torch.float64: 1e-14}


class Goal(NamedTuple):
    linear: Tensor | None  # One value for each real row.
    quadratic: Tensor | None  # One for each ``parts`` rows, which make up a complex one.
    parts: int
    is_bounded: bool
    tolerance: float


class Fit(NamedTuple):
    table: Table  # With stand-ins for rows that have no nearest point.
    row_map: RowMap
    sums: Tensor  # Over all ranks, about the map's centre.


def closed_form(sums: Tensor, centre: Tensor, goal: Goal) -> tuple[Tensor, Tensor]:
    """The scale and offset that give the free cells what the clipped ones leave of the targets."""
    volume = torch.where(sums[0] == 0, 1.0, sums[0])
    mean = sums[1] / volume

    def pooled(values: Tensor) -> Tensor:
        return values.reshape(-1, goal.parts).sum(1).repeat_interleave(goal.parts)

    variance, level = pooled(sums[2] / volume - mean * mean), centre * (goal.linear is None)
    size = variance + pooled((mean + level) ** 2) * (goal.linear is None)
    affine = affine_coefficients(
        mean + level,
        torch.where(size <= 0, 1.0, variance),
        None if goal.linear is None else (goal.linear - sums[3]) / volume,
        None if goal.quadratic is None else goal.quadratic.repeat_interleave(goal.parts) / volume,
        lambda x: pooled(x * x),
        safe_root,
    )
    return affine.scale + 0 * size.detach(), affine(level)


def _without_bounds(table: Table) -> Table:
    infinity = table.field.new_full((1, 1), math.inf)
    return table._replace(lower=-infinity, upper=infinity)


class RowFitter:
    def __init__(self, table: Table, goal: Goal, backend: str, exchange: Exchange) -> None:
        self._table, self._goal, self._backend, self._exchange = table, goal, backend, exchange
        self._zeros = table.weight.new_zeros(len(table.field))

    def fit(self, may_stand_in: bool = True) -> Fit:
        linear, quadratic = self._goal[:2]
        centre, sums = self._survey()
        if not self._goal.is_bounded:
            row_map = RowMap(centre, *closed_form(sums, centre, self._goal))
            shapeless = self._is_shapeless(centre, sums)
        elif quadratic is None:
            assert linear is not None
            return self._shift(linear, sums)
        elif linear is None:
            sums = self._sums(RowMap(self._zeros, self._zeros + 1, self._zeros))
            row_map = RowMap(self._zeros, *closed_form(sums, self._zeros, self._goal))
            shapeless = (sums[2] == 0) & (quadratic > 0)
        else:
            shapeless = self._is_shapeless(centre, sums)
            row_map, sums = self._shrink(centre, sums, linear, quadratic, shapeless)
        if may_stand_in and shapeless.any():
            return self._with_stand_ins(shapeless)
        return Fit(self._table, row_map, sums)

    def _sums(self, row_map: RowMap, skipped: Tensor | None = None) -> Tensor:
        found = run_pass(self._backend, Pass.SUMS, self._table, row_map, skipped=skipped)
        return self._exchange.add(found)

    def _survey(self) -> tuple[Tensor, Tensor]:
        """Each row's mean and its sums about that, without bounds. Also checks the call."""
        table, goal, zeros = self._table, self._goal, self._zeros
        unbounded = _without_bounds(table)
        sample = Table(*(x[:, :_SAMPLE_CELLS].contiguous() for x in unbounded))
        weight, total, *_ = run_pass(self._backend, Pass.SUMS, sample, RowMap(zeros, zeros, zeros))
        guess = (total / weight).nan_to_num(0, 0, 0)
        weight, total, squares, _ = run_pass(
            self._backend, Pass.SUMS, unbounded, RowMap(guess, zeros, zeros)
        )
        gap = torch.where(weight == 0, 0.0, total / weight)
        linear = zeros if goal.linear is None else goal.linear
        quadratic = (
            zeros if goal.quadratic is None else goal.quadratic.repeat_interleave(goal.parts)
        )
        counted = self._row_totals(table.weight > 0)
        own = torch.stack([weight, guess, gap, squares - total * gap, counted, linear, quadratic])
        kind = sum(2**k for k, x in enumerate(goal[:2]) if x is not None)
        kind += 4 * goal.is_bounded + 8 * goal.parts
        self._counts, found = self._exchange.open(kind, table.field.shape[1], own)
        if not found[:, 5:].isclose(found[:1, 5:], goal.tolerance, 0, equal_nan=True).all():
            raise InputError(
                "The ranks have different targets. Give each those of the whole field."
            )

        weights, guesses, gaps, squares, counted = found[:, :5].unbind(1)
        volume = weights.sum(0)
        self._check(volume, counted.sum(0) == 1, *found[0, 5:])
        first = guesses.gather(0, weights.argmax(0, keepdim=True))[0]
        centre = first + (weights * (guesses - first + gaps)).sum(0) / volume
        gaps = guesses - centre + gaps
        squares = (squares.clamp(min=0) + weights * gaps * gaps).sum(0)
        return centre, torch.stack([volume, (weights * gaps).sum(0), squares, zeros])

    def _row_totals(self, values: Tensor) -> Tensor:
        """This rank's sums of values that broadcast against the field."""
        cells = self._table.field.shape[1]
        return self._zeros + values[:, :cells].sum(1) * (
            cells if values.shape[1] == 1 < cells else 1
        )

    def _check(self, volume: Tensor, is_single: Tensor, linear: Tensor, quadratic: Tensor) -> None:
        goal, every = self._goal, slice(None, None, self._goal.parts)
        check_totals(
            volume[every],
            lambda: is_single[every],
            None if goal.linear is None else linear.reshape(-1, goal.parts).norm(dim=1),
            None if goal.quadratic is None else quadratic[every],
            goal.tolerance,
        )

    def _is_shapeless(self, centre: Tensor, sums: Tensor) -> Tensor:
        """Rows whose targets need a spread, and which have none to scale."""
        linear, quadratic, parts = self._goal[:3]
        if quadratic is None:
            return self._zeros > 0
        volume = sums[0, ::parts]
        variance, square = (x.reshape(-1, parts).sum(1) for x in (sums[2] / sums[0], centre**2))
        least = 0 if linear is None else (linear**2).reshape(-1, parts).sum(1) / volume
        is_flat = variance + square == 0 if linear is None else variance <= FLAT * square
        has_room = quadratic - least > 4 * torch.finfo(torch.float64).eps * quadratic
        return (is_flat & square.isfinite() & has_room).repeat_interleave(parts)

    def _with_stand_ins(self, shapeless: Tensor) -> Fit:
        """Such rows are differentiated as if they had come in as their result."""
        table, goal, exchange = self._table, self._goal, self._exchange
        field, weight = table.field, table.weight
        shape = torch.ones_like(field[:1])
        if goal.linear is not None:
            first = int(self._counts[: exchange.rank].sum())
            shape = torch.arange(first, first + field.shape[1]).to(field)[None]
        elif goal.is_bounded:
            # With no positive cell, all goes to those that are cheapest to raise.
            cost = torch.where(weight > 0, field * weight.sqrt(), -math.inf)
            cost = torch.nn.functional.pad(cost, (0, 1), value=-math.inf)
            best, cell = cost.max(1)
            bests = exchange.open(0, 0, best[None])[1][:, 0]
            is_first = (bests.argmax(0) == exchange.rank)[:, None]
            is_cell = torch.arange(field.shape[1], device=field.device) == cell[:, None]
            is_zero = (bests.amax(0) == 0)[:, None]
            shape = torch.where(is_zero, field == 0, is_first & is_cell).to(field)
        is_real = torch.arange(len(field), device=field.device) % goal.parts == 0
        replaced = shapeless[:, None] & ~(weight < 0)

        def fit_with(values: Tensor) -> Fit:
            changed = table._replace(field=torch.where(replaced, values, field))
            return RowFitter(changed, goal, self._backend, exchange).fit(may_stand_in=False)

        # Clipped, cells would lie on their bound, where rounding would choose their derivative.
        shaped, row_map, _ = fit_with(shape * is_real[:, None])
        return fit_with(run_pass(self._backend, Pass.WRITE, _without_bounds(shaped), row_map))

    def _shift(self, linear: Tensor, unbounded: Tensor) -> Fit:
        """Newton's method for Σw·clip(u + τ) = c, inside a bracket. The sum is piecewise linear."""
        zeros, volume, close = self._zeros, unbounded[0], _CLOSE[self._table.field.dtype]
        least, most = self._reach(linear)
        shift = torch.where(linear >= most, math.inf, self._guess_shift(linear / volume))
        shift = torch.where(linear <= least, -math.inf, shift)
        shift = shift + 0 * unbounded[2] + 0 * linear
        low, high, stride = zeros - math.inf, zeros + math.inf, zeros + 1
        done, sums, is_newton = ~shift.isfinite(), torch.zeros_like(unbounded), zeros > 0
        for _ in range(_MOST_PASSES):
            if done.all():
                return Fit(self._table, RowMap(zeros, zeros + 1, shift), sums)
            found = self._sums(RowMap(zeros, zeros + 1, shift), done)
            is_settled = is_newton & (found == sums).all(0)
            free, total, squares, bounded = sums = torch.where(done, sums, found)
            gap = linear - (bounded + total + free * shift)
            # Σw|y| is at least |c|, and near the root of the free cells' Σw · Σwy².
            size = (free * (squares + shift * (2 * total + free * shift))).clamp(min=0).sqrt()
            is_settled |= ~(gap.abs() > close * torch.maximum(size, linear.abs()))
            low, high = torch.where(gap > 0, shift, low), torch.where(gap < 0, shift, high)
            newton, middle = (linear - bounded - total) / free, (low + high) / 2
            is_newton = (low < newton) & (newton < high)
            is_closed = middle.isfinite()
            is_settled |= (newton == shift) | (is_closed & ((middle == low) | (middle == high)))
            stride = torch.where(is_newton, stride, 8 * stride)
            otherwise = torch.where(is_closed, middle, shift + stride * gap / volume)
            otherwise = torch.where(is_settled, shift, otherwise)
            shift = torch.where(done, shift, torch.where(is_newton, newton, otherwise))
            done = done | is_settled
        raise InputError("The search for the shift did not end. Scale the field and its bounds.")

    def _guess_shift(self, mean: Tensor) -> Tensor:
        """The shift of a thin sample of each long row, which saves two passes in five."""
        zeros = shift = self._zeros
        stride = self._table.field.shape[1] // _GUESS_CELLS | 1  # Odd, unlike most grids' sides.
        if stride < 16 or self._exchange.groups:
            return shift
        sample = Table(*(x[:, ::stride].contiguous() for x in self._table))
        volume = sample.weight.clamp(min=0).mean() * sample.field.shape[1]
        for _ in range(_GUESS_STEPS):
            row_map = RowMap(zeros, zeros + 1, shift)
            free, total, _, bounded = run_pass(self._backend, Pass.SUMS, sample, row_map)
            newton = (mean * volume - bounded - total) / free
            shift = torch.where(newton.isfinite(), newton, shift)
        return shift

    def _reach(self, linear: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the greatest integral within the bounds."""
        _, weight, *bounds = self._table
        ends = [self._row_totals(torch.where(weight > 0, weight * x, 0.0)) for x in bounds]
        least, most = self._exchange.add(torch.stack(ends))
        slack = self._goal.tolerance * linear.abs()
        for row in ((linear < least - slack) | (linear > most + slack)).nonzero().flatten()[:1]:
            raise InputError(
                f"No field within the bounds has the integral {linear[row]:.9g}: they allow "
                f"{least[row]:.9g} to {most[row]:.9g}. Check the target, the bounds and the weight."
            )
        return least, most

    def _shrink(
        self, centre: Tensor, sums: Tensor, linear: Tensor, quadratic: Tensor, done: Tensor
    ) -> tuple[RowMap, Tensor]:
        """Both targets, with lower=0. A cell that the closed form makes negative stays clipped."""
        slack = self._goal.tolerance * quadratic
        for row in ((linear < 0) | ((linear == 0) & (quadratic > 0))).nonzero().flatten()[:1]:
            raise InputError(
                f"No field above zero has linear = {linear[row]:g} and quadratic = "
                f"{quadratic[row]:g}. Check the targets, or drop the bound."
            )
        row_map = RowMap(centre, *closed_form(sums, centre, self._goal))
        while not done.all():
            centre = row_map.centre + torch.where(done, 0.0, sums[1] / sums[0]).nan_to_num(0)
            before = RowMap(
                centre, row_map.scale, row_map.offset + (centre - row_map.centre) * row_map.scale
            )
            found = torch.where(done, sums, self._sums(before, done))
            mean = found[1] / found[0]
            is_tied = found[2] / found[0] - mean * mean <= _TIED * found[2] / found[0]
            is_stuck = ~done & is_tied & (quadratic - linear**2 / found[0] > slack)
            for row in is_stuck.nonzero().flatten()[:1]:
                raise InputError(
                    f"With lower=0, linear = {linear[row]:.9g} and quadratic = "
                    f"{quadratic[row]:.9g} need all the mass within a volume of "
                    f"{linear[row] ** 2 / quadratic[row]:.6g}, but the largest value of u takes up "
                    f"{found[0, row]:.6g}. No field meets them, or no single one is nearest. Lower "
                    "quadratic, or drop the bound."
                )
            # Equal cells keep their threshold, and only their height is set.
            height = linear / found[0] / (mean * before.scale + before.offset)
            solved = closed_form(found, centre, self._goal)
            pairs = zip(before[1:], solved, strict=True)
            moved = (torch.where(done, a, torch.where(is_tied, a * height, b)) for a, b in pairs)
            row_map = RowMap(centre, *moved)
            done, sums = done | is_tied | ~(found[0] < sums[0]) | (found[0] == 0), found
        return row_map, sums
