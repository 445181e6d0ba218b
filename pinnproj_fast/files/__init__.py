"""Reading solutions from the files that people have."""

from ._facts import facts_of, repeated_frames
from ._load import load_solution

__all__ = ["facts_of", "load_solution", "repeated_frames"]
