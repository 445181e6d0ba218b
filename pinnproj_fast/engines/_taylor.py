"""Taylor mode: which series to carry through the network, and how to carry them in torch.

A channel is one Taylor coefficient of every neuron. Channel 0 is the value, and each chain adds the
coefficients along one direction. Derivatives that the equation only adds up share one last channel,
so that u_t + u u_x + u_xxx takes four channels and u_t + u_x + u_y two.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from itertools import product
from math import gcd, prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..equations import Derivative
from ..loss import Ansatz, EquationTerm, Term
from ..models import Network

Direction = tuple[int, ...]


class TaylorPlan:
    """The channels that give ``derivatives``.

    The caller's result must depend on the derivatives in ``linear_part`` only through their sum
    with those coefficients. ``read`` may then put the whole sum into one, and zero into the others.
    """

    def __init__(
        self,
        network: Network,
        derivatives: Collection[Derivative],
        linear_part: Mapping[Derivative, float],
    ) -> None:
        self.network = network
        parts = {wanted: _polarise(wanted, network.rates) for wanted in sorted(derivatives)}
        merged = _mergeable(parts, linear_part)
        orders: dict[Direction, int] = defaultdict(int)
        for wanted, directions in parts.items():
            for direction in directions:
                orders[direction] = max(orders[direction], sum(wanted) - (wanted in merged))
        # For each direction in the merged channel, the coefficient that goes there and its weight.
        self._merged = {
            direction: (sum(wanted), linear_part[wanted] * factor)
            for wanted in merged
            for direction, factor in parts[wanted].items()
        }
        self._orders = {direction: order for direction, order in orders.items() if order}
        self._channels = [((), 0)] + [
            (direction, k) for direction, order in self._orders.items() for k in range(1, order + 1)
        ]
        self._readout: dict[Derivative, dict[int, float]] = {wanted: {} for wanted in merged}
        if merged:
            self._readout[merged[0]] = {len(self._channels): 1 / linear_part[merged[0]]}
        for wanted in [wanted for wanted in parts if wanted not in merged]:
            self._readout[wanted] = {
                self._channels.index((direction, sum(wanted))): factor
                for direction, factor in parts[wanted].items()
            } or {0: 1.0}

    @classmethod
    def for_term(cls, ansatz: Ansatz, term: Term) -> "TaylorPlan | None":
        """None for a term that reads the moments alone."""
        if not isinstance(term, EquationTerm):
            return None
        linear_part = {} if ansatz.fields.is_complex else term.equation.linear_part
        return cls(ansatz.network, term.derivatives(ansatz), linear_part)

    @classmethod
    def for_moments(cls, ansatz: Ansatz) -> "TaylorPlan":
        """The value and its first time derivatives, each in the channel of its order."""
        in_space = [0] * len(ansatz.grid.shape)
        return cls(ansatz.network, [(k, *in_space) for k in range(ansatz.moment_order + 1)], {})

    @property
    def is_merged(self) -> bool:
        return bool(self._merged)

    @property
    def channel_count(self) -> int:
        return len(self._channels) + self.is_merged

    @property
    def chains(self) -> list[tuple[int, float]]:
        """Each chain's order, and the weight of its next coefficient in the merged channel."""
        return [(order, self._merged.get(way, (0, 0.0))[1]) for way, order in self._orders.items()]

    def inputs(self, points: Tensor) -> Tensor:
        """The first layer's inputs, shaped channels × inputs × points."""
        maps = [self.network.taylor_map(*channel) for channel in self._channels]
        if self._merged:
            weights = [w for _, w in self._merged.values()]
            parts = [self.network.taylor_map(d, k) for d, (k, _) in self._merged.items()]
            matrix, constant = (np.tensordot(weights, x, 1) for x in zip(*parts, strict=True))
            maps.append((matrix, constant))
        matrices, constants = (torch.from_numpy(np.concatenate(x)) for x in zip(*maps, strict=True))
        values = self.network.inputs(points)
        return torch.addmm(constants[:, None], matrices, values.T).unflatten(0, (len(maps), -1))

    def read(self, channels: Sequence[Any]) -> dict[Derivative, Any]:
        """The derivatives, in the problem's own units, from the network's output channels."""
        return {
            derivative: sum(factor * channels[index] for index, factor in mix.items())
            for derivative, mix in self._readout.items()
        }

    def read_outputs(self, channels: Sequence[Tensor]) -> list[dict[Derivative, Tensor]]:
        return [self.read(own) for own in zip(*(x.unbind() for x in channels), strict=True)]

    def read_frames(self, channels: Sequence[Tensor], times: int) -> list[Tensor]:
        """The derivatives at every cell at each time, each shaped outputs × times × cells."""
        return [x.unflatten(1, (times, -1)) for x in self.read(channels).values()]

    def propagate(self, parameters: Tensor, inputs: Tensor) -> list[Tensor]:
        """The channels, each shaped outputs × points. The native kernel does the same."""
        return self.trace(parameters, inputs)[0]

    def trace(
        self, parameters: Tensor, inputs: Tensor
    ) -> tuple[list[Tensor], list[tuple[Tensor, Tensor]]]:
        """The same, and each layer's inputs with their products by its weights."""
        channels, layers = list(inputs), []
        for depth, (weight, bias) in enumerate(self.network.layers(parameters)):
            layers.append(_products(weight, self._activate(channels) if depth else channels))
            channels = list(layers[-1][1])
            channels[0] = channels[0] + bias[:, None]
        return channels, layers

    def _activate(self, channels: list[Tensor]) -> list[Tensor]:
        """With the slope s as a series, y′ = s z′ gives the coefficients of y in turn.

        For tanh, s = 1 − y². For the sine, s′ = −y z′.
        """
        is_sine = self.network.activation == "sine"
        value = channels[0].sin() if is_sine else channels[0].tanh()
        first_slope = channels[0].cos() if is_sine else 1 - value * value
        result, merged = [value], channels[-1] * first_slope
        for order, weight in self.chains:
            z = [channels[0], *channels[len(result) : len(result) + order]]
            y, slope = [value], [first_slope]
            for k in range(1, order + 1):
                y.append(z[k] * first_slope + sum(j / k * z[j] * slope[k - j] for j in range(1, k)))
                if is_sine:
                    slope.append(-z[k] * value - sum(j / k * z[j] * y[k - j] for j in range(1, k)))
                else:
                    slope.append(-2 * value * y[k] - sum(y[j] * y[k - j] for j in range(1, k)))
            if weight:
                k = order + 1
                merged = merged + sum(weight * j / k * z[j] * slope[k - j] for j in range(1, k))
            result += y[1:]
        return [*result, merged] if self._merged else result


def _products(weight: Tensor, channels: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The stacked channels, and their products by the weight.

    A batch of products is faster on a CPU. It would leave most of a GPU idle in the weight's
    gradient, since cuBLAS shares out a long sum only for a single product.
    """
    if weight.is_cpu:
        stacked = torch.stack(channels)
        return stacked, torch.bmm(weight.expand(len(channels), -1, -1), stacked)
    stacked = torch.stack(channels, dim=1)
    products = (weight @ stacked.flatten(1)).unflatten(1, stacked.shape[1:])
    return stacked.transpose(0, 1), products.transpose(0, 1)


def _polarise(derivative: Derivative, rates: Sequence[float]) -> dict[Direction, float]:
    """The derivative as a sum of Taylor coefficients of its order along single directions.

    This is the polarisation identity: ∂₁…∂ₖ = 2⁻ᵏ Σ ε₁…εₖ · (coefficient k along Σ εᵢeᵢ), over all
    signs ε. For a derivative along one axis, every direction is that axis.
    """
    axes = [axis for axis, count in enumerate(derivative) for _ in range(count)]
    factors: dict[Direction, int] = defaultdict(int)
    for signs in product((1, -1), repeat=len(axes)):
        vector = [0] * len(derivative)
        for axis, sign in zip(axes, signs, strict=True):
            vector[axis] += sign
        if any(vector):
            length = gcd(*vector) * (1 if next(filter(None, vector)) > 0 else -1)
            factors[tuple(v // length for v in vector)] += prod(signs) * length ** len(axes)
    units = prod(rates[axis] / 2 for axis in axes)
    return {direction: factor * units for direction, factor in factors.items() if factor}


def _mergeable(
    parts: Mapping[Derivative, Mapping[Direction, float]], linear_part: Mapping[Derivative, float]
) -> list[Derivative]:
    """Unmixed derivatives of the linear part whose coefficient no other derivative needs."""

    def is_needed(wanted: Derivative) -> bool:
        return any(
            other != wanted and sum(other) >= sum(wanted) and parts[wanted].keys() & parts[other]
            for other in parts
        ) or any(other[0] > wanted[0] and other[1:] == wanted[1:] for other in parts)

    found = [d for d in parts if d in linear_part and len(parts[d]) == 1 and not is_needed(d)]
    return found if len(found) > 1 else []
