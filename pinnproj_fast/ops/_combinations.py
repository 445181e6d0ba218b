"""The combinations of arguments whose nearest point ``project`` cannot find."""

from typing import Any

from torch import Tensor

from .._errors import InputError
from ._targets import Target


def require_closed_form(
    field: Tensor, linear: Target, quadratic: Target, given: dict[str, Any]
) -> None:
    has_linear, has_quadratic = linear.value is not None, quadratic.value is not None
    has_along, has_basis = given["along"] is not None, given["basis"] is not None
    has_range = linear.high is not None or quadratic.high is not None
    is_bounded = given["lower"] is not None or given["upper"] is not None
    is_variance, may_lack_linear = (
        given["variance"] is not None,
        not has_linear or linear.is_free is not None,
    )
    if is_variance and given["quadratic"] is not None:
        raise InputError("variance= takes the place of quadratic=. Give one of them.")
    if is_variance and is_bounded and may_lack_linear:
        raise InputError(
            "With bounds, variance= needs linear= in each row, and lower=0. Give those."
        )
    for is_refused, combination in (
        (has_along and has_quadratic, "along= with quadratic= or variance="),
        (has_basis and is_variance, "basis= with variance="),
        (has_basis and has_quadratic and is_bounded, "basis= with quadratic= and bounds"),
        (has_range and has_linear and has_quadratic, "Between beside another target"),
        (has_range and has_basis and len(given["basis"]) > 1, "Between with several functions"),
    ):
        if is_refused:
            raise InputError(
                f"The nearest point has no closed form for {combination}. Use project_onto."
            )
    if has_basis and not has_linear:
        raise InputError("basis= says what linear= integrates. Give that too, or drop it.")
    if given["correction"] == "scale" and (has_along or has_basis or is_variance):
        raise InputError(
            "correction='scale' moves each cell by its own value, so it takes no along=, basis= or "
            "variance=. Drop it. For a field that is not negative, along=u has the same effect."
        )
    if linear.high is not None and field.is_complex():
        raise TypeError("Complex values have no order. Give Between to a real integral alone.")
