"""Fresh points that validate a run, and from which the next collocation points are chosen."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from ..grids import Array
from ._objective import Objective

# Candidates drawn for each collocation point, by the activation. The sine is used for smooth
# solutions, whose points need to be less concentrated.
_CANDIDATES = {"tanh": 8, "sine": 2}
_MOST_CANDIDATES = 1 << 21  # The limit on candidates, unless there are more collocation points.


class ValidationPoints(NamedTuple):
    points: Tensor  # Rows of (t, x, …), evenly spread in the stretched coordinates.
    # A number in (0, 1) for each point, from one more coordinate of the same Sobol sequence.
    uniform_draws: Array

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
        """Chooses ``count`` points, and returns them with their weights.

        The density of the points is 1 + |r| / mean |r|, for residuals r (Wu and others, 2023).
        """
        sizes = np.nan_to_num(squared_residuals**0.5, nan=0, posinf=0)
        density = 1 + sizes / (sizes.mean() or 1)
        chosen = np.sort(np.argsort(self.uniform_draws / density, kind="stable")[:count])
        # Weights of 1 / density would give an unbiased mean, and weights of one would favour the
        # hard places fully. Halfway between them trains best.
        importance = density[chosen] ** -0.5
        return self.points[chosen], torch.from_numpy(importance / importance.mean())
