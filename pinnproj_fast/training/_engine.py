"""What an engine is, and what the two that take their moments from nodes share."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..models._network import at_times
from ..problems._grid import Array
from ._loss import Loss, Moments
from ._moments import MomentNodes, SpaceRule, interpolate
from ._settings import MAX_TIME_NODES, Settings
from ._taylor import TaylorPlan
from ._terms import Term

_CHECK_POINTS = 65_536  # In one chunk of a check.


class Unsupported(Exception):
    """This engine cannot run this loss here. The message says why."""


class Engine(ABC):
    """Gives the loss and its gradient for a float64 parameter vector."""

    name: str

    def __init__(self, loss: Loss, settings: Settings) -> None:
        self.loss, self.settings = loss, settings
        self.dtype: torch.dtype = getattr(torch, settings.dtype)
        self.device = torch.device(settings.device)
        self.compile_seconds = 0.0  # Spent on rebuilding after nodes were added.

    @abstractmethod
    def __call__(self, parameters: Array) -> tuple[float, Array]: ...

    def refine(self, parameters: Array, value: float) -> bool:
        """Makes the moments accurate enough for a loss of this size, and says if it had to."""
        return False

    def current_settings(self) -> Settings:
        """The settings with which a new engine would compute what this one now does."""
        return self.settings

    def describe(self, parameters: Array) -> dict[str, object]:
        """Facts for the run's metrics."""
        return {}


class NodeEngine(Engine):
    """An engine in Taylor mode, with moments from nodes that grow as the solution sharpens."""

    growth: float  # How much a count of nodes grows at once.

    def __init__(self, loss: Loss, settings: Settings) -> None:
        super().__init__(loss, settings)
        self.time_plan = TaylorPlan.in_time(loss.network, loss.moment_order)
        self.nodes = self._nodes(settings.time_nodes, settings.space_nodes)
        self._grid_rule = SpaceRule(loss.grid, self.device)

    @abstractmethod
    def _use_nodes(self) -> None:
        """Prepares for the current nodes."""

    @abstractmethod
    def _propagate(self, parameters: Array, inputs: Tensor) -> Sequence[Tensor]:
        """The output channels of ``time_plan``, without a gradient."""

    def plan_for(self, term: Term) -> TaylorPlan | None:
        if term.equation is None:
            return None
        derivatives = self.loss.derivatives_for(term)
        return TaylorPlan(self.loss.network, derivatives, term.equation.linear_part)

    def time_derivatives(self, channels: Sequence[Tensor], times: int) -> list[Tensor]:
        return [frames.reshape(times, -1) for frames in self.time_plan.read(channels).values()]

    def refine(self, parameters: Array, value: float) -> bool:
        if not self.loss.targets or not math.isfinite(value):
            return False
        allowed = self.settings.moment_tolerance * math.sqrt(value) / 2  # Half for each source.
        before = self.nodes
        errors = self._moment_errors(parameters, before)
        for source, most in enumerate((MAX_TIME_NODES, max(self.loss.grid.shape))):
            while not errors[source] <= allowed:
                counts = [self.nodes.time_count, self.nodes.space_count]
                if counts[source] >= most or errors[source] <= self._rounding(parameters):
                    break
                counts[source] = min(most, math.ceil(counts[source] * self.growth))
                self.nodes = self._nodes(*counts)
                errors = self._moment_errors(parameters, self.nodes)
        if self.nodes is before:
            return False
        started = time.perf_counter()
        self._use_nodes()
        self.compile_seconds += time.perf_counter() - started
        return True

    def current_settings(self) -> Settings:
        nodes = self.nodes
        return replace(self.settings, time_nodes=nodes.time_count, space_nodes=nodes.space_count)

    def describe(self, parameters: Array) -> dict[str, object]:
        if not self.loss.targets:
            return {}
        return {
            "moment_nodes": [self.nodes.time_count, *self.nodes.rule.shape],
            "moment_error": sum(self._moment_errors(parameters, self.nodes)),
        }

    def _nodes(self, time_count: int, space_count: int) -> MomentNodes:
        span = self.loss.network.spans[0]
        return MomentNodes(self.loss.grid, span, time_count, space_count, self.device)

    def _moment_errors(self, parameters: Array, nodes: MomentNodes) -> tuple[float, float]:
        """The effect on √loss of too few times, and of too few nodes in space."""
        times = nodes.check_times
        at_nodes = self._moments(parameters, nodes.times, nodes.rule)
        used = interpolate(at_nodes, nodes.interpolation(times))
        by_rule = self._moments(parameters, times, nodes.rule)
        true = self._moments(parameters, times, self._grid_rule)
        error = self.loss.moment_error
        return error(times, used, by_rule), error(times, by_rule, true)

    def _rounding(self, parameters: Array) -> float:
        """The moment error that rounding alone causes, which no number of nodes would remove."""
        times, rule = self.nodes.check_times, self.nodes.rule
        nudged = parameters * (1 + 4 * torch.finfo(self.dtype).eps)
        return self.loss.moment_error(
            times, self._moments(nudged, times, rule), self._moments(parameters, times, rule)
        )

    def _moments(self, parameters: Array, times: Tensor, rule: SpaceRule) -> Moments:
        parts = [
            torch.stack(list(self._propagate(parameters, self.time_plan.inputs(points))))
            for points in at_times(times, rule.cells).flatten(0, 1).split(_CHECK_POINTS)
        ]
        return rule.moments(self.time_derivatives(list(torch.cat(parts, dim=1)), len(times)))
