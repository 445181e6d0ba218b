"""Collocation points that move toward large residuals, and what fresh points say of a run."""

import math
from typing import NamedTuple

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from ..problems import Array
from ._engine import Engine

_CANDIDATES = 8  # For each point that is kept.
_MOST_CANDIDATES = 1 << 21


class Survey(NamedTuple):
    """The squared residual at fresh, evenly spread points."""

    points: Tensor
    squares: Array
    tickets: Array  # Even in (0, 1), and as evenly spread as one more coordinate.

    def choose(self, count: int) -> tuple[Tensor, Tensor]:
        """Points with a density of 1 + |r| / mean |r| (Wu and others, 2023), and their emphasis."""
        sizes = np.nan_to_num(self.squares**0.5, nan=0, posinf=0)
        density = 1 + sizes / (sizes.mean() or 1)
        chosen = np.sort(np.argsort(self.tickets / density, kind="stable")[:count])
        # Halfway to an unbiased mean, which measured better than either end.
        emphasis = density[chosen] ** -0.5
        return self.points[chosen], torch.from_numpy(emphasis / emphasis.mean())


def survey(engine: Engine, parameters: Array, seed: tuple[int, ...]) -> Survey:
    low, high = np.array(engine.loss.network.spans).T
    count = len(engine.loss.terms[0].points)
    wanted = max(count, min(_CANDIDATES * count, _MOST_CANDIDATES))
    sobol = qmc.Sobol(low.size + 1, rng=np.random.default_rng(seed))
    unit = sobol.random_base2(math.ceil(math.log2(wanted)))
    points = torch.from_numpy(low + unit[:, 1:] * (high - low))
    return Survey(
        points, engine.probe(parameters, points, engine.loss.pointwise).numpy(), unit[:, 0]
    )


def trained_residual(engine: Engine, parameters: Array) -> float:
    """The residual's term of the loss."""
    term = engine.loss.terms[0]
    squares = engine.probe(parameters, term.points, engine.loss.pointwise)
    return float((squares if term.emphasis is None else squares * term.emphasis).mean())
