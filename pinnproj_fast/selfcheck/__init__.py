"""``pinnproj check``: whether the package gives right answers on one device, and how fast."""

from ._report import check_installation
from ._timings import SHAPES, plain_formula

__all__ = ["SHAPES", "check_installation", "plain_formula"]
