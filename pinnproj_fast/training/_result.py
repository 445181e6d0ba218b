"""A finished run: its model, its errors, and the files that store them."""

import json
import math
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch

from .._files import prepare_output, replacing
from ..models._model import Model
from ..models._storage import save_model
from ..problems._problem import Problem
from ..problems._solution import write_arrays
from ..problems._targets import Target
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
        self._problem, self._enforced = problem, tuple(engine.loss.targets)
        self._loss, self._settings = engine.loss, engine.current_settings()
        times, grid = problem._times, problem._grid
        with torch.no_grad():
            prediction = model(*np.ix_(times, *grid.coords)).numpy()
        self._prediction = prediction.astype(facts["settings"]["dtype"])
        self._targets = {name: c(torch.tensor(times)).numpy() for name, c in targets.items()}
        metrics = {"format_version": FORMAT_VERSION, **self._errors(), **facts}
        # JSON has no NaN or infinity.
        self.metrics: dict[str, Any] = {
            name: None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in metrics.items()
        }

    def _errors(self) -> dict[str, float | None]:
        grid, reference = self._problem._grid, self._problem.reference
        errors: dict[str, float | None] = dict.fromkeys(
            ("error_u", "error_linear", "error_quadratic")
        )
        for name, found in grid.integrals(self._prediction).items():
            if name in self._targets:
                errors[f"error_{name}"] = float(np.abs(found - self._targets[name]).sum())
        if reference is not None:
            size = np.linalg.norm(reference.u) or math.nan
            errors["error_u"] = float(np.linalg.norm(self._prediction - reference.u) / size)
            for name, known in grid.integrals(reference.u).items():
                errors[f"target_misfit_{name}"] = float(np.abs(known - self._targets[name]).sum())
        return errors

    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Writes model.pt, prediction.npz, metrics.json and summary.png into the folder."""
        path, problem = Path(folder), self._problem
        prepare_output(path, FILE_NAMES, overwrite)
        save_model(self.model, path / "model.pt")
        arrays = {name: self._targets[name] for name in self._enforced}
        arrays["weight"] = problem._grid.weight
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
