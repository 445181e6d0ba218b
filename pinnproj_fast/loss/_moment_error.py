"""What approximate moments cost the loss."""

from dataclasses import replace

import torch
from torch import Tensor

from ..ops import Affine
from ._moments import Moments
from ._objective import Objective
from ._series import Series


def moment_error(objective: Objective, times: Tensor, used: Moments, true: Moments) -> float:
    """How far ``used`` in place of ``true`` moves the residuals, on the scale of √loss."""
    ansatz = objective.ansatz
    targets = ansatz.targets_at(times, ansatz.moment_order)
    if penalties := objective.of_role("soft constraint"):
        (penalty,) = penalties
        term = replace(penalty, targets=targets)
        pairs = zip(*(term.residuals(ansatz, [], m) for m in (used, true)), strict=True)
        errors = [(penalty.weight * len(penalty.points)) ** 0.5 * (a - b) for a, b in pairs]
    else:
        used, true = ansatz.in_units(used), ansatz.in_units(true)
        right, wrong = ansatz.maps(true, targets), ansatz.maps(used, targets)
        # The residual is taken in stretched time, and so are the moments' derivatives.
        density = torch.tensor(objective.spread.features.stretches[0].density(times.numpy()))
        errors = [
            entry
            / ansatz.network.scales[k]
            * ansatz.scales.time_unit**order
            / density ** min(order, 1)
            for k in right
            for gap in _gaps(true.means[k], true.variances[k], wrong[k], right[k])
            for order, entry in enumerate(gap.entries)
        ]
    return float(torch.stack(errors).square().sum(0).mean().sqrt())


def _gaps(mean: Series, variance: Series, one: Affine, other: Affine) -> tuple[Series, Series]:
    """How far two maps differ in the mean and the standard deviation that they give an output."""
    deviation = variance**0.5
    return one.apply(mean) - other.apply(mean), deviation * one.scale - deviation * other.scale
