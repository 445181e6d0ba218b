"""What a field's error is relative to: how much the field varies, or else its size."""

import numpy as np

from ...problems import Definition

_ROUNDING = 1e-11  # A smaller variation, relative to the size, is float64's rounding.
# In a known solution, a smaller variation is taken for noise: by whether it fits float32.
_NOISE = {True: 1e-5, False: 1e-8}


def size_for_errors(variation: float, size: float, uncertainty: float = 0.0) -> float:
    """From a field's standard deviation and its RMS, which are known to within ``uncertainty``.

    The result is zero for a field that cannot be told from zero.
    """
    if variation > max(_ROUNDING * size, uncertainty):
        return variation
    return size if size > uncertainty else 0.0


def error_of_variation(problem: Definition, prediction: np.ndarray, known: np.ndarray) -> float:
    """The worst field's relative L2 error, against a known solution."""
    errors = [0.0]
    for (_, found), (_, u) in zip(*map(problem.fields.each, (prediction, known)), strict=True):
        norm = float(np.linalg.norm(u))
        noise = _NOISE[np.array_equal(u.real, u.real.astype(np.float32))] * norm
        if size := size_for_errors(float(np.linalg.norm(u - u.mean())), norm, noise):
            errors.append(float(np.linalg.norm(found - u) / size))
    return float(np.max(errors))
