"""The arrays of a binary file, listed without being read."""

import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from math import prod
from typing import Any

import numpy as np

from ..._errors import InputError
from .._request import require_room

Index = tuple[int | slice, ...]

# Names of dimensions, for a layout that is known although the file does not name them.
SAMPLE, COMPONENT = "sample", "component"
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zipfile.BadZipFile, zlib.error)
_NO_DAMAGE = (InputError, PermissionError, NotImplementedError, RecursionError)


@dataclass(frozen=True)
class Entry:
    shape: tuple[int, ...]
    read: Callable[[Index], np.ndarray]  # NaN stands for a missing value.
    dimensions: tuple[str, ...] | None = None  # If the file names them.
    attributes: Mapping[str, Any] = field(default_factory=dict)  # In the terms of CF.
    is_periodic: bool = False
    geometry: str | None = None  # As in ``Coordinate``.
    is_time_first: bool = False

    @classmethod
    def of(cls, values: np.ndarray, *dimensions: str, **rest: Any) -> "Entry":
        return cls(values.shape, values.__getitem__, dimensions or None, **rest)

    @classmethod
    def loaded_whole(cls, shape: tuple[int, ...], load: Callable[[], np.ndarray]) -> "Entry":
        """For a format that cannot give a part of an array."""

        def read(index: Index) -> np.ndarray:
            require_room(prod(shape))
            return load()[index]

        return cls(shape, read)

    @property
    def rank(self) -> int:
        return sum(length > 1 for length in self.shape)

    def whole(self) -> np.ndarray:
        require_room(prod(self.shape))
        return self.read((slice(None),) * len(self.shape))

    def text(self, attribute: str) -> str:
        return as_text(self.attributes.get(attribute, ""))


@dataclass(frozen=True)
class Catalog:
    kind: str
    entries: dict[str, Entry]
    has_fixed_order: bool = False  # That is (sample, t, x, y, z, field).
    has_chosen_sample: bool = False
    labels: Mapping[str, list[str]] = field(default_factory=dict)  # The text along a dimension.
    unreadable: Mapping[str, str] = field(default_factory=dict)  # Arrays, each with the reason.


def as_text(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return (value.decode(errors="replace") if isinstance(value, bytes) else str(value)).strip()


@contextmanager
def decoding(*more: type[Exception]) -> Iterator[None]:
    """Goes around a library's calls alone, so that no fault of ours is blamed on the file."""
    try:
        yield
    except _DAMAGE + more as error:
        if isinstance(error, _NO_DAMAGE) and not isinstance(error, more):
            raise
        raise InputError(
            f"It is truncated or damaged ({type(error).__name__}: {error}). Fetch or save it again."
        ) from None
