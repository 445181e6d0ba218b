"""Which folder serves a checked call."""

import math
from typing import NamedTuple

from torch import Tensor

from .._torch_internals import is_exporting
from ._arguments import ProjectionCall
from ._by_rows import project_by_rows
from ._other_bounds import is_above_zero, nonnegative, scale_within_bounds
from ._rounding import HALF_TYPES
from .closed_form import integrate, project_closed_form
from .general import checked_cells, integrate_general, project_general
from .kernels import has_short_rows
from .rowwise import Reduction, integrate_segments
from .sharded import sum_integrals

_BALANCED_ROW = 64  # From so many cells on, the closed form rounds a half for both integrals.
_SMALL_FIELD = 1 << 18  # Up to here, steering a search from Python costs more than its passes.


class Route(NamedTuple):
    """Where a call runs."""

    backend: str
    ranks: Reduction | None

    def project(self, call: ProjectionCall, out: Tensor | None = None) -> Tensor:
        """Returns ``out`` if a kernel could write there directly, and else a new tensor."""
        is_bounded = call.lower is not None or call.upper is not None
        if self._is_general(call, is_bounded):
            return project_general(checked_cells(call), self.backend, self.ranks, out)
        if is_bounded and self.backend == "torch" and is_exporting() and call.segments is None:
            return scale_within_bounds(call, "torch") if call.scales else nonnegative(call)
        if call.scales and is_above_zero(call) and self._has_short_rows(call):
            return scale_within_bounds(checked_cells(call), self.backend)
        if is_bounded or call.segments is not None or self.ranks is not None:
            return project_by_rows(call, self.backend, self.ranks or Reduction())
        return project_closed_form(call, self.backend, out)

    def integrate(self, call: ProjectionCall) -> tuple[Tensor, Tensor]:
        """Both integrals of the call's field, shaped as its targets would be."""
        field, cells = call.field, call.cells
        if call.basis is not None or self._has_short_rows(call):
            call = call.changed(linear=None, quadratic=None, lower=None, upper=None, along=None)
            call = checked_cells(call.changed(dtype=field.dtype, scales=False))
            return integrate_general(call, self.backend, self.ranks)
        if call.segments is None:
            linear, quadratic = integrate(field, cells, self.backend)
        else:
            linear, quadratic = integrate_segments(field, cells, call.segments, self.backend)
        if self.ranks is None:
            return linear, quadratic
        return sum_integrals(linear, quadratic, self.ranks)

    def _is_general(self, call: ProjectionCall, is_bounded: bool) -> bool:
        if call.along is not None or call.basis is not None:
            return True
        if call.quadratic is None and not call.scales:
            # Only the general map lets a row miss its target, or exports with its search.
            is_needed = call.tolerance == math.inf or (is_bounded and is_exporting())
            return is_needed or self._has_short_rows(call) or (is_bounded and self._is_small(call))
        if is_bounded or self.backend != "native" or not self._has_short_rows(call):
            return False
        cells = math.prod([call.field.shape[axis] for axis in call.cells.dims])
        return call.scales or call.dtype not in HALF_TYPES or cells < _BALANCED_ROW

    def _has_short_rows(self, call: ProjectionCall) -> bool:
        return self._is_whole(call) and has_short_rows(
            self.backend, call.field.shape, call.cells.dims
        )

    def _is_small(self, call: ProjectionCall) -> bool:
        return (
            self._is_whole(call)
            and self.backend == "native"
            and 0 < call.field.numel() <= _SMALL_FIELD
        )

    def _is_whole(self, call: ProjectionCall) -> bool:
        return self.ranks is None and call.segments is None and not call.field.is_complex()
