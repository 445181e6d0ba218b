"""Arithmetic that the optimizers share."""

import numpy as np
from numpy.typing import NDArray

Vector = NDArray[np.float64]

# An update needs this cosine between the step and the change of gradient.
_LEAST_COSINE = 1e-10


def dot(a: Vector, b: Vector) -> float:
    """Not through BLAS, whose threads would fight those of the loss for the cores."""
    return float(np.einsum("i,i", a, b))


def has_curvature(step: Vector, change: Vector) -> bool:
    least = _LEAST_COSINE * dot(step, step) ** 0.5 * dot(change, change) ** 0.5
    return dot(step, change) > least > 0


def unit_descent(gradient: Vector) -> Vector:
    """A step of length one downhill."""
    downhill = gradient / -np.abs(gradient).max()
    return downhill / dot(downhill, downhill) ** 0.5
