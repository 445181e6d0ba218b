"""checkpoint.npz: a run's whole state, as arrays and one JSON header. Reading it runs no code."""

import json
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .._disk import check_archive, replacing
from .._errors import InputError, warn
from ..optimizers import TorchLbfgs
from ..settings import PRESETS, Settings
from ._course import Course
from ._identity import differences, fingerprint
from ._snapshot import Snapshot, restore_snapshot, take_snapshot
from ._state import Run, TrainingState

FORMAT = "pinnproj-fast checkpoint"
FORMAT_VERSION = 4
MAX_BYTES = 16 << 30

_REMEDY = "Start afresh with --overwrite (overwrite=True), or choose another folder."


_WRITING_FRACTION = 0.1  # A large checkpoint is written less often, to take no more of the time.


class StoredChoices(NamedTuple):
    preset: str | None
    of_version_1: dict[str, Any] | None  # That version posed some problems in another way.


class Checkpoints:
    """Keeps the state from before the latest step, and writes it every ``interval`` seconds.

    A run that stops inside a step therefore resumes at that step's start, and repeats it exactly.

    A limit makes a run hurry through its windows. So the course from before it first did is kept as
    well, and a run that is resumed with other limits goes on from there.
    """

    def __init__(
        self, path: Path, identity: Mapping[str, Any], interval: float, settings: Settings
    ) -> None:
        self._path, self._identity, self._interval = path, identity, interval
        self._limits = [settings.max_evaluations, settings.max_seconds]
        self._latest: tuple[Snapshot, Course, Course | None] | None = None
        self._unhurried: Course | None = None
        self._stored_state: Mapping[str, Any] | None = None
        self._due = 0.0

    @property
    def fingerprint(self) -> str:
        return fingerprint(self._identity)

    def begin_attempt(self, course: Course, run: Run, state: TrainingState) -> None:
        """In the first attempt after ``resume``, it restores the stored state."""
        self._course, stored, self._stored_state = course, self._stored_state, None
        if stored is None:
            return
        with blaming_the_file(self._path):
            restore_snapshot(run, state, stored)
        if isinstance(run.optimizer, TorchLbfgs):
            warn("torch.optim.LBFGS goes on from the best point, without its history.")

    def mark_hurry(self) -> None:
        """A limit has changed what follows from the latest attempt."""
        self._unhurried = self._unhurried or self._course

    def offer(self, run: Run, state: TrainingState) -> None:
        self._latest = take_snapshot(run, state), self._course, self._unhurried
        if (started := time.perf_counter()) >= self._due:
            self.write()
            taken = time.perf_counter() - started
            run.clock.paused_seconds += taken
            self._due = started + max(self._interval, taken / _WRITING_FRACTION)

    def write(self) -> None:
        """Writes nothing if the run was cut off while it changed the snapshot's arrays."""
        if self._latest is None or self._latest[0].is_stale:
            return
        snapshot, course, unhurried = self._latest
        windows = {"course": asdict(course), "unhurried": unhurried and asdict(unhurried)}
        contents = {"state": snapshot.contents, **windows, "limits": self._limits}
        write_checkpoint(self._path, self._identity, contents)

    def resume(self, first: Course) -> Course:
        """The course of the stored run, if that is this run. Older versions had only the first."""
        with blaming_the_file(self._path):
            contents = read_checkpoint(self._path, self._identity)
            self._identity, self._due = contents["identity"], time.perf_counter() + self._interval
            if contents.get("unhurried") and contents["limits"] != self._limits:
                return Course.of(contents["unhurried"])
            self._stored_state = contents["state"]
            if contents["format_version"] < 3:
                return first
            self._unhurried = contents["unhurried"] and Course.of(contents["unhurried"])
            return Course.of(contents["course"])


def write_checkpoint(path: Path, identity: Mapping[str, Any], contents: Mapping[str, Any]) -> None:
    arrays: dict[str, Any] = {}

    def set_aside(array: np.ndarray) -> dict[str, str]:
        arrays[name := f"array_{len(arrays)}"] = array
        return {"__array__": name}

    header = {"format": FORMAT, "format_version": FORMAT_VERSION, "identity": identity}
    text = json.dumps({**header, **contents}, default=set_aside)
    with replacing(path) as file:
        np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def read_checkpoint(path: Path, identity: Mapping[str, Any]) -> Any:
    """Its contents, if it is from the run with this identity."""
    contents = _read(path)
    if contents["format"] != FORMAT:
        raise ValueError("it is not a checkpoint")
    if contents["format_version"] not in range(1, FORMAT_VERSION + 1):
        raise InputError(
            f"{path} has format version {contents['format_version']}, and this release "
            f"reads up to version {FORMAT_VERSION}. Upgrade pinnproj-fast."
        )
    for difference in differences(contents["identity"], identity):
        raise InputError(
            f"The checkpoint {path} is from another problem or run: {difference}. Repeat "
            f"the command that made it. {_REMEDY.replace('Start', 'Or start')}"
        )
    return contents


@contextmanager
def blaming_the_file(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib, NumPy and JSON each have errors of their own.
        raise InputError(f"The checkpoint {path} is damaged: {error!r}. {_REMEDY}") from error


def stored_choices(path: Path) -> StoredChoices:
    with suppress(Exception):  # ``resume`` says what is wrong with the file.
        identity = _read(path, has_arrays=False)["identity"]
        choices = identity["choices"]
        preset = identity.get("preset") or _nearest_preset(choices)
        return StoredChoices(str(preset), None if "version" in identity else dict(choices))
    return StoredChoices(None, None)


def _nearest_preset(choices: Mapping[str, Any]) -> str:
    """Older versions name no preset. It is the one from which the fewest settings differ."""

    def matches(name: str) -> int:
        return max(
            sum(
                choices.get(key) == value
                for key, value in PRESETS[name](d).as_given().items()
                if key in choices
            )
            for d in (1, 2, 3)
        )

    return max(("accurate", "paper"), key=matches)


def _read(path: Path, has_arrays: bool = True) -> Any:
    check_archive(path, MAX_BYTES)
    with np.load(path, allow_pickle=False) as arrays:

        def with_array(found: dict[str, Any]) -> Any:
            return arrays[found["__array__"]] if has_arrays and "__array__" in found else found

        return json.loads(arrays["header"].tobytes(), object_hook=with_array)
