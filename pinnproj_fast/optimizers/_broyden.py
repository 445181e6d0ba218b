"""Self-scaled Broyden (Urbán, Stefanou and Pons), with one pass over its matrix a step.

An update needs H y, and the next direction needs the updated H. So each update is held back as a
scale and two outer products. The next pass folds it in while it multiplies the new gradient.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from ._budget import Sample
from ._interface import State
from ._products import TILE_SIDE, apply_symmetric
from ._quasi_newton import InverseHessian, LineSearchOptimizer
from ._vectors import Vector, dot, has_curvature

MAX_BROYDEN_PARAMETERS = 10_000  # The matrix then takes 400 MB.

# Rounding can push eigenvalues below zero, but by less than this fraction of the trace.
_SHIFT = 1e-12


@dataclass(eq=False)
class BroydenMemory(InverseHessian):
    """The inverse Hessian H = ``scale · tiles + a pᵀ + b qᵀ``."""

    tiles: Vector  # The square tiles on and below the diagonal, row by row.
    scale: float
    factors: Vector  # a, p, b and q, shaped 4 × parameters.
    gradient: Vector  # The latest g.
    product: Vector  # H g, kept since the next direction needs it.
    is_shifted: bool  # The last line search failed, and the diagonal was raised.


@dataclass(frozen=True)
class SelfScaledBroyden(LineSearchOptimizer[BroydenMemory]):
    threads: int
    name = "broyden"

    def init(self, parameters: Vector) -> State[BroydenMemory]:
        blocks, zeros = math.ceil(parameters.size / TILE_SIDE), np.zeros(parameters.size)
        memory = BroydenMemory(
            updates=0,
            tiles=np.zeros(blocks * (blocks + 1) // 2 * TILE_SIDE**2),
            scale=1.0,
            factors=np.zeros((4, parameters.size)),
            gradient=zeros,
            product=zeros,
            is_shifted=False,
        )
        return State(memory)

    def direction(self, memory: BroydenMemory, gradient: Vector) -> Vector:
        return -self._times(memory, gradient)

    def update(self, memory: BroydenMemory, old: Sample, new: Sample) -> BroydenMemory:
        step, change = new.parameters - old.parameters, new.gradient - old.gradient
        if not has_curvature(step, change):
            return memory
        curvature, memory.is_overwritten = dot(step, change), True
        if not memory.updates:  # H starts as a multiple of the identity.
            memory.tiles.fill(0)
            memory.tiles[_diagonal(step.size)] = 1
            scale, factors = curvature / dot(change, change), np.zeros_like(memory.factors)
            product = scale * old.gradient
            memory = replace(
                memory, scale=scale, factors=factors, gradient=old.gradient, product=product
            )
        before = self._times(memory, old.gradient)
        product = self._pass(memory, new.gradient, memory.factors)
        image = product - before  # H y

        stretch = dot(change, image)
        length = -dot(step, before) / dot(before, before)
        h, b = stretch / curvature, -length * dot(step, old.gradient) / curvature
        scale, factors = 1.0, np.zeros_like(memory.factors)
        # Otherwise H is indefinite. The next line search then fails, and ``recover`` repairs it.
        if 0 < h < math.inf and 0 < b < math.inf:
            tau, phi = _self_scaling(h, b, step.size)
            mixed = -phi / (curvature * tau)
            with_step = (phi * h / tau + 1) / curvature * step + mixed * image
            with_image = mixed * step + (phi - 1) / (stretch * tau) * image
            scale, factors = 1 / tau, np.stack([with_step, step, with_image, image])
        return BroydenMemory(
            updates=memory.updates + 1,
            tiles=memory.tiles,
            scale=scale,
            factors=factors,
            gradient=new.gradient,
            product=_with_pending_update(product, new.gradient, scale, factors),
            is_shifted=False,
        )

    def recover(self, memory: BroydenMemory) -> BroydenMemory:
        """First it restores definiteness. If that did not help, it forgets H."""
        if memory.is_shifted:
            return replace(memory, updates=0, is_shifted=False, tiles=np.zeros(memory.tiles.size))
        diagonal, zeros = _diagonal(memory.gradient.size), np.zeros_like(memory.gradient)
        memory.is_overwritten = True
        memory.tiles[diagonal] += _SHIFT * np.abs(memory.tiles[diagonal]).sum()
        return replace(memory, gradient=zeros, product=zeros, is_shifted=True)

    def _times(self, memory: BroydenMemory, vector: Vector) -> Vector:
        if np.array_equal(vector, memory.gradient):
            return memory.product
        product = self._pass(memory, vector, None)
        return _with_pending_update(product, vector, memory.scale, memory.factors)

    def _pass(self, memory: BroydenMemory, vector: Vector, factors: Vector | None) -> Vector:
        """The tiles times the vector. With factors, their update is first folded into the tiles."""
        padded = None if factors is None else _padded(factors)
        arguments = memory.tiles, memory.scale, padded, _padded(vector), self.threads
        return apply_symmetric(*arguments)[: vector.size]


def _with_pending_update(product: Vector, vector: Vector, scale: float, factors: Vector) -> Vector:
    """From the tiles' product with a vector to H's."""
    a, p, b, q = factors
    return scale * product + dot(p, vector) * a + dot(q, vector) * b


def _diagonal(size: int) -> np.ndarray:
    """Where the diagonal's entries lie among the tiles."""
    block, within = np.divmod(np.arange(size), TILE_SIDE)
    return block * (block + 3) // 2 * TILE_SIDE**2 + within * (TILE_SIDE + 1)


def _padded(rows: Vector) -> Vector:
    return np.concatenate(
        [rows, np.zeros((*rows.shape[:-1], -rows.shape[-1] % TILE_SIDE))], axis=-1
    )


def _self_scaling(h: float, b: float, size: int) -> tuple[float, float]:
    """τ, which divides H, and φ, which picks the member of the Broyden family."""
    a, shrink = b * h - 1, min(1, 1 / b)
    if a <= 1e-12:  # The step is parallel to H y, and all members agree.
        return shrink, 1.0
    rho = min(1, h / (1 + a) / (1 + math.sqrt(a / (1 + a))))  # h (1 − √(a / (1 + a))), stably.
    theta = max((rho - 1) / a, min(1 / rho, (1 - b) / b))
    sigma = max(1 + a * theta, rho)
    root = sigma ** (1 / (1 - max(size, 2)))
    tau = min(shrink * root, sigma) if theta <= 0 else shrink * min(root, 1 / theta)
    return tau, (1 - theta) / sigma
