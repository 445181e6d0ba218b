"""A finished run: its model, its errors, and the files that store them."""

import json
import math
import os
from collections.abc import Mapping
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._files import prepare_output, replacing
from ..models import Model, save_model
from ..problems import INTEGRAL_NAMES, Problem, Target, known_targets, target_values, write_arrays
from ._engine import Engine

FORMAT_VERSION = 1
FILE_NAMES = ("model.pt", "prediction.npz", "metrics.json", "summary.png")


class Result:
    """What ``train`` returns.

    Attributes:
        model: the best model of the run.
        metrics: errors, timings and settings, as in metrics.json.
        stop_reason: why the optimizer stopped.
    """

    def __init__(
        self,
        problem: Problem,
        model: Model,
        facts: Mapping[str, Any],
        targets: Mapping[str, Target],
        engine: Engine,
    ) -> None:
        self.model = model
        self.stop_reason: str = facts["stop_reason"]
        self._problem, self._loss, self._settings = problem, engine.loss, engine.current_settings()
        fields, times, grid = problem._fields, problem._times, problem._grid
        self._enforced = tuple(target_values(fields, engine.loss.targets, times[:1]))
        with torch.no_grad():
            prediction = model(*np.ix_(times, *grid.coords)).numpy()
        precision = np.dtype(self._settings.dtype)
        self._prediction = prediction.astype(
            np.promote_types(precision, np.complex64) if fields.is_complex else precision
        )
        if problem.reference is not None:  # Every error can be measured, whatever was enforced.
            for pair in product(fields.names, INTEGRAL_NAMES):
                targets = known_targets(problem, pair, self._settings.target_rule) | dict(targets)
        self._targets = target_values(fields, targets, times)
        metrics = {"format_version": FORMAT_VERSION, **self._errors(), **facts}
        # JSON has no NaN or infinity.
        self.metrics: dict[str, Any] = {
            name: None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in metrics.items()
        }

    def _errors(self) -> dict[str, float | None]:
        fields, grid, reference = (
            self._problem._fields,
            self._problem._grid,
            self._problem.reference,
        )
        errors: dict[str, Any] = dict.fromkeys(("error_u", "error_linear", "error_quadratic"))
        frames = {"error": self._prediction} | ({"target_misfit": reference.u} if reference else {})
        for (kind, u), name in product(frames.items(), INTEGRAL_NAMES):
            found = fields.integrals(grid, u)
            misses = {
                f"{kind}_{label}": float(np.abs(found[label] - self._targets[label]).sum())
                for label in (fields.label(field, name) for field in fields.names)
                if label in self._targets
            }
            errors |= misses | ({f"{kind}_{name}": sum(misses.values())} if misses else {})
        if reference is not None:
            errors["error_u"] = _relative_error(self._prediction, reference.u)
            if len(fields.names) > 1:
                for field, known in fields.each(reference.u):
                    own = dict(fields.each(self._prediction))[field]
                    errors[f"error_u_{field}"] = _relative_error(own, known)
        return errors

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Writes model.pt, prediction.npz, metrics.json and summary.png into the folder."""
        path, problem = Path(folder), self._problem
        prepare_output(path, FILE_NAMES, overwrite)
        save_model(self.model, path / "model.pt")
        arrays = {name: self._targets[name] for name in self._enforced}
        arrays["weight"] = problem._grid.weight
        if len(problem.fields) > 1:
            arrays["fields"] = np.array(problem.fields)
        write_arrays(
            path / "prediction.npz",
            problem._times,
            problem._grid.coords,
            self._prediction,
            **arrays,
        )
        with replacing(path / "metrics.json") as file:
            file.write(json.dumps(self.metrics, indent=2).encode() + b"\n")

        from ._summary import draw_summary  # Loading Matplotlib takes half a second.

        figure = draw_summary(problem, self._prediction, self._targets, self.metrics)
        with replacing(path / "summary.png") as file:
            figure.savefig(file, format="png", dpi=130)

    def __repr__(self) -> str:
        shown = ("problem", "method", "error_u", "error_linear", "error_quadratic", "stop_reason")
        return f"Result({', '.join(f'{name}={self.metrics[name]!r}' for name in shown)})"


def _relative_error(found: np.ndarray, known: np.ndarray) -> float:
    return float(np.linalg.norm(found - known) / (np.linalg.norm(known) or math.nan))
