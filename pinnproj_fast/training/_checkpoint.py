"""checkpoint.npz: a run's whole state, as arrays and one JSON header. Reading it runs no code."""

import json
import time
import zlib
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import is_dataclass
from functools import cache
from pathlib import Path
from types import UnionType
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np

from .._disk import check_archive, replacing
from .._errors import InputError
from ..migrations import CHECKPOINT_VERSION, upgrade_checkpoint
from ..optimizers import InverseHessian
from ._task import Training
from .policy import Action, Attempt

FORMAT = "pinnproj-fast checkpoint"
MAX_BYTES = 16 << 30
START_AFRESH = "start afresh with --overwrite (overwrite=True), or choose another folder"

_WRITING_SHARE = 0.1  # A large checkpoint is written less often, to take no more of the time.


class Checkpoints:
    """Keeps the state from before the latest step, and writes it every ``interval`` seconds.

    A run that stops inside a step therefore resumes at that step's start, and repeats it exactly.
    ``header`` is the part that does not change during the run.
    """

    def __init__(
        self, path: Path, header: Mapping[str, Any], interval: float, is_stored: bool
    ) -> None:
        self._path = path
        self._header = header
        self._interval = interval
        self._attempt: dict[str, Any] = {}
        self._latest: dict[str, Any] | None = None
        self._memory: object = None  # The optimizer's, whose arrays the latest state shares.
        self._due = time.perf_counter() + interval if is_stored else 0.0

    def begin(
        self,
        history: Sequence[Attempt],
        action: Action,
        training: Training,
        snapshot: Mapping[str, Any] | None,
    ) -> None:
        self._attempt = {"history": tuple(history), "action": action}
        if snapshot is not None:
            with blaming_the_file(self._path):
                training.restore(snapshot)

    def offer(self, training: Training, log: object) -> None:
        self._latest = {**self._attempt, "training": training.snapshot(), "log": log}
        self._memory = training.state.memory
        if (started := time.perf_counter()) >= self._due:
            with training.clock.paused():
                self.write()
            taken = time.perf_counter() - started
            self._due = started + max(self._interval, taken / _WRITING_SHARE)

    def write(self, last: Attempt | None = None, result: int | None = None) -> None:
        """Writes nothing if the run was cut off while a step changed the optimizer's arrays.

        Once the run is over, ``last`` is what came of the latest action, and ``result`` is the
        index of the attempt that gave the result.
        """
        is_stale = isinstance(self._memory, InverseHessian) and self._memory.is_overwritten
        if self._latest is None or is_stale:
            return
        names: dict[int, str] = {}  # By each array's id, since attempts share many.
        arrays: dict[str, Any] = {}

        def plain(value: Any) -> dict[str, Any]:
            if is_dataclass(value):
                return vars(value)
            name = names.setdefault(id(value), f"array_{len(names)}")
            arrays[name] = value
            return {"__array__": name, "checksum": _checksum(value)}

        kind = {"format": FORMAT, "format_version": CHECKPOINT_VERSION}
        ending = {"last": last, "result": result}
        text = json.dumps({**kind, **self._header, **self._latest, **ending}, default=plain)
        with replacing(self._path) as file:
            np.savez(file, header=np.frombuffer(text.encode(), np.uint8), **arrays)


def read_checkpoint(path: Path) -> dict[str, Any]:
    """The contents in today's format, as plain values and arrays."""
    with blaming_the_file(path):
        check_archive(path, MAX_BYTES)
        with np.load(path, allow_pickle=False) as stored:
            array = cache(stored.__getitem__)

            def checked(entry: dict[str, Any]) -> np.ndarray:
                found = array(entry["__array__"])
                if "checksum" in entry and entry["checksum"] != _checksum(found):
                    raise ValueError(f"{entry['__array__']} has been changed")
                return found

            contents = json.loads(
                array("header").tobytes(),
                object_hook=lambda x: checked(x) if "__array__" in x else x,
            )
        if contents["format"] != FORMAT:
            raise ValueError("it is not a checkpoint")
        return upgrade_checkpoint(contents, path)


def _checksum(values: Any) -> str:
    """A sum of the zip archive's own would be renewed by any program that edits an array."""
    values = np.asarray(values)
    return f"{values.dtype} {values.shape} {zlib.crc32(np.ascontiguousarray(values).data):x}"


def rebuilt(kind: Any, plain: Any) -> Any:
    """The value of this type that JSON has turned into dictionaries and lists."""
    origin = get_origin(kind)
    if plain is None:
        return None
    if isinstance(kind, UnionType):
        return rebuilt(get_args(kind)[0], plain)
    if origin is tuple:
        return tuple(rebuilt(get_args(kind)[0], entry) for entry in plain)
    if origin is None and (is_dataclass(kind) or hasattr(kind, "_fields")):
        hints = _hints(kind)
        named = plain.items() if isinstance(plain, dict) else zip(hints, plain, strict=True)
        return kind(**{name: rebuilt(hints[name], entry) for name, entry in named})
    return plain


_hints = cache(get_type_hints)


@contextmanager
def blaming_the_file(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib, NumPy and JSON each have errors of their own.
        raise InputError(
            f"The checkpoint {path} is damaged: {error!r}. Restore it from a copy, {START_AFRESH}."
        ) from error
