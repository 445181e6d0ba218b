"""What an engine is, and what the two that take their moments from nodes share."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from ..models import at_times
from ..optimizers import State
from ..problems import Array
from ._loss import Loss, Moments, Raw
from ._moments import MomentNodes, SpaceRule, interpolate
from ._settings import MAX_TIME_NODES, Settings
from ._taylor import TaylorPlan
from ._terms import Term

_CHUNK_POINTS = 32_768  # In one pass without a gradient.


class Unsupported(Exception):
    """This engine cannot run this loss here. The message says why."""


class Engine(ABC):
    """Gives the loss and its gradient for a float64 parameter vector.

    With ``share`` = (rank, ranks), it gives the part of them from that rank's points.
    """

    name: str

    def __init__(self, loss: Loss, settings: Settings, share: tuple[int, int] = (0, 1)) -> None:
        self.loss, self.settings, self._share = loss, settings, share
        self.dtype: torch.dtype = getattr(torch, settings.dtype)
        self.device = torch.device(settings.device)
        self.compile_seconds = 0.0  # Spent on rebuilding for other nodes or points.
        self.time_plan = TaylorPlan.in_time(loss.network, loss.moment_order)
        self.nodes = self._nodes(settings.time_nodes, settings.space_nodes)

    @abstractmethod
    def __call__(self, parameters: Array) -> tuple[float, Array]: ...

    def refine(self, parameters: Array, value: float) -> bool:
        """Makes the moments accurate enough for a loss of this size, and says if it had to."""
        return False

    def use_points(self, points: Tensor, emphasis: Tensor | None) -> None:
        """Moves the residual to other points."""
        self.loss.terms[0] = self.loss.residual_at(points, emphasis)
        self._rebuild()

    def end_deferral(self) -> None:
        """Lets the equations read the projected network from now on."""
        self.loss.defers = False
        self._rebuild()

    def state(self) -> State:
        """What has changed about the objective since the start."""
        residual = self.loss.terms[0]
        return {
            "nodes": [self.nodes.time_count, self.nodes.space_count],
            "defers": self.loss.defers,
            "points": residual.points.numpy(),
            "emphasis": None if residual.emphasis is None else residual.emphasis.numpy(),
        }

    def restore(self, state: State) -> None:
        if state["nodes"] != self.state()["nodes"]:
            self.nodes = self._nodes(*state["nodes"])
        self.loss.defers = state["defers"]
        emphasis = None if state["emphasis"] is None else torch.tensor(state["emphasis"])
        self.use_points(torch.tensor(state["points"]), emphasis)

    def current_settings(self) -> Settings:
        """The settings with which a new engine would compute what this one now does."""
        return self.settings

    def describe(self, parameters: Array) -> dict[str, object]:
        """Facts for the run's metrics."""
        return {}

    def probe(
        self, parameters: Array, points: Tensor, read: Callable[[Term, Raw, Moments | None], Tensor]
    ) -> Tensor:
        """What ``read`` makes of the residual term on other points, without a gradient."""
        plan, nodes, parts = self.plan_for(self.loss.terms[0]), self.nodes, []
        assert plan is not None
        at_nodes = (
            self._moments(parameters, nodes.times, nodes.rule) if self.loss.projects else None
        )
        for chunk in points.to(self.device).split(_CHUNK_POINTS):
            channels = self._propagate(plan, parameters, plan.inputs(chunk))
            moments = at_nodes and interpolate(at_nodes, nodes.interpolation(chunk[:, 0]))
            raw = plan.read_outputs([channel.double() for channel in channels])
            parts.append(read(self.loss.residual_at(chunk), raw, moments).cpu())
        return torch.cat(parts)

    def plan_for(self, term: Term) -> TaylorPlan | None:
        if term.equation is None:
            return None
        linear_part = {} if self.loss.fields.is_complex else term.equation.linear_part
        return TaylorPlan(self.loss.network, self.loss.derivatives_for(term), linear_part)

    def time_derivatives(self, channels: Sequence[Tensor], times: int) -> list[Tensor]:
        """Each shaped outputs × times × cells."""
        return [x.unflatten(1, (times, -1)) for x in self.time_plan.read(channels).values()]

    def _own_terms(self) -> list[Term]:
        rank, ranks = self._share
        terms = [term for term in self.loss.terms if rank < len(term.points)]
        return [term.select(slice(rank, None, ranks), self.device) for term in terms]

    def _rebuild(self) -> None:
        started = time.perf_counter()
        self._prepare()
        self.compile_seconds += (time.perf_counter() - started) * (self.name == "compiled")

    @abstractmethod
    def _prepare(self) -> None:
        """Gets ready for the current nodes and points."""

    def _propagate(self, plan: TaylorPlan, parameters: Array, inputs: Tensor) -> Sequence[Tensor]:
        """The output channels, each shaped outputs × points, without a gradient."""
        return plan.propagate(self._tensor(parameters), inputs.to(self.dtype))

    def _tensor(self, parameters: Array) -> Tensor:
        return torch.from_numpy(parameters).to(self.device, self.dtype)

    def _nodes(self, time_count: int, space_count: int) -> MomentNodes:
        return MomentNodes(self.loss.grid, self.loss.network, time_count, space_count, self.device)

    def _moments(self, parameters: Array, times: Tensor, rule: SpaceRule) -> Moments:
        plan, found = self.time_plan, []
        for some in times.split(max(1, 16 * _CHUNK_POINTS // len(rule.cells))):
            parts = [
                torch.stack(list(self._propagate(plan, parameters, plan.inputs(points))))
                for points in at_times(some, rule.cells).flatten(0, 1).split(_CHUNK_POINTS)
            ]
            found.append(rule.sums(self.time_derivatives(list(torch.cat(parts, -1)), len(some))))
        return Moments.of(torch.cat(found, -1))


class NodeEngine(Engine):
    """An engine in Taylor mode, with moments from nodes that grow as the solution sharpens."""

    growth: float  # How much a count of nodes grows at once.

    def __init__(self, loss: Loss, settings: Settings, share: tuple[int, int] = (0, 1)) -> None:
        super().__init__(loss, settings, share)
        self._grid_rule = SpaceRule(loss.grid, self.device)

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
        self._rebuild()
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
