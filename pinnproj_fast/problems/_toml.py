"""A problem file: TOML whose keys are the arguments of ``Problem``, and a ``[train]`` table."""

import codecs
import os
import tomllib
from pathlib import Path
from typing import Any, NamedTuple

from .._errors import InputError, require_choice

MAX_BYTES = 1 << 20
# The time to parse a dotted key grows with the square of its length, so lines are limited.
_MOST_LINE_CHARACTERS = 20_000
_KEYS = (
    *("pde", "domain", "time", "initial", "boundary", "initial_velocity", "final"),
    *("cells", "name", "constants", "weight", "train"),
    *("observations", "unknowns", "noise", "sensors"),
)


class ProblemFile(NamedTuple):
    problem: dict[str, Any]
    train: dict[str, Any]


def read_toml(path: str | os.PathLike[str]) -> ProblemFile:
    contents = {key.replace("-", "_"): value for key, value in _load(Path(path)).items()}
    try:
        for key in contents:
            require_choice("key", key, _KEYS)
    except InputError as error:
        raise InputError(f"In {path}: {error}") from None
    train = contents.pop("train", {})
    if not isinstance(train, dict) or not isinstance(contents.get("name", ""), str):
        raise InputError(f"In {path}: train must be a [table], and name must be text.")
    # The path is relative to the problem file, wherever the command runs.
    if isinstance(contents.get("observations"), str):
        contents["observations"] = Path(path).parent / contents["observations"]
    train = {key.replace("-", "_"): value for key, value in train.items()}
    return ProblemFile({"name": Path(path).stem} | contents, train)


def _load(path: Path) -> dict[str, Any]:
    try:
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if len(data) > MAX_BYTES:
        raise InputError(
            f"{path} has over {MAX_BYTES:,} bytes, the limit for a problem file. Keep "
            "measurements in a separate file, and give its path as observations."
        )
    text = _decoded(data).replace("\r\n", "\n").replace("\r", "\n").replace("\xa0", " ")
    if any(len(line) > _MOST_LINE_CHARACTERS for line in text.split("\n")):
        raise InputError(
            f"{path} has a line of over {_MOST_LINE_CHARACTERS:,} characters. Split it into "
            "shorter lines."
        )
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path} nests its lists or tables too deeply. Flatten them.") from None
    except ValueError as error:
        raise InputError(
            f"{path} is not TOML: {error}. Put formulas in straight quotes, as in time = [0, "
            '"2*pi"], and write 0.5 for .5.'
        ) from error


def _decoded(data: bytes) -> str:
    """Decodes UTF-8, which TOML requires, or the UTF-16 or cp1252 that Windows editors write."""
    is_wide = data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        return data.decode("utf-16" if is_wide else "utf-8-sig")
    except UnicodeDecodeError:
        return data.decode("cp1252", errors="replace")
