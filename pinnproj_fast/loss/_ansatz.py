"""The function that the loss evaluates: the network, in the problem's units, projected or not."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..conservation import Target
from ..equations import Derivative, Symbol
from ..grids import Array, Fields, Grid
from ..models import FittedUnknown, Model, Network, output_maps
from ..ops import Affine
from ..problems import Scales
from ._moments import Moments, SpaceRule
from ._series import Series

# For each of the network's outputs, its derivatives before any scaling or projection.
Raw = Sequence[Mapping[Derivative, Any]]
# For each target, c(t)/V and its time derivatives at some times, one row an order.
TargetValues = Mapping[str, Tensor]
# The numbers that are fitted along with the network. If empty, ``Ansatz.estimates`` apply.
Fitted = Sequence[Any]
# A function of time: given times and an order, it returns the derivative of that order.
Curve = Callable[[Tensor, int], Tensor]


@dataclass(frozen=True, eq=False)
class Ansatz:
    """Turns the network's raw outputs into the fields, by scaling and any projection.

    The methods that do so use plain arithmetic, so they take tensors and recorded values alike.

    Attributes:
        targets: the targets that the run enforces, by the projection or by a penalty.
        moment_order: the highest time derivative of the moments that a term reads.
        is_deferred: the equations still read the network without its projection. A quadratic target
            that grows would magnify an untrained network, and trap the run in a false minimum.
        estimates: the values of the fitted numbers at which the targets were computed.
        target_slopes: the derivative of a target with respect to a fitted number, by the target's
            key and the number's index.
    """

    network: Network
    fields: Fields
    grid: Grid
    scales: Scales
    targets: Mapping[str, Target]
    projects: bool
    moment_order: int
    is_deferred: bool
    estimates: tuple[float, ...] = ()
    target_slopes: Mapping[tuple[str, int], Curve] = field(default_factory=dict)

    @cached_property
    def grid_rule(self) -> SpaceRule:
        return SpaceRule.of(self.grid)

    def model(
        self,
        parameters: Array,
        earlier: Sequence[Network] = (),
        end: float | None = None,
        estimates: Sequence[FittedUnknown] = (),
    ) -> Model:
        """The model that users get.

        If the run projects, the model does so by exact sums, even if the projection was still
        deferred when the run ended. ``parameters`` holds the earlier windows' parameters, and then
        this window's.
        """
        targets = self.targets if self.projects else {}
        return Model(
            self.network, parameters, self.grid, targets, self.fields, earlier, end, estimates
        )

    def without(self, labels: Collection[str]) -> "Ansatz":
        """A copy that does not enforce the integrals with these labels."""
        keys = self.fields.keys_of(labels)
        targets = {key: target for key, target in self.targets.items() if key not in keys}
        projects = self.projects and bool(targets)
        is_deferred = self.is_deferred and projects
        return replace(self, targets=targets, projects=projects, is_deferred=is_deferred)

    def targets_at(self, times: Tensor, order: int) -> TargetValues:
        slopes = {f"{key} by {index}": x for (key, index), x in self.target_slopes.items()}
        return {
            name: torch.stack([curve(times, k) for k in range(order + 1)]) / self.grid.volume
            for name, curve in {**self.targets, **slopes}.items()
        }

    def followed(self, targets: TargetValues, fitted: Fitted) -> Mapping[str, Any]:
        """The targets at other values of the fitted numbers, to first order."""
        shifted: dict[str, Any] = dict(targets)
        for key, index in self.target_slopes if fitted else ():
            if key in targets:
                change = fitted[index] - self.estimates[index]
                pairs = zip(shifted[key], targets[f"{key} by {index}"], strict=True)
                shifted[key] = [value + change * slope for value, slope in pairs]
        return shifted

    def raw_derivatives(self, wanted: Collection[Derivative]) -> set[Derivative]:
        """The derivatives of the raw network that ``symbols`` reads to give the wanted ones."""
        if not self.projects:
            return set(wanted)
        return {earlier for derivative in wanted for earlier in _earlier_in_time(derivative)}

    def symbols(
        self, wanted: Iterable[Symbol], raw: Raw, moments: Moments | None, targets: TargetValues
    ) -> dict[Symbol, Any]:
        """The fields' values and derivatives, in the problem's own units."""
        maps = {}
        if moments is not None and not self.is_deferred:
            maps = self.maps(self.in_units(moments), targets)

        def part(k: int, derivative: Derivative) -> Any:
            orders = _earlier_in_time(derivative) if k in maps else [derivative]
            series = Series(raw[k][earlier] for earlier in orders) * self.network.scales[k]
            if not any(orders[0]):
                series += self.network.offsets[k]
            if k in maps:  # The map varies in time but not in space.
                series = series * maps[k].scale if any(derivative[1:]) else maps[k].apply(series)
            return series.entries[-1]

        return {
            symbol: self.fields.value(
                [part(k, symbol.derivative) for k in self.fields.outputs_of(symbol.field)]
            )
            for symbol in wanted
        }

    def in_units(self, moments: Moments) -> Moments:
        """Converts the moments of the network's outputs to the moments of the fields."""
        offsets, scales = self.network.offsets, self.network.scales
        return Moments(
            [mean * scales[k] + offsets[k] for k, mean in enumerate(moments.means)],
            [variance * scales[k] ** 2 for k, variance in enumerate(moments.variances)],
        )

    def maps(self, moments: Moments, targets: TargetValues) -> dict[int, Affine]:
        """The projection of each output that has a target, from moments in the fields' units."""
        return output_maps(self.fields, *moments, {key: Series(c) for key, c in targets.items()})


def _earlier_in_time(derivative: Derivative) -> list[Derivative]:
    """This derivative and those with fewer t's, lowest first: (0, 1), (1, 1) for u_tx."""
    return [(order, *derivative[1:]) for order in range(derivative[0] + 1)]
