"""Fields whose spatial axes are split over the ranks of a process group."""

from ._collectives import across_ranks
from ._dtensor import Shards, is_dtensor
from ._integrals import sum_integrals

__all__ = ["Shards", "across_ranks", "is_dtensor", "sum_integrals"]
