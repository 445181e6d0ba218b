"""``train`` for a problem with observations: the fit, its checkpoints and its files."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

from ..problems import definition_of
from ..results import Result
from ._checkpoint import blaming_the_file, read_checkpoint, write_checkpoint
from ._identity import fingerprint, identify
from ._output import RunFolder
from ._reporting import progress_of_fit
from .fitting import FitState, PosedFit, fit, result_of_fit


class FitCheckpoints:
    """Keeps the state from before the latest round. A resumed fit repeats that round exactly."""

    def __init__(self, path: Path, identity: Mapping[str, Any], interval: float) -> None:
        self._path, self.identity, self._interval = path, identity, interval
        self._latest: FitState | None = None
        self._due = 0.0

    def offer(self, state: FitState) -> None:
        self._latest = state
        if time.perf_counter() >= self._due:
            self.write()
            self._due = time.perf_counter() + self._interval

    def write(self) -> None:
        if self._latest is not None:
            write_checkpoint(self._path, self.identity, {"fit": asdict(self._latest)})

    def resume(self) -> FitState:
        with blaming_the_file(self._path):
            contents = read_checkpoint(self._path, self.identity)
            self.identity = contents["identity"]
            return FitState.of(contents["fit"])


def run_fit(
    posed: PosedFit,
    facts: dict[str, Any],
    progress: Callable[..., object] | None,
    folder: RunFolder | None,
    resume: bool,
    interval: float,
    signals: Sequence[int],
) -> Result:
    setup, state, engine, _, objective = posed
    problem, checkpoints = definition_of(setup.targets.problem), None
    if folder is not None:
        asked = {"conserve": setup.targets.conserve}
        choices = {name: facts[name] for name in ("method", "seed")} | asked
        identity = identify(problem, objective, choices, facts["preset"], setup.settings)
        checkpoints = FitCheckpoints(folder.checkpoint_path, identity, interval)
        state = checkpoints.resume() if resume else state
        facts = facts | {"fingerprint": fingerprint(checkpoints.identity)}
    keep = checkpoints.offer if checkpoints else lambda _: None
    report = progress_of_fit(problem.time[0], progress)
    state, stop_reason = fit(setup, state, engine, report, keep, signals)
    spent = {"evaluations": state.spent[0], "seconds": state.spent[1], "stop_reason": stop_reason}
    result = result_of_fit(setup, state, engine, facts | spent)
    if folder is not None and checkpoints is not None:
        folder.finish(result, checkpoints.write)
    return result
