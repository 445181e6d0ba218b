"""The projection onto any differentiable constraints, by Newton's method."""

from ._project import project_onto

__all__ = ["project_onto"]
