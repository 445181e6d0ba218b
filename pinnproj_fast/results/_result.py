"""A finished run: its model, its errors, and the files that store them."""

import json
import math
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch

from .._disk import prepare_output, replacing, replacing_all
from .._errors import InputError, MissingLibrary, importing_for, public
from .._host import on_host
from ..conservation import Target, known_targets, target_values
from ..engines import Engine, select_engine
from ..grids import INTEGRAL_NAMES, Array, naming_arrays, write_arrays
from ..loss import Ansatz, Formulation, Objective, Window
from ..migrations import PICKLE_VERSION, upgrade_pickled_result
from ..models import (
    FittedUnknown,
    give_verdict,
    mirrored_model,
    mirrored_parameters,
    parts_of,
    save_model,
    trained_range,
)
from ..problems import Definition, Problem, definition_of
from ..settings import FILE_NAMES, Settings
from ._metrics import measure_errors, predict

FORMAT_VERSION = 1

# A large grid is measured and stored at fewer times, so that a run that must stop ends promptly.
# It keeps all its cells, since the integrals hold on those.
_MOST_VALUES = 10_000_000
_LEAST_FRAMES = 10


class TrainedWindow(NamedTuple):
    window: Window
    adaptations: Mapping[str, Any]  # How training had changed the window's objective at the end.


@public
class Result:
    """What ``train`` returns.

    Attributes:
        model: the best model of the run.
        metrics: errors, timings and settings, as in metrics.json.
            Its ``status`` is ``"solved"``, ``"unfinished"`` or ``"suspect"``.
        stop_reason: why the optimizer stopped, such as ``"no_progress"``.
    """

    _sizes_by_values = True  # False in an older pickle, whose networks have its release's scales.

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
        self._problem = problem
        self._settings = settings
        # The targets and the windows suffice to build the objectives again, which a pickle could
        # not hold in a stable form.
        self._curves = ansatz.targets
        self._windows = tuple(windows)
        definition = definition_of(problem)
        frames = max(_LEAST_FRAMES, _MOST_VALUES // math.prod(definition.grid.shape))
        definition = _at_frames(definition, frames)
        fields = definition.fields
        times = definition.times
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

    def __getstate__(self) -> dict[str, Any]:
        windows = [(vars(window), adaptations) for window, adaptations in self._windows]
        return vars(self) | {"format_version": PICKLE_VERSION, "_windows": windows}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state := upgrade_pickled_result(state))
        self._windows = tuple(TrainedWindow(Window(**x), rest) for x, rest in state["_windows"])
        give_verdict(self.model, self.metrics)

    @on_host
    def save(self, folder: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Writes model.pt, prediction.npz, metrics.json and summary.png into the folder.

        They replace any earlier files as a set. If one cannot be written, the old ones all stay.
        """
        problem = details_of(self).problem
        prepare_output(Path(folder), FILE_NAMES, overwrite)
        # The times that a run has not reached hold only the last network's guess.
        kept = ~trained_range(self.model).outside(0, torch.tensor(problem.times)).numpy()
        arrays = {name: self._targets[name][kept] for name in self._enforced}
        arrays["weight"] = problem.grid.weight
        arrays |= naming_arrays(problem.fields.names, problem.grid, arrays)
        coords = problem.grid.coords
        missing = None
        with replacing_all(Path(folder), FILE_NAMES) as path:
            save_model(self.model, path / "model.pt")
            write_arrays(
                path / "prediction.npz",
                problem.times[kept],
                coords,
                self._prediction[kept],
                **arrays,
            )
            with replacing(path / "metrics.json") as file:
                file.write(json.dumps(self.metrics, indent=2).encode() + b"\n")
            try:
                self._save_summary(problem, path / "summary.png")
            except MissingLibrary as error:  # The other files are still worth saving.
                missing = error
        if missing is not None:
            raise missing

    def _save_summary(self, problem: Definition, path: Path) -> None:
        with importing_for("The run is saved, but its plot"):
            from ._summary import draw_summary

        figure = draw_summary(problem, self._prediction, self._targets, self.metrics, self.model)
        with replacing(path) as file:
            figure.savefig(file, format="png", dpi=130)

    def __repr__(self) -> str:
        shown = ("problem", "method", "error_u", "error_linear", "error_quadratic", "stop_reason")
        return f"Result({', '.join(f'{name}={self.metrics[name]!r}' for name in shown)})"


class ResultDetails(NamedTuple):
    problem: Definition
    settings: Settings
    prediction: np.ndarray  # The model at the problem's frames and cells.
    targets: Mapping[str, np.ndarray]  # Each known c(t) at the frames, by its label.
    enforced: tuple[str, ...]  # The labels of the integrals that the run enforced.


def _at_frames(problem: Definition, most: int) -> Definition:
    """The problem with at most so many frames. It keeps all those of a reference."""
    if problem.reference is not None or most >= problem.times.size:
        return problem
    return replace(problem, times=np.linspace(*problem.time, most))


def turn_to_users_time(result: Result) -> None:
    """A problem with final values is trained and judged in mirrored time, which this undoes."""
    if definition_of(result._problem).is_backward:
        result.model = mirrored_model(result.model)
        result._prediction = result._prediction[::-1].copy()
        result._targets = {label: values[::-1].copy() for label, values in result._targets.items()}


def details_of(result: Result) -> ResultDetails:
    problem = _at_frames(definition_of(result._problem), len(result._prediction))
    if problem.observations is not None:  # At the user's times, for the plots.
        problem = replace(
            problem, observations=problem.observations.mirrored(problem.equation.vocabulary.mirror)
        )
    return ResultDetails(
        problem, result._settings, result._prediction, result._targets, result._enforced
    )


class WindowLoss(NamedTuple):
    engine: Engine
    objective: Objective
    parameters: Array
    share: float  # The window's share of the time that all windows cover.


def losses_of(result: Result) -> Iterator[WindowLoss]:
    """Each window's objective as the run left it, in float64, and projected as its model is."""
    problem = definition_of(result._problem)
    if not result._sizes_by_values:
        problem = replace(problem, sizes_by_values=False)
    settings = replace(result._settings, dtype="float64")
    if problem.observations is not None:
        raise InputError(
            "This result is a fit, whose windows share one loss. Its standard errors and "
            "correlations are in its metrics."
        )
    formulation = Formulation(problem, result.metrics["method"], result._curves, settings)
    choice = "reference" if result.metrics["engine"] == "reference" else "auto"
    theta = result.model.theta.detach().cpu().double().numpy()
    if problem.is_backward:
        theta = mirrored_parameters(parts_of(result.model).networks, theta)
    covered = result._windows[-1].window.span[1] - problem.time[0]
    last: WindowLoss | None = None
    for index, (window, adaptations) in enumerate(result._windows):
        if last is None:
            objective = formulation.objective(window)
        else:
            before = result._windows[index - 1].window, last.parameters
            objective = last.engine.window_objective(formulation, window, before, {})
        objective = objective.with_adaptations(**adaptations).with_deferral(False)
        engine, _ = select_engine(choice, objective, formulation.settings_of(window))
        parameters, theta = np.split(theta, [objective.ansatz.network.size])
        last = WindowLoss(engine, objective, parameters, window.length / covered)
        yield last
