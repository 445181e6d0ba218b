"""Numba finite-difference solvers: arrays in, arrays out."""

from ._crank_nicolson import kdv, reaction_diffusion
from ._weno import advect, wave

__all__ = ["advect", "kdv", "reaction_diffusion", "wave"]
