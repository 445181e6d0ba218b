"""Adapts the points' weights and the network's first layer to a problem's narrow features."""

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
        """Weights for points that are concentrated at the features, or None if there are none.

        They are 1 / √density: halfway between equal weights and unbiased ones. The axis ``but`` is
        left out.
        """
        stretches = self.features.stretches
        axes = [k for k in range(1, len(stretches)) if stretches[k].features and k != but]
        if not axes:
            return None
        return torch.tensor(math.prod(stretches[k].density(points[:, k]) for k in axes) ** -0.5)

    def weights_of_pde(self, points: Array) -> Tensor | None:
        """Weights on the PDE's squared residuals, or None if all would be one.

        The residual is measured in stretched time, where a short pulse becomes a long, weak one.
        The volume element keeps a term such as u_r/r bounded.
        """
        if not self.features.are_narrow and self.volume_element == 1:
            return None
        element = np.abs(values_at(self.volume_element, self.axes, list(points.T)))
        in_time = self.features.stretches[0].density(points[:, 0]) ** -2.0
        weights = torch.tensor(in_time * element / self.mean_element)
        in_space = self.weights_in_space(points)
        return weights if in_space is None else weights * in_space

    def steepened(self, network: Network, parameters: Array, seed: int) -> Array:
        """The parameters, with some first-layer neurons made into steep steps at the features.

        The steps cover every scale of a feature. Each axis that has features gets an equal share of
        the neurons, and one more share is left unchanged.
        """
        narrow = [k for k, stretch in enumerate(self.features.stretches) if stretch.features]
        if not narrow:
            return parameters
        rng = np.random.default_rng(seed)
        parameters = parameters.copy()
        weight, bias = (x.numpy() for x in network.layers(torch.from_numpy(parameters))[0])
        neurons = np.arange(len(bias) * len(narrow) // (len(narrow) + 1))
        for turn, axis in enumerate(narrow):
            stretch = self.features.stretches[axis]
            rows = neurons[turn :: len(narrow)]
            places = stretch.from_unit(
                (np.arange(rows.size) + rng.random(rows.size)) / max(1, rows.size)
            )
            unit = (places - stretch.span[0]) * network.rates[axis] - 1
            slopes = 3 * stretch.density(places) * rng.choice([-1, 1], rows.size)
            column = network.input_columns[axis][0]
            weight[rows] *= 0.25
            if network.periodic[axis]:
                # The neuron's input is a multiple of sin π(ξ − unit), for the scaled coordinate ξ.
                weight[rows, column] = -slopes / math.pi * np.sin(math.pi * unit)
                weight[rows, column + 1] = slopes / math.pi * np.cos(math.pi * unit)
                bias[rows] = 0
            else:
                weight[rows, column] = slopes
                bias[rows] = -slopes * unit
        return parameters
