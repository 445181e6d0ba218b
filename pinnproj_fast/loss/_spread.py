"""How the points and the first layer's steps spread over a problem's narrow features."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..equations import Expression
from ..grids import Array
from ..models import Network
from ..problems import Definition, Features, values_at


@dataclass(frozen=True, eq=False)
class Spread:
    features: Features
    axes: tuple[str, ...]
    volume_element: Expression
    mean_element: float

    @classmethod
    def of(cls, problem: Definition) -> "Spread":
        box = math.prod(high - low for low, high in problem.spans[1:])
        return cls(problem.features, problem.axes, problem.weight, problem.grid.volume / box)

    def weights_in_space(self, points: Array, but: int = 0) -> Tensor | None:
        """For points that crowd at the features: halfway between none and unbiased ones."""
        stretches = self.features.stretches
        axes = [k for k in range(1, len(stretches)) if stretches[k].features and k != but]
        if not axes:
            return None
        return torch.tensor(math.prod(stretches[k].density(points[:, k]) for k in axes) ** -0.5)

    def weights_of_pde(self, points: Array) -> Tensor | None:
        """The residual is taken in stretched time, where a short pulse is a long, weak one.

        The volume element keeps a term such as u_r/r bounded.
        """
        if not self.features.are_narrow and self.volume_element == 1:
            return None
        element = np.abs(values_at(self.volume_element, self.axes, list(points.T)))
        in_time = self.features.stretches[0].density(points[:, 0]) ** -2.0
        found, in_space = (
            torch.tensor(in_time * element / self.mean_element),
            self.weights_in_space(points),
        )
        return found if in_space is None else found * in_space

    def steepened(self, network: Network, parameters: Array, seed: int) -> Array:
        """Half of the first layer's neurons step across the features, at every scale of them."""
        narrow = [k for k, stretch in enumerate(self.features.stretches) if stretch.features]
        if not narrow:
            return parameters
        rng, parameters = np.random.default_rng(seed), parameters.copy()
        weight, bias = (x.numpy() for x in network.layers(torch.from_numpy(parameters))[0])
        neurons = np.arange(len(bias) * len(narrow) // (len(narrow) + 1))
        for turn, axis in enumerate(narrow):
            stretch, own = self.features.stretches[axis], neurons[turn :: len(narrow)]
            places = stretch.from_unit(
                (np.arange(own.size) + rng.random(own.size)) / max(1, own.size)
            )
            unit = (places - stretch.span[0]) * network.rates[axis] - 1
            slopes = 3 * stretch.density(places) * rng.choice([-1, 1], own.size)
            column = network.input_columns[axis][0]
            weight[own] *= 0.25
            if network.periodic[axis]:  # The step of sin π(ξ − unit).
                weight[own, column] = -slopes / math.pi * np.sin(math.pi * unit)
                weight[own, column + 1] = slopes / math.pi * np.cos(math.pi * unit)
                bias[own] = 0
            else:
                weight[own, column], bias[own] = slopes, -slopes * unit
        return parameters
