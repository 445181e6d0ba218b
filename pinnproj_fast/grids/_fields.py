"""The unknowns of a problem, and how they map to the network's real outputs."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import torch

from .._errors import InputError, require_choice
from ..equations import Complex
from ._grid import Array, Grid

INTEGRAL_NAMES = ("linear", "quadratic")


@dataclass(frozen=True)
class Fields:
    """Each field is one output, or two if the fields are complex.

    Users see one array: real or complex, with a last axis over the fields if there are several.
    """

    names: tuple[str, ...] = ("u",)
    is_complex: bool = False

    @property
    def parts(self) -> int:
        return 1 + self.is_complex

    @property
    def outputs(self) -> int:
        return len(self.names) * self.parts

    def outputs_of(self, name: str) -> range:
        first = self.names.index(name) * self.parts
        return range(first, first + self.parts)

    def value(self, parts: Sequence[Any]) -> Any:
        return Complex(*parts) if self.is_complex else parts[0]

    def split(self, u: np.ndarray) -> Array:
        """From the users' array to one whose last axis is the outputs."""
        u = u if len(self.names) > 1 else u[..., None]
        if not self.is_complex:
            return u.astype(np.float64, copy=False)
        return np.ascontiguousarray(u, dtype=np.complex128).view(np.float64)

    def join(self, outputs: torch.Tensor) -> torch.Tensor:
        u = torch.complex(outputs[..., ::2], outputs[..., 1::2]) if self.is_complex else outputs
        return u if len(self.names) > 1 else u.squeeze(-1)

    def each(self, u: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
        for index, name in enumerate(self.names):
            yield name, u[..., index] if len(self.names) > 1 else u

    def label(self, name: str, integral: str) -> str:
        """An integral's name in files and metrics: "linear", or in a system "linear_h"."""
        return integral if len(self.names) == 1 else f"{integral}_{name}"

    def keys(self, name: str, integral: str) -> list[str]:
        """The names of the real curves that make up an integral's target."""
        label = self.label(name, integral)
        return [label, f"{label}_imag"] if self.is_complex and integral == "linear" else [label]

    def keys_of(self, labels: Collection[str]) -> set[str]:
        """Those of all the integrals with these labels."""
        pairs = (x for x in product(self.names, INTEGRAL_NAMES) if self.label(*x) in labels)
        return {key for pair in pairs for key in self.keys(*pair)}

    def symbol(self, name: str, integral: str) -> str:
        if integral == "linear":
            return f"∫{name}"
        return f"∫|{name}|²" if self.is_complex else f"∫{name}²"

    def integrals(self, grid: Grid, frames: np.ndarray) -> dict[str, np.ndarray]:
        """Each integral of each frame, by its label."""
        return {
            self.label(name, integral): values
            for name, u in self.each(frames)
            for integral, values in grid.integrals(u).items()
        }

    def for_each(self, given: Any, what: str) -> dict[str, Any]:
        """A choice by field, from a mapping or from one value for all."""
        if not isinstance(given, Mapping):
            return {} if given is None else dict.fromkeys(self.names, given)
        for name in given:
            try:
                require_choice("field", name, self.names)
            except InputError as error:
                raise InputError(f"In {what}: {error}") from None
        return dict(given)
