"""The projection onto any differentiable constraints."""

from ._project import project_onto

__all__ = ["project_onto"]
