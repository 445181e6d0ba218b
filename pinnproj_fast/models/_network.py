"""The network, as a function of one flat parameter vector."""

import math
from dataclasses import dataclass
from itertools import accumulate, pairwise

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import linear

from ..grids import Array, Span


@dataclass(frozen=True)
class Network:
    """Maps points (t, x, …) to its outputs, which stand for ``offsets + scales · outputs``.

    Each coordinate is scaled to ξ in [−1, 1]. A periodic one then enters as cos(hπξ)/h and
    sin(hπξ)/h for h from 1 to its ``harmonics``, which makes the network periodic along it.
    """

    spans: tuple[Span, ...]
    periodic: tuple[bool, ...]
    hidden: tuple[int, ...]
    offsets: tuple[float, ...] = (0.0,)
    scales: tuple[float, ...] = (1.0,)
    activation: str = "tanh"  # Or "sine".
    harmonics: tuple[int, ...] = ()  # For each axis. With none given, a periodic one has one.

    @property
    def input_columns(self) -> list[range]:
        """Which of the first layer's inputs belong to each axis."""
        pairs = zip(self.periodic, self.harmonics or [1] * len(self.spans), strict=True)
        ends = accumulate((2 * count if periodic else 1 for periodic, count in pairs), initial=0)
        return [range(*pair) for pair in pairwise(ends)]

    @property
    def layer_sizes(self) -> tuple[int, ...]:
        return (self.input_columns[-1].stop, *self.hidden, len(self.scales))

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
        parts = parameters.split([n for i, o in shapes for n in (o * i, o)], dim=-1)
        return [
            (parts[2 * k].unflatten(-1, (o, i)), parts[2 * k + 1])
            for k, (i, o) in enumerate(shapes)
        ]

    def inputs(self, points: Tensor) -> Tensor:
        """The first layer's inputs, along a last axis."""
        columns = []
        for axis, own in enumerate(self.input_columns):
            unit = (points[..., axis, None] - self.spans[axis][0]) * self.rates[axis] - 1
            if self.periodic[axis]:
                harmonics = unit.new_tensor(range(1, len(own) // 2 + 1))
                angles = math.pi * unit * harmonics
                waves = [wave / harmonics for wave in (angles.cos(), angles.sin())]
                columns.append(torch.stack(waves, dim=-1).flatten(-2))
            else:
                columns.append(unit)
        return torch.cat(columns, dim=-1)

    def taylor_map(self, direction: tuple[int, ...], order: int) -> tuple[Array, Array]:
        """A and b such that A · inputs + b is their Taylor coefficient along a direction in ξ."""
        count = self.layer_sizes[0]
        if not order:
            return np.eye(count), np.zeros(count)
        matrix, constant = np.zeros((count, count)), np.zeros(count)
        quarter_turns = np.linalg.matrix_power([[0, -1], [1, 0]], order) / math.factorial(order)
        for own, step, periodic in zip(self.input_columns, direction, self.periodic, strict=True):
            if periodic:
                sizes = (math.pi * step * np.arange(1, len(own) // 2 + 1)) ** order
                matrix[np.ix_(own, own)] = np.kron(np.diag(sizes), quarter_turns)
            elif order == 1:
                constant[own] = step
        return matrix, constant

    def __call__(self, parameters: Tensor, points: Tensor) -> Tensor:
        """With rows of parameters, each row serves one entry of the points' first axis."""
        values = self.inputs(points).to(parameters.dtype)
        *hidden, last = self.layers(parameters)
        apply = linear if parameters.ndim == 1 else _linear_by_row
        for layer in hidden:
            values = apply(values, *layer)
            values = values.sin() if self.activation == "sine" else values.tanh()
        return apply(values, *last)


def _linear_by_row(values: Tensor, weight: Tensor, bias: Tensor) -> Tensor:
    rows = values.reshape(len(values), -1, values.shape[-1])
    return torch.baddbmm(bias[:, None], rows, weight.mT).reshape(*values.shape[:-1], -1)


def at_times(times: Tensor, cells: Tensor) -> Tensor:
    """The points (t, x, …) of every cell at every time, shaped times × cells × axes."""
    shape = times.shape[0], len(cells), -1
    return torch.cat([times[:, None, None].expand(shape), cells.expand(shape)], dim=-1)
