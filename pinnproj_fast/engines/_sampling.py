"""The derivatives of a solution that has several windows."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import torch

from ..equations import Complex, Symbol, as_tensor, is_complex
from ..grids import Array
from ..loss import Ansatz
from ..models import window_of
from ._engine import Engine


def sample_windows(
    engine: Engine,
    pieces: Sequence[tuple[Ansatz, Array]],
    wanted: Collection[Symbol],
    coords: list[Array],
) -> dict[Symbol, Any]:
    """As ``Engine.symbols``, from each window's ansatz and parameters. The times must increase."""
    index = window_of([ansatz.network for ansatz, _ in pieces], torch.tensor(coords[0])).numpy()
    parts = [
        engine.symbols(*pieces[k], wanted, [coords[0][index == k], *coords[1:]])
        for k in np.unique(index)
    ]
    whole = {u: torch.cat([as_tensor(part[u], part[u].real) for part in parts]) for u in wanted}
    return {u: Complex.of(x) if is_complex(x) else x for u, x in whole.items()}
