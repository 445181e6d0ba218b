"""The study's folder: study.json holds the conditions, and runs/ one file for each finished run."""

import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from .._disk import locked, prepare_output, remove_partial_files, replacing
from .._errors import InputError
from ..problems import RECIPES
from ._plan import Run
from ._record import COLUMNS, Record

FORMAT_VERSION = 1
OUTPUTS = ("results.csv", "report.md", "figure1_integrals.png", "figure2_hessian.png")
MAX_FILE_BYTES = 10 << 20


class StudyFolder:
    def __init__(self, path: Path) -> None:
        self.path, self._runs = path, path / "runs"

    @contextmanager
    def claimed(self, conditions: Mapping[str, Any]) -> Iterator[None]:
        """Holds the folder for a study under these conditions. A kill releases it too."""
        manifest = self.path / "study.json"
        prepare_output(self.path, [], overwrite=False)
        if not manifest.exists():
            self._require_no_results()
        with locked(self.path, "study"):
            if manifest.exists():
                self._require_same(_read(manifest, "Choose another folder."), conditions)
            else:
                _write(manifest, conditions)
            prepare_output(self._runs, [], overwrite=False)
            remove_partial_files(self.path)
            remove_partial_files(self._runs)
            yield

    def store(self, run: Run, record: Record) -> None:
        _write(self._runs / f"{run.label}.json", record)

    def records(self) -> dict[Run, Record]:
        found = {}
        remedy = "Delete that file, and its run will be made again."
        for path in sorted(self._runs.glob("[!.]*.json")):
            record = _read(path, remedy)
            row = record.get("row")
            complete = isinstance(row, dict) and row.keys() >= {*COLUMNS}
            if not complete or not record.keys() >= {"curves", "machine"}:
                raise InputError(f"{path} is not a run of this study. {remedy}")
            run = Run(*(record["row"][name] for name in Run._fields))
            if run.problem not in RECIPES or run.label != path.stem:
                raise InputError(f"{path} holds another run than its name says. {remedy}")
            found[run] = record
        return found

    def _require_no_results(self) -> None:
        taken = [self.path / name for name in OUTPUTS] + sorted(self._runs.glob("*.json"))
        for path in filter(Path.exists, taken):
            raise InputError(
                f"{path} exists, but {self.path} holds no study.json to say how it was made. "
                "Choose another folder."
            )

    def _require_same(self, stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> None:
        for name, was, now in _differences(stored, wanted):
            raise InputError(
                f"The runs in {self.path} were made with {name} = {was}, and this command asks for "
                f"{now}. Repeat the earlier command to go on, or choose another folder."
            )


def _differences(stored: Mapping[str, Any], wanted: Mapping[str, Any]) -> Iterator[tuple[Any, ...]]:
    """A setting that the stored study does not know has a default that leaves runs as they were."""
    for name, now in wanted.items():
        was = stored.get(name, now)
        if isinstance(now, Mapping) and isinstance(was, Mapping):
            yield from _differences(was, now)
        elif was != now:
            yield name, was, now


def _write(path: Path, contents: Mapping[str, Any]) -> None:
    text = json.dumps({"format_version": FORMAT_VERSION, **contents}, allow_nan=False)
    with replacing(path) as file:
        file.write(text.encode() + b"\n")


def _read(path: Path, remedy: str) -> dict[str, Any]:
    try:
        if path.stat().st_size > MAX_FILE_BYTES:
            raise ValueError(f"it is larger than {MAX_FILE_BYTES >> 20} MB")
        contents = json.loads(path.read_bytes())
        version = contents["format_version"]
    except (OSError, ValueError, LookupError, TypeError, RecursionError) as error:
        raise InputError(f"Cannot read {path}: {error!r}. {remedy}") from error
    if version != FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, and this release reads up to version "
            f"{FORMAT_VERSION}. Upgrade pinnproj-fast."
        )
    return contents
