"""What the user has said about a file, and the limits on what is read."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from .._errors import InputError
from ..equations import MAX_FIELDS
from ..grids import MAX_VALUES


@dataclass(frozen=True)
class Request:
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
    decimal: str | None = None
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
