"""The Triton back end. It is imported on first use, since Triton takes a while to load."""

from ._clipped import run_pass
from ._launch import allocate_like, run_task
from ._search import search

__all__ = ["allocate_like", "run_pass", "run_task", "search"]
