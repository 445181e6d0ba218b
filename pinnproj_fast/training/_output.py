"""A run's folder: who may write there, and what is written at the end."""

import json
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from .._disk import locked, prepare_output, remove_partial_files
from .._errors import InputError
from ..results import Result
from ..settings import FILE_NAMES


class SaveError(InputError):
    """The run has ended, but its files could not be written. ``result`` holds it."""

    result: Result


class RunFolder:
    def __init__(self, folder: Path, resume: bool, overwrite: bool) -> None:
        self._folder, self._resume, self._overwrite = folder, resume, overwrite
        self.checkpoint_path = folder / "checkpoint.npz"

    @contextmanager
    def claimed(self) -> Iterator[None]:
        if self._resume and not self.checkpoint_path.exists():
            if not self._overwrite and any((self._folder / name).exists() for name in FILE_NAMES):
                raise InputError(
                    f"{self._folder} holds a result, but no checkpoint to resume. Choose another "
                    "folder, or replace it with --overwrite (overwrite=True in Python)."
                )
            raise InputError(
                f"There is no checkpoint {self.checkpoint_path} to resume. Check --out, or drop "
                "--resume."
            )
        may_replace = self._overwrite or self._resume
        prepare_output(self._folder, FILE_NAMES, may_replace)
        if self.checkpoint_path.exists() and not may_replace:
            raise InputError(
                f"{self._folder} holds an unfinished run. Go on with --resume, or replace it with "
                "--overwrite (resume=True or overwrite=True in Python)."
            )
        with locked(self._folder, "run"):
            remove_partial_files(self._folder)
            yield

    def finish(self, result: Result, write_checkpoint: Callable[[], None]) -> None:
        if self._resume and self._holds(result):
            return
        try:
            try:
                write_checkpoint()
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
                saved["fingerprint"] == result.metrics["fingerprint"]
                and saved["stop_reason"] != "interrupted"
                and saved["evaluations"] >= result.metrics["evaluations"]
                and all((self._folder / name).is_file() for name in FILE_NAMES)
            )
        except (OSError, ValueError, LookupError, TypeError):
            return False
