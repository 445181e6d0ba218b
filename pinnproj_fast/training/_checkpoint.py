"""checkpoint.npz: a run's whole state, as arrays and one JSON header. Reading it runs no code."""

import json
import time
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from .._disk import check_archive, replacing
from .._errors import InputError, warn
from ..optimizers import TorchLbfgs
from ._identity import differences, fingerprint
from ._snapshot import Snapshot, restore_snapshot, take_snapshot
from ._state import Run, TrainingState

FORMAT = "pinnproj-fast checkpoint"
FORMAT_VERSION = 2
MAX_BYTES = 16 << 30

_REMEDY = "Start afresh with --overwrite (overwrite=True), or choose another folder."


_WRITING_FRACTION = 0.1  # A large checkpoint is written less often, to take no more of the time.


class Checkpoints:
    """Keeps the state from before the latest step, and writes it every ``interval`` seconds.

    A run that stops inside a step therefore resumes at that step's start, and repeats it exactly.
    """

    def __init__(self, path: Path, identity: Mapping[str, Any], interval: float) -> None:
        self._path, self._identity, self._interval = path, identity, interval
        self._latest: Snapshot | None = None
        self._due = 0.0

    @property
    def fingerprint(self) -> str:
        return fingerprint(self._identity)

    def offer(self, run: Run, state: TrainingState) -> None:
        self._latest = take_snapshot(run, state)
        if (started := time.perf_counter()) >= self._due:
            self.write()
            taken = time.perf_counter() - started
            run.clock.paused_seconds += taken
            self._due = started + max(self._interval, taken / _WRITING_FRACTION)

    def write(self) -> None:
        """Writes nothing if the run was cut off while it changed the snapshot's arrays."""
        if self._latest is None or self._latest.optimizer.is_overwritten:
            return
        arrays: dict[str, Any] = {}

        def set_aside(array: np.ndarray) -> dict[str, str]:
            arrays[name := f"array_{len(arrays)}"] = array
            return {"__array__": name}

        header = {"format": FORMAT, "format_version": FORMAT_VERSION, "identity": self._identity}
        text = json.dumps({**header, "state": self._latest.contents}, default=set_aside)
        with replacing(self._path) as file:
            np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)

    def restore(self, run: Run, state: TrainingState) -> None:
        """Brings the state to where the stored run was, if that is this run."""
        path = self._path
        try:
            contents = _read(path)
            if contents["format"] != FORMAT:
                raise ValueError("it is not a checkpoint")
            if contents["format_version"] not in (1, FORMAT_VERSION):
                raise InputError(
                    f"{path} has format version {contents['format_version']}, and this release "
                    f"reads up to version {FORMAT_VERSION}. Upgrade pinnproj-fast."
                )
            for difference in differences(contents["identity"], self._identity):
                raise InputError(
                    f"The checkpoint {path} is from another problem or run: {difference}. Repeat "
                    f"the command that made it. {_REMEDY.replace('Start', 'Or start')}"
                )
            restore_snapshot(run, state, contents["state"])
        except InputError:
            raise
        except Exception as error:  # zipfile, zlib, NumPy and JSON each have errors of their own.
            raise InputError(f"The checkpoint {path} is damaged: {error!r}. {_REMEDY}") from error
        if isinstance(run.optimizer, TorchLbfgs):
            warn("torch.optim.LBFGS goes on from the best point, without its history.")
        self._identity, self._due = contents["identity"], time.perf_counter() + self._interval


def choices_of_version_1(path: Path) -> dict[str, Any] | None:
    """Those of a run that began with that version, which posed some problems in another way."""
    with suppress(Exception):  # ``restore`` says what is wrong with the file.
        identity = _read(path, has_arrays=False)["identity"]
        return None if "version" in identity else dict(identity["choices"])
    return None


def _read(path: Path, has_arrays: bool = True) -> Any:
    check_archive(path, MAX_BYTES)
    with np.load(path, allow_pickle=False) as arrays:

        def with_array(found: dict[str, Any]) -> Any:
            return arrays[found["__array__"]] if has_arrays and "__array__" in found else found

        return json.loads(arrays["header"].tobytes(), object_hook=with_array)
