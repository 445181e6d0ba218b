"""Fresh points that validate a run, and from which the next collocation points are chosen."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from ..grids import Array
from ._objective import Objective

# For each point that is kept. The sine is for smooth solutions, whose points need crowd less.
_CANDIDATES = {"tanh": 8, "sine": 2}
_MOST_CANDIDATES = 1 << 21


class ValidationPoints(NamedTuple):
    points: Tensor  # Rows of (t, x, …), evenly spread in the stretched coordinates.
    uniform_draws: Array  # One a point: in (0, 1), and as evenly spread as one more coordinate.

    @classmethod
    def draw(cls, objective: Objective, seed: tuple[int, ...]) -> "ValidationPoints":
        count, axes = objective.pde.points.shape
        wanted = max(
            count, min(_CANDIDATES[objective.ansatz.network.activation] * count, _MOST_CANDIDATES)
        )
        sobol = qmc.Sobol(axes + 1, rng=np.random.default_rng(seed))
        unit = sobol.random_base2(math.ceil(math.log2(wanted)))
        return cls(torch.from_numpy(objective.spread.features.place(unit[:, 1:])), unit[:, 0])

    def choose(self, squared_residuals: Array, count: int) -> tuple[Tensor, Tensor]:
        """Points with a density of 1 + |r| / mean |r| (Wu and others, 2023), and their weights."""
        sizes = np.nan_to_num(squared_residuals**0.5, nan=0, posinf=0)
        density = 1 + sizes / (sizes.mean() or 1)
        chosen = np.sort(np.argsort(self.uniform_draws / density, kind="stable")[:count])
        # Weights of 1 / density would give an unbiased mean, and weights of one would favour the
        # hard places fully. Halfway between them trains best.
        importance = density[chosen] ** -0.5
        return self.points[chosen], torch.from_numpy(importance / importance.mean())
