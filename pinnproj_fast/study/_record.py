"""One run of the study, and what is kept of it."""

import math
import warnings
from typing import Any

import numpy as np

from ..grids import Array
from ..problems import problem
from ..results import Result, details_of
from ..settings import STUDY_PRESET
from ..training import Progress, train
from ._hessian import Hessian
from ._machine import describe_machine
from ._plan import Run

# "row" is its line of results.csv. "curves" and "density" are for the figures.
Record = dict[str, Any]

COLUMNS = (
    *Run._fields,
    "error_u",
    "error_linear",
    "error_quadratic",
    "frame_error_linear",
    "frame_error_quadratic",
    "seconds",
    "evaluations",
    "loss",
    "top_eigenvalue",
    "stop_reason",
    "diverged",
)
_EIGENVALUE_TOLERANCE = 1e-4


def perform(run: Run, max_evaluations: int | None, progress: Progress | None = None) -> Record:
    with warnings.catch_warnings():
        # A run's warnings advise flags that the study lacks. The report counts the failed runs.
        warnings.simplefilter("ignore", RuntimeWarning)
        result = train(
            problem(run.problem),
            run.method,
            None if run.method == "pinn" else run.conserve,
            STUDY_PRESET,
            run.seed,
            progress=progress,
            max_evaluations=max_evaluations,
            soft_weight=run.soft_weight,
        )
    if result.stop_reason == "interrupted":
        raise KeyboardInterrupt
    row = {name: result.metrics.get(name) for name in COLUMNS} | run._asdict()
    # An Error u above one is worse than answering zero.
    row["diverged"] = row["loss"] is None or row["error_u"] is None or row["error_u"] > 1
    curves = _curves(result)
    for name, curve in curves.items():
        error = float(np.abs(curve["model"] - curve["reference"]).sum())
        row[f"frame_error_{name}"] = error if math.isfinite(error) else None
    record = {
        "row": row,
        "machine": describe_machine(),
        "curves": {name: {k: _listed(v) for k, v in c.items()} for name, c in curves.items()},
    }
    if run.needs_hessian and row["loss"] is not None:
        hessian = Hessian(result, seed=run.seed)
        row["top_eigenvalue"] = float(hessian.top_eigenvalues(tolerance=_EIGENVALUE_TOLERANCE)[0])
        if run.seed == 0:
            density = hessian.density()
            record["density"] = {
                "nodes": density.nodes.tolist(),
                "weights": density.weights.tolist(),
            }
    return record


def _curves(result: Result) -> dict[str, dict[str, Array]]:
    details = details_of(result)
    grid, reference = details.problem.grid, details.problem.reference
    assert reference is not None
    found, known = grid.integrals(details.prediction), grid.integrals(reference.u)
    return {
        name: {"t": reference.t, "model": found[name], "target": target, "reference": known[name]}
        for name, target in details.targets.items()
    }


def _listed(values: Array) -> list[float | None]:
    """JSON has no NaN."""
    return [value if math.isfinite(value) else None for value in values.tolist()]
