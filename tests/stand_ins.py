"""Functions in place of trained networks, so that a test knows their errors exactly."""

import numpy as np
import torch

from pinnproj_fast.equations import Complex


def sampler_of(problem, solution):
    """The solution takes a tensor for each axis, and gives a list of them for a system."""

    def derivative(value, points, axes):
        for axis in axes:
            value = value + 0 * points[:, 0] ** 2  # So that even a constant has a gradient.
            value = torch.autograd.grad(value.sum(), points, create_graph=True)[0][:, axis]
        return value.detach()

    def sample(wanted, coords):
        points = torch.cartesian_prod(*map(torch.tensor, coords)).requires_grad_()
        values = solution(*points.T)
        found = {}
        for u in wanted:
            value = values[problem.fields.index(u.field)] if len(problem.fields) > 1 else values
            axes = np.repeat(range(len(coords)), u.derivative)
            parts = (value.real, value.imag) if value.is_complex() else (value,)
            parts = [derivative(part, points, axes) for part in parts]
            found[u] = Complex(*parts) if value.is_complex() else parts[0]
        return found

    return sample
