"""The projection around a user's own network of time and space."""

from ._module import Conserving, map_series_at, maps_at, summation_of

__all__ = ["Conserving", "map_series_at", "maps_at", "summation_of"]
