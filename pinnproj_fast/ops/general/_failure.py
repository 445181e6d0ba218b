"""Why a row has failed. A kernel tells only which, so the formula repeats that one row."""

from typing import Any

import numpy as np
from torch import Tensor

from ..._errors import InputError
from .._arguments import ProjectionCall
from .._cells import Cells, batch_shape, row_note
from ..closed_form import project_closed_form
from . import _formula


def by_formula(call: ProjectionCall) -> Tensor:
    """Any projection that the kernels take. The linear target has an axis over the functions."""
    if call.quadratic is None and not call.scales:
        return _formula.project(call, None)
    linear = None if call.linear is None else call.linear[0]
    return project_closed_form(call.changed(linear=linear), "torch", None)


def explain_failure(call: ProjectionCall, has_failed: Tensor) -> None:
    """Raises for the first row that has failed, with the reason that the formula gives for it."""
    if not has_failed.any():
        return
    place, shape = int(has_failed.flatten().argmax()), has_failed.shape
    dims = call.cells.dims
    at = [slice(i, i + 1) for i in np.unravel_index(place, shape)]
    of_cells = [slice(None) if axis in dims else part for axis, part in enumerate(at)]
    of_rows = [part for axis, part in enumerate(at) if axis not in dims]

    def own(values: Any, parts: list[slice]) -> Any:
        if values is None or not values.ndim or not parts:
            return values
        sizes = values.shape[-len(parts) :]
        return values[
            (..., *(p if n > 1 else slice(None) for p, n in zip(parts, sizes, strict=True)))
        ]

    names = "field", "lower", "upper", "along", "basis"
    row = call.changed(
        **{name: own(getattr(call, name), of_cells) for name in names},
        linear=own(call.linear, of_rows),
        quadratic=own(call.quadratic, of_rows),
        cells=Cells(dims, own(call.cells.weight, of_cells), own(call.cells.mask, of_cells)),
        tolerance=call.tolerance / 2,  # Rounding must not let the formula accept the row.
    )
    note = row_note(place, batch_shape(shape, dims))
    try:
        _formula.check_bounds(row)
        by_formula(row)
    except InputError as error:
        raise InputError(f"{error}{note}") from None
    raise InputError(
        "The search for the nearest field did not end, since the targets lie at the edge of what "
        f"the bounds allow. Pass infeasible='nearest'.{note}"
    )
