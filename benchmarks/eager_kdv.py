"""The baselines: a PINN for KdV as people write it, and the paper's algorithm on top of it."""

from itertools import pairwise

import torch
from torch import nn


class EagerKdv:
    """Has the network, the parameters and the points of an ``Objective``, and none of its code."""

    def __init__(self, objective, parameters):
        layers = [
            m
            for shape in pairwise(objective.ansatz.network.layer_sizes)
            for m in (nn.Linear(*shape), nn.Tanh())
        ]
        self.network = nn.Sequential(*layers[:-1])
        nn.utils.vector_to_parameters(torch.tensor(parameters).float(), self.network.parameters())
        self.low, self.high = torch.tensor(objective.ansatz.network.spans).T
        residual, data = objective.pde, objective.of_role("condition")[0]
        self.points, self.data_points = residual.points.float(), data.points.float()
        self.data = data.values[:, 0].float()
        self.cells = torch.tensor(objective.ansatz.grid.coords[0]).float()
        self.targets, self.volume = objective.ansatz.targets, objective.ansatz.grid.volume

    def raw(self, t, x):
        points = torch.stack([t, x], dim=-1)
        return self.network(2 * (points - self.low) / (self.high - self.low) - 1).squeeze(-1)

    def projected(self, t, x):
        """The whole grid at each point's time, with t detached inside the integrals."""
        fixed = t.detach()
        frames = self.raw(*torch.meshgrid(fixed, self.cells, indexing="ij"))
        mean, square = (self.targets[name](fixed) / self.volume for name in ("linear", "quadratic"))
        scale = ((square - mean**2) / frames.var(dim=1, correction=0)).sqrt()
        return (self.raw(t, x) - frames.mean(dim=1)) * scale + mean

    def step(self, project=False):
        """The loss and its gradient. The projection goes in chunks, to fit in memory."""
        model = self.projected if project else self.raw
        self.network.zero_grad()
        value = (model(*self.data_points.T) - self.data).square().mean()
        value.backward()
        total = value.item()
        for chunk in self.points.split(250 if project else len(self.points)):
            t, x = (column.clone().requires_grad_() for column in chunk.T)
            u = model(t, x)
            u_t, u_x = torch.autograd.grad(u.sum(), (t, x), create_graph=True)
            (u_xx,) = torch.autograd.grad(u_x.sum(), x, create_graph=True)
            (u_xxx,) = torch.autograd.grad(u_xx.sum(), x, create_graph=True)
            value = (u_t + u * u_x + 0.0025 * u_xxx).square().sum() / len(self.points)
            value.backward(inputs=list(self.network.parameters()))
            total += value.item()
        return total, nn.utils.parameters_to_vector(p.grad for p in self.network.parameters())
