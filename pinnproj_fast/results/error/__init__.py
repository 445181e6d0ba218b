"""A solution's error, from the equation that the error obeys."""

from ._estimate import estimate_error
from ._sizes import error_of_variation
from ._tally import ErrorEstimate

__all__ = ["ErrorEstimate", "error_of_variation", "estimate_error"]
