"""Self-scaled Broyden (Urbán, Stefanou and Pons), with one pass over its matrix a step.

An update needs H y, and the next direction needs the updated H. So each update is held back as a
scale and two outer products. The next pass folds it in while it multiplies the new gradient.
"""

import math

import numpy as np

from .._extension import native
from ._search import Sample, State, Vector, dot, has_curvature, unit_descent

MAX_PARAMETERS = 10_000  # The matrix then takes 400 MB.

# Rounding can push eigenvalues below zero, but by less than this share of the trace.
_SHIFT = 1e-12


class Broyden:
    """The inverse Hessian ``scale · tiles + a pᵀ + b qᵀ``, with (a, p, b, q) in ``factors``."""

    def __init__(self, size: int, threads: int) -> None:
        side = native.SYMMETRIC_TILE
        blocks = math.ceil(size / side)
        self._size, self._padding, self._threads = size, blocks * side - size, threads
        self._tiles = np.zeros(blocks * (blocks + 1) // 2 * side**2)
        block, within = np.divmod(np.arange(size), side)
        self._diagonal = block * (block + 3) // 2 * side**2 + within * (side + 1)
        self._scale, self._factors = 1.0, np.zeros((4, size))
        self._gradient = self._product = np.zeros(size)  # The latest g, and H g.
        self._is_shifted = False
        self.updates = 0

    def direction(self, gradient: Vector) -> Vector:
        """−H g."""
        return -self._times(gradient) if self.updates else unit_descent(gradient)

    def update(self, old: Sample, new: Sample) -> None:
        step, change = new.point - old.point, new.gradient - old.gradient
        if not has_curvature(step, change):
            return
        curvature = dot(step, change)
        if not self.updates:
            self._tiles.fill(0)
            self._tiles[self._diagonal] = 1
            self._scale, self._factors = curvature / dot(change, change), 0 * self._factors
            self._gradient, self._product = old.gradient, self._scale * old.gradient
        before = self._times(old.gradient)
        product = self._pass(new.gradient, self._factors)
        image = product - before  # H y
        self._scale, self._factors = 1.0, np.zeros_like(self._factors)
        self.updates, self._is_shifted = self.updates + 1, False

        stretch = dot(change, image)
        length = -dot(step, before) / dot(before, before)
        h, b = stretch / curvature, -length * dot(step, old.gradient) / curvature
        # Otherwise H is indefinite, and ``recover`` acts.
        if 0 < h < math.inf and 0 < b < math.inf:
            tau, phi = _self_scaling(h, b, self._size)
            mixed = -phi / (curvature * tau)
            with_step = (phi * h / tau + 1) / curvature * step + mixed * image
            with_image = mixed * step + (phi - 1) / (stretch * tau) * image
            self._scale, self._factors = 1 / tau, np.stack([with_step, step, with_image, image])
        self._gradient, self._product = new.gradient, self._corrected(product, new.gradient)

    def recover(self) -> bool:
        """After a failed line search: restores definiteness, then forgets. False if it cannot."""
        if not self.updates:
            return False
        if self._is_shifted:
            self.updates = 0
        else:
            self._tiles[self._diagonal] += _SHIFT * np.abs(self._tiles[self._diagonal]).sum()
            self._gradient = self._product = np.zeros(self._size)
        self._is_shifted = not self._is_shifted
        return True

    def state(self) -> State:
        """It shares the matrix, so it holds only until the next ``update`` or ``recover``."""
        return {
            "tiles": self._tiles,
            "scale": self._scale,
            "factors": self._factors,
            "gradient": self._gradient,
            "product": self._product,
            "is_shifted": self._is_shifted,
            "updates": self.updates,
        }

    def restore(self, state: State) -> None:
        self._tiles[:] = state["tiles"]
        self._scale, self._factors = state["scale"], state["factors"]
        self._gradient, self._product = state["gradient"], state["product"]
        self._is_shifted, self.updates = state["is_shifted"], state["updates"]

    def _times(self, gradient: Vector) -> Vector:
        if not np.array_equal(gradient, self._gradient):
            product = self._corrected(self._pass(gradient, None), gradient)
            self._gradient, self._product = gradient, product
        return self._product

    def _corrected(self, product: Vector, vector: Vector) -> Vector:
        a, p, b, q = self._factors
        return self._scale * product + dot(p, vector) * a + dot(q, vector) * b

    def _pass(self, vector: Vector, factors: Vector | None) -> Vector:
        padded = None if factors is None else self._padded(factors)
        arguments = self._tiles, self._scale, padded, self._padded(vector), self._threads
        return native.apply_symmetric(*arguments)[: self._size]

    def _padded(self, rows: Vector) -> Vector:
        return np.concatenate([rows, np.zeros((*rows.shape[:-1], self._padding))], axis=-1)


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
