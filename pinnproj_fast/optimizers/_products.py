"""The quasi-Newton methods' products with a vector: in C++, or in NumPy if that is missing."""

import numpy as np

from .._extension import HAS_NATIVE, native
from ._vectors import Vector, dot

TILE_SIDE = 8  # As in csrc/optimizers/call.hpp. Checkpoints store Broyden's matrix in such tiles.


def apply_lbfgs(
    pairs: Vector, curvatures: Vector, count: int, newest: int, scale: float, vector: Vector
) -> Vector:
    """The two-loop recursion over the ``count`` pairs of a ring that end at ``newest``."""
    if HAS_NATIVE:
        return native.apply_lbfgs(pairs, curvatures, count, newest, scale, vector)
    slots, shares = [(newest - age) % len(pairs) for age in range(count)], {}
    for slot in slots:
        shares[slot] = dot(pairs[slot, 0], vector) / curvatures[slot]
        vector = vector - shares[slot] * pairs[slot, 1]
    vector = scale * vector
    for slot in reversed(slots):
        share = shares[slot] - dot(pairs[slot, 1], vector) / curvatures[slot]
        vector = vector + share * pairs[slot, 0]
    return vector


def apply_symmetric(
    tiles: Vector, scale: float, factors: Vector | None, vector: Vector, threads: int
) -> Vector:
    """The product with a symmetric matrix that is stored as the tiles of its lower triangle.

    With factors a, p, b and q, the matrix first becomes scale · matrix + a pᵀ + b qᵀ, in place.
    """
    if HAS_NATIVE:
        return native.apply_symmetric(tiles, scale, factors, vector, threads)
    pieces, squares = vector.reshape(-1, TILE_SIDE), tiles.reshape(-1, TILE_SIDE, TILE_SIDE)
    product = np.zeros_like(pieces)
    for row in range(len(pieces)):
        strip = squares[row * (row + 1) // 2 :][: row + 1]
        if factors is not None:
            blocks = factors.reshape(4, -1, TILE_SIDE)
            strip *= scale
            strip += blocks[::2, row].T @ blocks[1::2, : row + 1].swapaxes(0, 1)
        product[row] += np.einsum("cij,cj->i", strip, pieces[: row + 1])
        product[:row] += pieces[row] @ strip[:row]
    return product.ravel()
