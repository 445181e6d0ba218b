"""Gauss quadrature for a symmetric operator's spectrum or a grid's weights (Golub and Welsch)."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

Array = np.ndarray


def lanczos_rule(
    operator: Callable[[Tensor], Tensor], start: Tensor, steps: int
) -> tuple[Array, Array]:
    """Nodes and weights with Σ weight · p(node) = vᵀ p(A) v, for p of degree below 2 · steps.

    v is ``start`` at unit length. There are fewer than ``steps`` nodes if v has components along
    fewer distinct eigenvalues.
    """
    basis = start.new_zeros(min(steps, len(start)) + 1, len(start))
    basis[0] = start / start.norm()
    diagonal = []
    off_diagonal = []
    for k in range(len(basis) - 1):
        vector = operator(basis[k])
        length = float(vector.norm())
        diagonal.append(float(vector @ basis[k]))
        for _ in range(2):  # One pass of Gram-Schmidt does not keep the basis orthogonal.
            vector = vector - (basis @ vector) @ basis
        off_diagonal.append(float(vector.norm()))
        if off_diagonal[k] <= 1e-14 * length:
            break
        basis[k + 1] = vector / off_diagonal[k]
    nodes, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(off_diagonal[:-1], -1))
    return nodes, vectors[0] ** 2


def gauss_rule(points: Array, weights: Array, count: int) -> tuple[Array, Array]:
    """Nodes and weights that give Σ weights · p(points) for every p of degree below 2 · count."""
    if count >= points.size:
        return points, weights
    middle, radius = (points[-1] + points[0]) / 2, (points[-1] - points[0]) / 2
    unit = torch.from_numpy((points - middle) / radius)
    nodes, fractions = lanczos_rule(unit.mul, torch.from_numpy(np.sqrt(weights)), count)
    return middle + radius * nodes, weights.sum() * fractions
