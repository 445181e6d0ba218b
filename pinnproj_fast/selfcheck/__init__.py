"""``pinnproj check``: whether the package gives right answers on one device, and how fast."""

from ._report import check_installation
from ._timings import CALLS_IN_A_GRAPH, SHAPES, in_a_graph, plain_formula

__all__ = ["CALLS_IN_A_GRAPH", "SHAPES", "check_installation", "in_a_graph", "plain_formula"]
