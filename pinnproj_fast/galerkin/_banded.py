"""The LU factors of a matrix on a space of splines, in LAPACK's band storage."""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
from scipy.linalg import get_lapack_funcs

from ._space import Space

# The entries at ``Space.pairs``, by the equation and the unknown function that they couple.
Blocks = Mapping[tuple[int, int], np.ndarray]
Solve = Callable[[np.ndarray], np.ndarray]


class Band:
    """An order of the unknowns that keeps a matrix's entries near its diagonal."""

    def __init__(self, space: Space, functions: int) -> None:
        self._shape = functions, *space.shape
        ranks = [_ranks(axis.size, axis.is_periodic) for axis in space.axes]
        slowest_first = np.argsort([-axis.size / (1 + axis.is_periodic) for axis in space.axes])
        places = np.ravel_multi_index(
            [np.ix_(*ranks)[k] for k in slowest_first], [space.shape[k] for k in slowest_first]
        )
        self._places = functions * places.ravel() + np.arange(functions)[:, None]
        self._rows, self._columns = functions * places.ravel()[space.pairs]
        self._width = int(np.abs(self._rows - self._columns).max()) + functions - 1

    def factor(self, blocks: Blocks) -> Solve:
        """A solver for arrays shaped sets × functions × splines…. It gives NaN if singular."""
        width = self._width
        size = self._places.size
        # Pivoting compares the rows, so each is scaled to a sum of one.
        sums = sum(np.bincount(self._rows + i, np.abs(x), size) for (i, _), x in blocks.items())
        scales = 1 / np.maximum(sums, 1e-300)
        band = np.zeros((3 * width + 1, size), np.result_type(*blocks.values()), order="F")
        for (i, j), entries in blocks.items():
            rows = self._rows + i
            columns = self._columns + j
            band[2 * width + rows - columns, columns] = entries * scales[rows]
        factor, substitute = get_lapack_funcs(("gbtrf", "gbtrs"), (band,))
        band, pivots, _ = factor(band, width, width, overwrite_ab=True)
        places = self._places.ravel()

        def solve(values: np.ndarray) -> np.ndarray:
            ordered = np.empty((len(values), size), band.dtype)
            ordered[:, places] = values.reshape(len(values), -1)
            solved, _ = substitute(band, width, width, (ordered * scales).T, pivots)
            return solved.T[:, places].reshape(-1, *self._shape)

        return solve


def factoring_work(
    cells: Sequence[int], periodic: Sequence[bool], degree: int, functions: int
) -> float:
    """About how many multiplications one factorisation takes."""
    sizes = [count + degree * (not wraps) for count, wraps in zip(cells, periodic, strict=True)]
    unknowns = functions * math.prod(sizes)
    reach = min((1 + wraps) * degree / size for size, wraps in zip(sizes, periodic, strict=True))
    return unknowns**3 * min(1.0, reach) ** 2


def _ranks(size: int, is_periodic: bool) -> np.ndarray:
    """A ring is folded flat, as 0, −1, 1, −2, …, so that its two ends are neighbours."""
    index = np.arange(size)
    return np.minimum(2 * index, 2 * (size - index) - 1) if is_periodic else index
