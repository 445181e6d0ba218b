"""A run's folder: who may write there, what is resumed from it, and what is written at the end."""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from .._disk import locked, prepare_output, remove_partial_files
from .._errors import InputError
from ..results import Result
from ..settings import FILE_NAMES
from ._checkpoint import START_AFRESH, Checkpoints, blaming_the_file, read_checkpoint
from ._identity import differences, fingerprint, identify
from ._resuming import Start, limits_of
from ._task import Task
from .policy import Attempt, End

_HEADER = ("identity", "fingerprint", "origin", "limits")
_TIMINGS = ("seconds", "setup_seconds")


class SaveError(InputError):
    """The run has ended, but its files could not be written. ``result`` holds it."""

    result: Result


class RunFolder:
    """Only the first rank calls its methods. If ``path`` is None, nothing is read or written.

    Attributes:
        facts: what the folder adds to the metrics.
    """

    def __init__(self, path: Path | None, resume: bool, overwrite: bool, interval: float) -> None:
        self._path = path
        self._checkpoint_path = Path(path or "", "checkpoint.npz")
        self._resume = resume
        self._overwrite = overwrite
        self._interval = interval
        self._stored: dict[str, Any] | None = None
        self.checkpoints: Checkpoints | None = None
        self.facts: dict[str, Any] = {}

    def read_header(self) -> dict[str, Any] | None:
        """Reads the checkpoint of a run that is to be resumed, and gives what describes the run."""
        if self._path is None or not self._resume:
            return None
        if not os.path.exists(self._checkpoint_path):
            if not self._overwrite and any(os.path.exists(self._path / x) for x in FILE_NAMES):
                raise InputError(
                    f"{self._path} holds a result, but no checkpoint to resume. Choose another "
                    "folder, or replace it with --overwrite (overwrite=True in Python)."
                )
            raise InputError(
                f"There is no checkpoint {self._checkpoint_path} to resume. Check --out, or drop "
                "--resume."
            )
        self._stored = read_checkpoint(self._checkpoint_path)
        with blaming_the_file(self._checkpoint_path):
            last = self._stored["last"]
            ended = last["spent"] if last and last["stop_reason"] != "interrupted" else None
            return {name: self._stored[name] for name in _HEADER} | {"ended": ended}

    @contextmanager
    def claimed(self) -> Iterator[None]:
        if self._path is None:
            yield
            return
        may_replace = self._overwrite or self._resume
        prepare_output(self._path, FILE_NAMES, may_replace)
        if self._checkpoint_path.exists() and not may_replace:
            raise InputError(
                f"{self._path} holds an unfinished run. Go on with --resume, or replace it with "
                "--overwrite (resume=True or overwrite=True in Python)."
            )
        with locked(self._path, "run"):
            remove_partial_files(self._path)
            yield

    def start(self, task: Task[Any, Any]) -> Start:
        """Sets up the checkpoints, and refuses a stored one that is from another run."""
        if self._path is None:
            return Start.of(task)
        path = self._checkpoint_path
        stored, self._stored = self._stored, None
        identity = identify(task)
        saved = self._saved_metrics(self._path)
        present = saved.get("fingerprint", "unknown") if saved else None
        header = {
            "identity": identity,
            "fingerprint": stored["fingerprint"] if stored else fingerprint(identity),
            # The fingerprints of the results that this run may replace, or None for any.
            "replaces": stored["replaces"] if stored and not self._overwrite else [present],
            "origin": stored and stored["origin"],
            "limits": limits_of(task.settings.as_given()),
        }
        self.checkpoints = Checkpoints(path, header, self._interval, is_stored=self._resume)
        self.facts = {"fingerprint": header["fingerprint"]}
        if stored is None:
            return Start.of(task)
        with blaming_the_file(path):
            for difference in differences(stored["identity"], identity):
                raise InputError(
                    f"The checkpoint {path} is from another problem or run: {difference}. Repeat "
                    f"the command that made it, {START_AFRESH}."
                )
            start = Start.of(task, stored)
        replaceable = header["replaces"] or [present]
        if saved and present != header["fingerprint"] and present not in replaceable:
            raise InputError(
                f"{self._path} holds the result of another run than its checkpoint's. Move that "
                "result away, or add --overwrite (overwrite=True) to resume and replace it."
            )
        return start

    @contextmanager
    def saving_on_error(self) -> Iterator[None]:
        try:
            yield
        except InputError:  # The disk is full, and then the last checkpoint is to stay.
            raise
        except Exception:
            if self.checkpoints is not None:
                self.checkpoints.write()
            raise

    def finish(self, result: Result, last: Attempt, end: End) -> None:
        """Writes the last checkpoint and the result, so that the files match what is returned."""
        if self._path is None or self.checkpoints is None:
            return
        metrics = result.metrics
        saved = self._saved_metrics(self._path) if self._resume else {}
        is_repeated = _without_timings(saved) == _without_timings(json.loads(json.dumps(metrics)))
        if is_repeated:  # The files are then written as they were, which mends any damaged one.
            metrics |= {name: saved[name] for name in _TIMINGS}
        try:
            try:
                if not is_repeated:
                    self.checkpoints.write(last, end.attempt)
            finally:  # The result is far smaller, and may still fit.
                result.save(self._path, overwrite=True)
        except InputError as cause:
            error = SaveError(str(cause))
            error.result = result
            raise error from cause

    @staticmethod
    def _saved_metrics(folder: Path) -> dict[str, Any]:
        with suppress(OSError, ValueError, LookupError, TypeError):
            saved = json.loads((folder / "metrics.json").read_bytes())
            return {**saved, **{name: float(saved[name]) for name in _TIMINGS}}
        return {}


def _without_timings(metrics: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in metrics.items() if name not in _TIMINGS}
