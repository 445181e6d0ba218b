"""The derivatives of a solution that has several windows."""

import math
from collections.abc import Collection, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from ..equations import Complex, Symbol, as_tensor, is_complex
from ..grids import Array
from ..loss import Ansatz
from ..models import window_of
from ._engine import Engine

# Each time costs a pass over the grid. The checks take the moments of a larger one on fewer cells.
_MOST_CELLS = 1 << 18


def sample_windows(
    engine: Engine,
    pieces: Sequence[tuple[Ansatz, Array]],
    wanted: Collection[Symbol],
    coords: list[Array],
) -> dict[Symbol, Any]:
    """As ``Engine.symbols``, from each window's ansatz and parameters. The times must increase."""
    index = window_of([ansatz.network for ansatz, _ in pieces], torch.tensor(coords[0])).numpy()
    grid = pieces[0][0].grid
    coarse = grid.coarsened(_MOST_CELLS // 2) if math.prod(grid.shape) > _MOST_CELLS else None
    parts = []
    for k in np.unique(index):
        ansatz, parameters = pieces[k]
        ansatz = ansatz if coarse is None else replace(ansatz, grid=coarse)
        parts.append(
            engine.symbols(ansatz, parameters, wanted, [coords[0][index == k], *coords[1:]])
        )
    whole = {u: torch.cat([as_tensor(part[u], part[u].real) for part in parts]) for u in wanted}
    return {u: Complex.of(x) if is_complex(x) else x for u, x in whole.items()}
