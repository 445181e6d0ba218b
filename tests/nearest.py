"""The nearest point under linear constraints and bounds, found without the package's method.

SciPy finds the clipped cells. One dense solve of the optimality conditions then gives the point, in
a form that autograd can differentiate.
"""

import numpy as np
import torch
from scipy.optimize import minimize


def nearest_row(u, targets, weight, along, basis, lower, upper):
    """All are flat, and ``basis`` has a first axis over the functions. Weights are positive."""
    is_low, is_high = _clipped_cells(
        *(x.detach().cpu().numpy() for x in (u, targets, weight, along, basis, lower, upper))
    )
    is_low, is_high = (torch.as_tensor(x, device=u.device) for x in (is_low, is_high))
    is_free, matrix = ~(is_low | is_high), weight * basis
    start = torch.where(is_low, lower, torch.where(is_high, upper, u))
    directions = torch.where(is_free, along * basis, 0.0)
    factors = torch.linalg.solve(matrix @ directions.T, targets - matrix @ start)
    y, unclipped = start + factors @ directions, u + factors @ (along * basis)
    # These are the optimality conditions, so a wrong set of cells cannot pass.
    torch.testing.assert_close(y, unclipped.clamp(lower, upper), rtol=1e-9, atol=1e-9)
    return y


def _clipped_cells(u, targets, weight, along, basis, lower, upper):
    def negative_dual(factors):
        y = np.clip(u + along * (factors @ basis), lower, upper)
        miss = (weight * basis) @ y - targets
        distance = weight * (y - u) ** 2 / np.where(along > 0, along, np.inf)
        return factors @ miss - distance.sum() / 2, miss

    found = minimize(negative_dual, np.zeros(len(basis)), jac=True, method="BFGS", tol=1e-13)
    z = u + along * (found.x @ basis)
    return z <= lower, z >= upper


def nearest(u, linear, dim, weight=1.0, mask=True, along=1.0, basis=None, lower=None, upper=None):
    """Each operand broadcasts against ``u``. ``linear`` is shaped rows × functions."""
    basis = [1.0] if basis is None else basis
    bounds = -np.inf if lower is None else lower, np.inf if upper is None else upper
    last = tuple(range(-len(dim), 0))
    moved = u.movedim(dim, last)

    def as_rows(x):
        x = torch.as_tensor(x, dtype=torch.float64, device=u.device).expand(u.shape)
        return x.movedim(dim, last).reshape(len(linear), -1)

    field, counts = as_rows(u), as_rows(mask) > 0
    cells = [as_rows(x) for x in (weight, along, *bounds)]
    functions = torch.stack([as_rows(x) for x in basis], 1)
    rows = []
    for k, own in enumerate(counts):
        w, a, low, high = (x[k, own] for x in cells)
        y = nearest_row(field[k, own], linear[k].double(), w, a, functions[k][:, own], low, high)
        rows.append(field[k].masked_scatter(own, y))
    return torch.stack(rows).reshape(moved.shape).movedim(last, dim)
