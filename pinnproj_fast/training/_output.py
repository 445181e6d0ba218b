"""A run's folder: who may write there, and when the checkpoint is renewed."""

import json
import signal
import threading
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .._errors import InputError
from .._files import locked, prepare_output, remove_partial_files
from . import _checkpoint
from ._result import FILE_NAMES, Result
from ._run import Progress, Run

_WRITING_SHARE = 0.1  # A large checkpoint is written less often, so as to take no more of the time.


class SaveError(InputError):
    """The run has ended, but its files could not be written. ``result`` holds it."""

    result: Result


class Output:
    def __init__(self, folder: Path, resume: bool, overwrite: bool, interval: float) -> None:
        self._folder, self._path = folder, folder / _checkpoint.FILE_NAME
        self._resume, self._overwrite, self._interval = resume, overwrite, interval
        self._identity: Mapping[str, Any] = {}

    @contextmanager
    def claimed(self) -> Iterator[None]:
        if self._resume and not self._path.exists():
            if not self._overwrite and any((self._folder / name).exists() for name in FILE_NAMES):
                raise InputError(
                    f"{self._folder} holds a result, but no checkpoint to resume. Choose another "
                    "folder, or replace it with --overwrite (overwrite=True in Python)."
                )
            raise InputError(
                f"There is no checkpoint {self._path} to resume. Check --out, or drop --resume."
            )
        may_replace = self._overwrite or self._resume
        prepare_output(self._folder, FILE_NAMES, may_replace)
        if self._path.exists() and not may_replace:
            raise InputError(
                f"{self._folder} holds an unfinished run. Go on with --resume, or replace it with "
                "--overwrite (resume=True or overwrite=True in Python)."
            )
        with locked(self._folder, "run"):
            remove_partial_files(self._folder)
            yield

    def optimise(self, run: Run, identity: Mapping[str, Any], progress: Progress | None) -> None:
        self._identity, due = identity, 0.0
        if self._resume:
            self._identity, state = _checkpoint.read_checkpoint(self._path, identity)
            try:
                run.restore(state)
            except (LookupError, TypeError, ValueError) as error:
                raise _checkpoint.damaged(self._path, error) from error
            due = time.perf_counter() + self._interval

        def on_step() -> None:
            nonlocal due
            if (started := time.perf_counter()) >= due:
                self._write(run)
                taken = time.perf_counter() - started
                run.idle_seconds += taken
                due = started + max(self._interval, taken / _WRITING_SHARE)

        run.on_step, self._run = on_step, run
        try:
            run.optimise(progress)
        except InputError:
            raise  # The disk is full, and the last checkpoint stays.
        except Exception:
            self._write(run)
            raise

    @property
    def fingerprint(self) -> str:
        return _checkpoint.fingerprint(self._identity)

    def finish(self, result: Result) -> None:
        if self._resume and self._holds(result):
            return
        try:
            try:
                self._write(self._run)
            finally:  # The result is far smaller, and may still fit.
                result.save(self._folder, overwrite=True)
        except InputError as cause:
            error = SaveError(str(cause))
            error.result = result
            raise error from cause

    def _holds(self, result: Result) -> bool:
        """Whether the folder has this run's end already, or a later one."""
        try:
            saved = json.loads((self._folder / "metrics.json").read_bytes())
            return bool(
                saved["fingerprint"] == self.fingerprint
                and saved["stop_reason"] != "interrupted"
                and saved["evaluations"] >= result.metrics["evaluations"]
                and all((self._folder / name).is_file() for name in FILE_NAMES)
            )
        except (OSError, ValueError, LookupError, TypeError):
            return False

    def _write(self, run: Run) -> None:
        if (state := run.state()) is not None:
            _checkpoint.write_checkpoint(self._path, self._identity, state)


@contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Notes Ctrl-C and SIGTERM, so that a run can stop between steps. SIGTERM then takes effect.

    A second Ctrl-C acts at once.
    """
    received: list[int] = []
    if threading.current_thread() is not threading.main_thread():
        yield received
        return

    def note(number: int, _: object) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    before = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, handler or signal.SIG_DFL)
    if signal.SIGTERM in received:
        signal.raise_signal(signal.SIGTERM)
