"""The model on the problem's grid, and its distance from the reference and the targets."""

import math
from collections.abc import Mapping
from itertools import product
from typing import Any

import numpy as np
import torch

from ..grids import INTEGRAL_NAMES
from ..models import Model
from ..problems import Definition

TOLERANCE = 0.01  # The relative error below which a run is solved.


def predict(problem: Definition, model: Model, dtype: str) -> np.ndarray:
    """The model's values at every frame and cell, in the precision of the training.

    A run that stopped short is measured at every frame too, so that its errors do not flatter it.
    """
    with torch.no_grad():
        prediction = model(*np.ix_(problem.times, *problem.grid.coords), extrapolate=True).numpy()
    is_complex = problem.fields.is_complex
    return prediction.astype(np.promote_types(dtype, np.complex64) if is_complex else dtype)


def measure_errors(
    problem: Definition, prediction: np.ndarray, targets: Mapping[str, np.ndarray]
) -> dict[str, float | None]:
    """The paper's Error u and Error c, by their keys in metrics.json."""
    fields = problem.fields
    reference = problem.reference
    errors: dict[str, Any] = dict.fromkeys(("error_u", "error_linear", "error_quadratic"))
    frames = {"error": prediction} | ({"target_misfit": reference.u} if reference else {})
    for (kind, u), name in product(frames.items(), INTEGRAL_NAMES):
        integrals = fields.integrals(problem.grid, u)
        misses = {
            f"{kind}_{label}": float(np.abs(integrals[label] - targets[label]).sum())
            for label in (fields.label(field, name) for field in fields.names)
            if label in targets
        }
        errors |= misses | ({f"{kind}_{name}": sum(misses.values())} if misses else {})
    if reference is not None:
        errors["error_u"] = _relative_error(prediction, reference.u)
        if len(fields.names) > 1:
            for field, known in fields.each(reference.u):
                predicted = dict(fields.each(prediction))[field]
                errors[f"error_u_{field}"] = _relative_error(predicted, known)
    return errors


def _relative_error(predicted: np.ndarray, known: np.ndarray) -> float:
    return float(np.linalg.norm(predicted - known) / (np.linalg.norm(known) or math.nan))


def report_estimate(
    solved: float | None, error: float, sizes: Mapping[str, float] | None, prediction: np.ndarray
) -> dict[str, Any]:
    """The estimate of Error u for metrics.json, which is relative to the RMS of the fields.

    ``solved`` is that figure from the solve for the error, if there was one. Otherwise the windows'
    own ``error`` is rescaled, which is relative to ``sizes``.
    """
    if sizes is None:  # The run had no tolerance, and so measured nothing.
        return {"error_estimate": None, "error_estimate_note": None}
    note = "It leaves out any error in the problem's data."
    if solved is None:
        variation = math.sqrt(np.mean(np.square(list(sizes.values()))))
        solved = error * variation / max(math.sqrt(np.mean(np.abs(prediction) ** 2)), variation)
        note = (
            "It leaves out how errors grow from one window to the next, as they do under chaos or "
            "an instability, and any error in the problem's data or targets."
        )
    return {
        "error_estimate": solved if math.isfinite(solved) else None,
        "error_estimate_note": note,
    }


def percent(error: float) -> str:
    if not error < 0.995:
        return "100% or more"
    return f"{100 * error:.2g}%" if error >= 1e-4 else f"{error:.0e}".replace("e-0", "e-")
