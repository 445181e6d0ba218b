"""What a fit has found of its unknowns, as a model holds it and as model.pt stores it."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from ..equations import Basis
from ..grids import Array
from ..problems import MAX_COEFFICIENTS, Unknown

_SHOWN = {0: 1, 1: 101, 2: 21, 3: 7, 4: 5}  # Points on each axis, by the number of axes.


class FittedUnknown(NamedTuple):
    unknown: Unknown
    coefficients: Array
    covariance: Array

    @property
    def coords(self) -> list[Array]:
        """Where a function is tabulated."""
        bases = self.unknown.bases
        return [np.linspace(*basis.span, _SHOWN[len(bases)]) for basis in bases]

    def table(self) -> tuple[Array, Array]:
        """The values and their standard errors, on the product of ``coords``."""
        design, shape = self.unknown.design(self.coords), [x.size for x in self.coords]
        z, variances = design @ self.coefficients, ((design @ self.covariance) * design).sum(1)
        errors = np.abs(self.unknown.slopes(z)) * np.sqrt(np.abs(variances))
        errors[np.abs(variances) > 1e20] = math.inf
        return self.unknown.values(z).reshape(shape), errors.reshape(shape)

    def report(self) -> dict[str, Any]:
        """As in metrics.json, where None stands for an error without bound."""
        values, errors = self.table()
        axes = {name: x.tolist() for name, x in zip(self.unknown.axes, self.coords, strict=True)}
        bounded = np.where(np.isfinite(errors), errors, np.array(None))
        return {**axes, "value": values.tolist(), "standard_error": bounded.tolist()}


def pack_estimates(estimates: Sequence[FittedUnknown]) -> list[dict[str, Any]]:
    return [
        {
            "name": unknown.name,
            "guess": unknown.guess,
            "range": [unknown.low, unknown.high],
            "bases": [[x.axis, list(x.span), x.is_periodic, x.size] for x in unknown.bases],
            "coefficients": torch.tensor(coefficients),
            "covariance": torch.tensor(covariance),
        }
        for unknown, coefficients, covariance in estimates
    ]


def unpack_estimates(packed: Sequence[dict[str, Any]]) -> list[FittedUnknown]:
    found = []
    for each in packed:
        bases = tuple(
            Basis(str(axis), (float(low), float(high)), bool(is_periodic), int(size))
            for axis, (low, high), is_periodic, size in each["bases"]
        )
        low, high = map(float, each["range"])
        unknown = Unknown(str(each["name"]), float(each["guess"]), low, high, bases)
        arrays = [each[name].double().numpy() for name in ("coefficients", "covariance")]
        if (
            not (low < unknown.guess < high and unknown.size <= MAX_COEFFICIENTS)
            or len(bases) not in _SHOWN
            or [x.shape for x in arrays] != [(unknown.size,), (unknown.size,) * 2]
        ):
            raise ValueError("an unknown is not one that a fit gives")
        found.append(FittedUnknown(unknown, *arrays))
    return found
