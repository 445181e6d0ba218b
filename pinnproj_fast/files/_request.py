"""What the user has said about a file, and the limits on what is read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from .._errors import InputError, require_choice
from ..equations import MAX_FIELDS
from ..grids import MAX_VALUES
from ..settings import SPELLINGS

MAX_OBSERVATIONS, MOST_COLUMNS = 1_000_000, 1000


@dataclass(frozen=True, eq=False, kw_only=True)
class Spelling:
    """What the user has said about how a table is written. None leaves it to the file."""

    decimal: str | None = None
    dates: str | None = None
    clock: str | None = None
    timezone: str | None = None
    missing: Any = None  # Words and numbers. It is kept as a tuple of texts.
    sheet: str | None = None

    def __post_init__(self) -> None:
        for name, choices in SPELLINGS.items():
            if getattr(self, name) is not None:
                require_choice(f"{name} setting", getattr(self, name), choices)
        try:
            _ = self.timezone is None or ZoneInfo(self.timezone)
        except (KeyError, ValueError, TypeError, OSError):
            raise InputError(
                f"Unknown timezone {self.timezone!r}. Give one such as Europe/Paris, or UTC."
            ) from None
        if self.missing is not None:
            codes = np.ravel(np.array(self.missing, object))
            object.__setattr__(self, "missing", tuple(str(code).strip() for code in codes))

    def options(self) -> dict[str, Any]:
        given = {name: getattr(self, name) for name in Spelling.__dataclass_fields__}
        return {name: value for name, value in given.items() if value is not None}


@dataclass(frozen=True, eq=False)
class Request(Spelling):
    """What the caller wants from a file.

    Attributes:
        fields: for each wanted field, its key in the file. Empty for all that there are.
        keys: for an axis, its key or its values.
        notes: collects what the reader decides.
        weight_doubts: collects the signs that the axes are not Cartesian, where the file does not
            say what they are.
    """

    fields: Mapping[str, str] = field(default_factory=dict)
    keys: Mapping[str, Any] = field(default_factory=dict)
    axes: Sequence[str] | None = None
    sample: int | None = None
    grid: str | Sequence[str] = "auto"
    notes: list[str] = field(default_factory=list)
    weight_doubts: list[str] = field(default_factory=list)

    def choose_sample(self, count: int) -> int:
        if self.sample is None and count > 1:
            raise InputError(
                f"It holds {count:,} solutions. Choose one with --sample (sample= in Python), from "
                f"0 to {count - 1}. If they are the frames of one, save their times, and name "
                "those with --t-key."
            )
        if (self.sample or 0) >= count:
            raise InputError(
                f"It has no sample {self.sample}. Give --sample from 0 to {count - 1}."
            )
        if count > 1:
            self.notes.append(f"This is sample {self.sample} of {count}.")
        return self.sample or 0


def require_room(values: float, fields: int = 1) -> None:
    if fields > MAX_FIELDS:
        raise InputError(f"It has {fields} fields, over the limit of {MAX_FIELDS}. Use --field.")
    if values > MAX_VALUES:
        raise InputError(
            f"It is too large: {values:,.0f} values, and the limit in memory is {MAX_VALUES:,}. "
            "Choose one field with --field, or save fewer frames or a coarser grid."
        )


def require_columns(count: int) -> None:
    if count > MOST_COLUMNS:
        raise InputError(f"It has {count:,} columns, and the limit is {MOST_COLUMNS:,}. Drop some.")


def require_readings(count: int, what: str = "values") -> None:
    if count > MAX_OBSERVATIONS:
        raise InputError(
            f"It has {count:,} {what} or more, and the limit is {MAX_OBSERVATIONS:,}. Average "
            "them, or take a sample with --count (count= in load_observations)."
        )
