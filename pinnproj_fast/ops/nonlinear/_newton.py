"""Newton's method for y − u + Jᵀλ = 0 and F(y) = c, on rows × cells, in linear memory.

Every iterate is feasible. A step is tangent to the constraints, comes from conjugate gradients on
products with the Hessian of the Lagrangian, and must shorten the distance. So the method ends at a
minimum, where plain Newton could as well end at the farthest point.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..._errors import InputError
from ._conjugate_gradients import conjugate_gradients, most_products
from ._problem import gradient_of

_FEASIBLE = 1e-13  # Of a functional's size.
_STATIONARY = 1e-12  # Of the field's size.
_DEPENDENT = 1e-11  # A singular value of the normalised Jacobian.
_RESTORING_STEPS, _HALVINGS, _PROBE_STEPS = 60, 40, 50


class Constraints(NamedTuple):
    values_of: Callable[[Tensor], Tensor]
    targets: Tensor


class Linearisation:
    """The constraints around one point, with J = diag(norms) · left · diag(singular) · normals."""

    def __init__(self, constraints: Constraints, point: Tensor, origin: Tensor) -> None:
        self.point, self._origin, self._values_of = point, origin, constraints.values_of
        with torch.enable_grad():
            leaf = point.clone().requires_grad_()
            values = constraints.values_of(leaf)
            sums = values.sum(0)
            rows = [gradient_of(total, leaf, retain_graph=True) for total in sums]
        jacobian = torch.stack(rows, dim=1)
        self.misses = values.detach() - constraints.targets
        self.sizes = constraints.targets.abs() + (jacobian * point[:, None]).abs().sum(2)
        self.is_feasible = (self.misses.abs() <= _FEASIBLE * self.sizes).all(1)
        jacobian = jacobian.nan_to_num_(0, 0, 0)
        norms = jacobian.norm(dim=2, keepdim=True).clamp(min=1e-300)
        normals, singular, left = torch.linalg.svd(jacobian.div_(norms).mT, full_matrices=False)
        is_kept = singular > _DEPENDENT
        self._normals = normals.mT * is_kept[..., None]
        self._inverse = torch.where(is_kept, 1 / singular, 0.0)[..., None] * left / norms.mT
        self.multipliers = self._coefficients(origin - point)
        self._pull: tuple[Tensor, Tensor] | None = None

    def correction(self, misses: Tensor) -> Tensor:
        """The shortest step that removes these misses, to first order."""
        return -((self._inverse @ misses[..., None]).mT @ self._normals)[:, 0]

    def tangent(self, vector: Tensor) -> Tensor:
        return vector - ((self._normals @ vector[..., None]).mT @ self._normals)[:, 0]

    def solve(
        self, right: Tensor, accuracy: Tensor | float, most: int
    ) -> tuple[Tensor, Tensor, Tensor]:
        """What ``conjugate_gradients`` returns for the Hessian of the Lagrangian."""
        return conjugate_gradients(self._curvature, self.tangent, _total, right, accuracy, most)

    def _coefficients(self, vector: Tensor) -> Tensor:
        """Those of J's rows that come nearest to the vector."""
        return ((self._normals @ vector[..., None]).mT @ self._inverse)[:, 0]

    def _curvature(self, vector: Tensor) -> Tensor:
        """(I + Σ λ ∇²F) · vector."""
        with torch.enable_grad():
            if self._pull is None:
                leaf = self.point.clone().requires_grad_()
                total = (self._values_of(leaf) * self.multipliers).sum()
                self._pull = leaf, gradient_of(total, leaf, create_graph=True)
            leaf, pull = self._pull
            if not pull.requires_grad:
                return vector
            image = gradient_of((pull * vector).sum(), leaf, retain_graph=True)
        return vector + image.where((self.multipliers != 0).any(1, keepdim=True), 0.0)


def nearest_point(
    constraints: Constraints, origin: Tensor, start: Tensor, most_steps: int
) -> Linearisation:
    here = _restore(constraints, start, origin, _RESTORING_STEPS)
    _require(here.is_feasible, here, "no field near u meets the targets")
    noise = torch.randn(origin.shape, generator=torch.Generator().manual_seed(0), device="cpu")
    done = torch.zeros_like(here.is_feasible)[:, None]
    for _ in range(most_steps):
        offset = origin - here.point
        size, downhill = _norm(origin) + _norm(here.point), here.tangent(offset) * ~done
        accuracy = (_norm(downhill) / size).nan_to_num(0).clamp(1e-8, 1e-2)
        is_level = _norm(downhill) <= _STATIONARY / 100 * size
        step, is_accurate, bend = here.solve(
            downhill * ~is_level, accuracy, most_products(origin.shape[1])
        )
        is_level |= is_accurate & (_norm(step) <= _STATIONARY * size)
        if (is_level & ~done).any():  # A saddle is level too, and a random direction shows it.
            probe = noise.to(origin) * (is_level & ~done)
            bend = torch.where(is_level, here.solve(probe, 1e-6, _PROBE_STEPS)[2], bend)
            done = done | (is_level & (_norm(bend) == 0))
        if done.all():
            return here
        sign = torch.where(_dot(bend, downhill) < 0, -1.0, 1.0)
        step = step + sign * bend * (_norm(offset) / _norm(bend)).nan_to_num(0, 0)
        step = step * (2 * _norm(offset) / _norm(step)).nan_to_num(0).clamp(max=1)
        here = _descend(constraints, here, origin, step * ~done)
    _require(done[:, 0], here, f"the distance still falls after {most_steps} steps")
    return here


def _descend(
    constraints: Constraints, here: Linearisation, origin: Tensor, step: Tensor
) -> Linearisation:
    """Halves each row's step until it ends nearer to the origin."""

    def merit(at: Linearisation) -> Tensor:
        return (at.point - origin).square().sum(1) / 2 + (here.multipliers * at.misses).sum(1)

    start = merit(here)
    rounding = 1e-14 * (start.abs() + (here.multipliers.abs() * here.sizes).sum(1))
    slope = _dot(step, origin - here.point)[:, 0].clamp(min=0)
    length = torch.ones_like(start)
    for _ in range(_HALVINGS):
        trial = _restore(constraints, here.point + length[:, None] * step, origin, 12)
        is_nearer = trial.is_feasible & (merit(trial) <= start - 0.1 * length * slope + rounding)
        if is_nearer.all():
            break
        length = torch.where(is_nearer, length, length / 2)
    _require(is_nearer, trial, "no step shortens the distance")
    return trial


def _restore(constraints: Constraints, point: Tensor, origin: Tensor, most: int) -> Linearisation:
    """Damped Gauss-Newton steps onto the constraints."""
    here = Linearisation(constraints, point, origin)
    for _ in range(most):
        if (here.is_feasible | ~here.misses.isfinite().all(1)).all():
            break
        step = here.correction(here.misses).nan_to_num(0, 0, 0) * ~here.is_feasible[:, None]
        full = _norm(step)
        for _ in range(_HALVINGS):
            misses = constraints.values_of(here.point + step) - constraints.targets
            is_worse = ~(_norm(here.correction(misses)) < full) & (full > 0)
            if not is_worse.any():
                break
            step = torch.where(is_worse, step / 2, step)
        here = Linearisation(constraints, here.point + step, origin)
    return here


def _require(holds: Tensor, here: Linearisation, cause: str) -> None:
    for row in (~holds).nonzero()[:1, 0].tolist():
        if not here.misses[row].isfinite().all():
            raise InputError(
                f"project_onto did not converge in row {row}: the functionals are not finite "
                "there. Check that u is finite, that bounds keep it where they exist, and that "
                "they exist for the zeros under a mask."
            )
        miss = float((here.misses[row].abs() / here.sizes[row]).nan_to_num(math.inf).max())
        raise InputError(
            f"project_onto did not converge in row {row}: {cause}, and they are missed by "
            f"{miss:.1e} of their size. Check that the targets can be met together, and that u "
            "is finite and not a point, such as a constant, where the functionals' gradients align."
        )


def _total(a: Tensor) -> Tensor:
    return a.sum(1, keepdim=True)


def _dot(a: Tensor, b: Tensor) -> Tensor:
    return _total(a * b)


def _norm(a: Tensor) -> Tensor:
    return a.norm(dim=1, keepdim=True)
