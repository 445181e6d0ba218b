"""A finished run: its model, its errors, and the files that store them."""

import copy
import json
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._disk import prepare_output, replacing
from .._errors import InputError, importing_for
from .._host import on_host
from ..conservation import Target, known_targets, target_values
from ..engines import Engine, select_engine
from ..grids import INTEGRAL_NAMES, Array, naming_arrays, write_arrays
from ..loss import Ansatz, Formulation, Objective, Window
from ..models import FittedUnknown, save_model
from ..problems import Definition, Problem, definition_of
from ..settings import FILE_NAMES, Settings
from ._metrics import measure_errors, predict

FORMAT_VERSION = 1


class TrainedWindow(NamedTuple):
    window: Window
    adaptations: Mapping[str, Any]  # Those of its last objective.


class Result:
    """What ``train`` returns.

    Attributes:
        model: the best model of the run.
        metrics: errors, timings and settings, as in metrics.json.
            Its ``status`` is ``"solved"``, ``"unfinished"`` or ``"suspect"``.
        stop_reason: why the optimizer stopped, such as ``"no_progress"``.
    """

    def __init__(
        self,
        problem: Problem,
        pieces: Sequence[tuple[Ansatz, Array]],
        windows: Sequence[TrainedWindow],
        settings: Settings,
        facts: Mapping[str, Any],
        targets: Mapping[str, Target],
        estimates: Sequence[FittedUnknown] = (),
    ) -> None:
        (*earlier, ansatz), parameters = zip(*pieces, strict=True)
        networks = [each.network for each in earlier]
        self.model = ansatz.model(np.concatenate(parameters), networks, problem.time[1], estimates)
        self.stop_reason: str = facts["stop_reason"]
        self._problem, self._settings = copy.copy(problem), settings
        # Enough to build the objectives again. Unlike those, these are stable in a pickle.
        self._curves, self._windows = ansatz.targets, tuple(windows)
        definition = definition_of(problem)
        fields, times = definition.fields, definition.times
        self._enforced = tuple(target_values(fields, self._curves, times[:1]))
        self._prediction = predict(definition, self.model, settings.dtype)
        if definition.reference is not None:  # Every error can be measured, whatever was enforced.
            for pair in product(fields.names, INTEGRAL_NAMES):
                targets = known_targets(definition, pair, settings.target_rule) | dict(targets)
        self._targets = target_values(fields, targets, times)
        errors = measure_errors(definition, self._prediction, self._targets)
        # JSON has no NaN or infinity.
        self.metrics: dict[str, Any] = {
            name: None if isinstance(value, float) and not math.isfinite(value) else value
            for name, value in {"format_version": FORMAT_VERSION, **errors, **facts}.items()
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        if (loss := state.pop("_loss", None)) is not None:  # The first release pickled its loss.
            pde, settings = loss.terms[0], state["_settings"]
            state["_curves"] = loss.targets
            adaptations = {
                "nodes": [settings.time_nodes, settings.space_nodes],
                "is_deferred": False,
                "points": pde.points.numpy(),
                "importance": None if pde.emphasis is None else pde.emphasis.numpy(),
            }
            window = Window(state["_problem"].time, state["metrics"]["seed"])
            state["_windows"] = (TrainedWindow(window, adaptations),)
        vars(self).update(state)

    @on_host
    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Writes model.pt, prediction.npz, metrics.json and summary.png into the folder."""
        path, problem = Path(folder), definition_of(self._problem)
        prepare_output(path, FILE_NAMES, overwrite)
        save_model(self.model, path / "model.pt")
        arrays = {name: self._targets[name] for name in self._enforced}
        arrays["weight"] = problem.grid.weight
        arrays |= naming_arrays(problem.fields.names, problem.grid, arrays)
        write_arrays(
            path / "prediction.npz",
            problem.times,
            problem.grid.coords,
            self._prediction,
            **arrays,
        )
        with replacing(path / "metrics.json") as file:
            file.write(json.dumps(self.metrics, indent=2).encode() + b"\n")

        with importing_for("The run is saved, but its plot"):
            from ._summary import draw_summary

        figure = draw_summary(problem, self._prediction, self._targets, self.metrics, self.model)
        with replacing(path / "summary.png") as file:
            figure.savefig(file, format="png", dpi=130)

    def __repr__(self) -> str:
        shown = ("problem", "method", "error_u", "error_linear", "error_quadratic", "stop_reason")
        return f"Result({', '.join(f'{name}={self.metrics[name]!r}' for name in shown)})"


class ResultDetails(NamedTuple):
    problem: Definition
    settings: Settings
    prediction: np.ndarray  # The model at the problem's frames and cells.
    targets: Mapping[str, np.ndarray]  # Each known c(t) at the frames, by its label.
    enforced: tuple[str, ...]  # The labels of those that the run enforced.


def details_of(result: Result) -> ResultDetails:
    problem = definition_of(result._problem)
    return ResultDetails(
        problem, result._settings, result._prediction, result._targets, result._enforced
    )


class WindowLoss(NamedTuple):
    engine: Engine
    objective: Objective
    parameters: Array
    share: float  # Of the time that the windows cover.


def losses_of(result: Result) -> Iterator[WindowLoss]:
    """In float64, as the run left them, and with the projection that its model has."""
    problem, settings = definition_of(result._problem), replace(result._settings, dtype="float64")
    if problem.observations is not None:
        raise InputError(
            "This result is a fit, whose windows share one loss. Its standard errors and "
            "correlations are in its metrics."
        )
    formulation = Formulation(problem, result.metrics["method"], result._curves, settings)
    choice = "reference" if result.metrics["engine"] == "reference" else "auto"
    theta, covered = (
        result.model.theta.detach().cpu().double().numpy(),
        result._windows[-1].window.span[1] - problem.time[0],
    )
    last: WindowLoss | None = None
    for index, (window, adaptations) in enumerate(result._windows):
        if last is None:
            objective = formulation.objective(window)
        else:
            before = result._windows[index - 1].window, last.parameters
            objective = last.engine.window_objective(formulation, window, before, {})
        objective = objective.with_adaptations(**adaptations).with_deferral(False)
        engine, _ = select_engine(choice, objective, formulation.settings_of(window))
        own, theta = np.split(theta, [objective.ansatz.network.size])
        last = WindowLoss(engine, objective, own, window.length / covered)
        yield last
