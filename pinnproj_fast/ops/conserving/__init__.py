"""The projection around a user's own network of time and space."""

from ._module import Conserving

__all__ = ["Conserving"]
