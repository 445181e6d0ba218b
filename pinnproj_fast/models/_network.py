"""The tanh network, as a function of one flat parameter vector."""

import math
from dataclasses import dataclass
from itertools import pairwise

import torch
from torch import Tensor
from torch.nn.functional import linear

from ..problems import Array, Span


@dataclass(frozen=True)
class Network:
    """Maps points (t, x, …) to its outputs, which stand for ``offsets + scales · outputs``.

    Each coordinate is scaled to ξ in [−1, 1]. A periodic one then enters as cos πξ and sin πξ,
    which makes the network periodic along it.
    """

    spans: tuple[Span, ...]
    periodic: tuple[bool, ...]
    hidden: tuple[int, ...]
    offsets: tuple[float, ...] = (0.0,)
    scales: tuple[float, ...] = (1.0,)

    @property
    def layer_sizes(self) -> tuple[int, ...]:
        return (len(self.spans) + sum(self.periodic), *self.hidden, len(self.scales))

    @property
    def size(self) -> int:
        return sum((inputs + 1) * outputs for inputs, outputs in pairwise(self.layer_sizes))

    @property
    def rates(self) -> tuple[float, ...]:
        """dξ/dx along each axis."""
        return tuple(2 / (high - low) for low, high in self.spans)

    def initial_parameters(self, seed: int, scheme: str = "xavier") -> Array:
        """Xavier normal weights and zero biases.

        ``"spread"`` then makes the first layer's steps steeper and scatters them over the domain,
        and starts the outputs small. Fine detail is learned sooner from there.
        """
        generator = torch.Generator().manual_seed(seed)
        parameters = torch.zeros(self.size, dtype=torch.float64)
        layers = self.layers(parameters)
        for weight, _ in layers:
            torch.nn.init.xavier_normal_(weight, generator=generator)
        if scheme == "spread":
            layers[0][0].mul_(4)
            layers[0][1].normal_(generator=generator)
            layers[-1][0].mul_(0.1)
        return parameters.numpy()

    def layers(self, parameters: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Views of each layer's weight and bias."""
        shapes = list(pairwise(self.layer_sizes))
        parts = parameters.split([n for i, o in shapes for n in (o * i, o)])
        return [(parts[2 * k].view(o, i), parts[2 * k + 1]) for k, (i, o) in enumerate(shapes)]

    def inputs(self, points: Tensor, direction: tuple[int, ...] = (), order: int = 0) -> Tensor:
        """The first layer's inputs, or their Taylor coefficient along a direction in ξ."""
        columns = []
        for axis, coordinate in enumerate(points.unbind(-1)):
            unit = (coordinate - self.spans[axis][0]) * self.rates[axis] - 1
            step = direction[axis] if order else 0
            if self.periodic[axis]:
                size = (math.pi * step) ** order / math.factorial(order)
                angle = math.pi * (unit + order / 2)
                columns += [size * angle.cos(), size * angle.sin()]
            else:
                columns.append(torch.full_like(unit, step if order == 1 else 0) if order else unit)
        return torch.stack(columns, dim=-1)

    def __call__(self, parameters: Tensor, points: Tensor) -> Tensor:
        values = self.inputs(points).to(parameters.dtype)
        *hidden, last = self.layers(parameters)
        for layer in hidden:
            values = linear(values, *layer).tanh()
        return linear(values, *last)


def at_times(times: Tensor, cells: Tensor) -> Tensor:
    """The points (t, x, …) of every cell at every time, shaped times × cells × axes."""
    shape = len(times), len(cells), -1
    return torch.cat([times[:, None, None].expand(shape), cells.expand(shape)], dim=-1)
