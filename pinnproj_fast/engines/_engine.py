"""What an engine is, and the evaluations without a gradient that all of them share."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, Protocol

import torch
from torch import Tensor

from ..equations import Complex, Symbol, as_tensor
from ..grids import Array
from ..loss import (
    Ansatz,
    Batch,
    Formulation,
    Moments,
    Objective,
    Raw,
    Series,
    SpaceRule,
    Term,
    Window,
    interpolate,
)
from ..models import at_times
from ._taylor import TaylorPlan

_CHUNK_POINTS = 32_768  # In one pass without a gradient.


class Unsupported(Exception):
    """This engine cannot evaluate this objective here. The message says why."""


class Residuals(Protocol):
    """An objective's residuals on a batch: term by term, and in a term one equation after another.

    They are float64 tensors on the engine's device, and their squares sum to the batch's loss.
    The parameters are the network's, and then any numbers that are fitted beside it.
    """

    def values(self, batch: Batch, parameters: Array) -> Tensor: ...

    def with_jacobian(self, batch: Batch, parameters: Array) -> tuple[Tensor, Tensor]:
        """The Jacobian is transposed, parameters × residuals. The next call may overwrite it."""


def losses_by_name(losses: Iterable[tuple[Term, float]]) -> dict[str, float]:
    totals: dict[str, float] = {}
    for term, loss in losses:
        totals[term.name] = totals.get(term.name, 0.0) + loss
    return totals


def batch_losses(
    residuals: Residuals, objective: Objective, parameters: Array
) -> Iterator[tuple[Term, float]]:
    """Each term with its loss on its first set of points."""
    for term in objective.terms:
        values = residuals.values(objective.batch_of([term], 0), parameters)
        yield term, float(values @ values)


class Engine(ABC):
    """Evaluates objectives at float64 parameter vectors.

    Attributes:
        uses_nodes: its loss takes the moments from the objective's nodes, not from the whole grid.
        recompiles: a change of the nodes or of the number of points costs it a compilation.
        compile_seconds: what those have taken so far.
    """

    name: str
    uses_nodes = True
    recompiles = False

    def __init__(self, dtype: str, device: str) -> None:
        self.dtype: torch.dtype = getattr(torch, dtype)
        self.device = torch.device(device)
        self.compile_seconds = 0.0
        self._prepared_for: Objective | None = None
        self._residuals_for: tuple[Objective, Residuals] | None = None

    def twin(self) -> "Engine":
        """Another of its kind, so that each can keep its own objective and Jacobian."""
        return type(self)(str(self.dtype).removeprefix("torch."), str(self.device))

    def prepare(self, objective: Objective) -> None:
        """Gets ready for the objective, or raises ``Unsupported``. The latest one is cached."""
        if objective is not self._prepared_for:
            self._prepared_for = None
            self._prepare(objective)
            self._prepared_for = objective

    def residuals_of(self, objective: Objective) -> Residuals:
        """The objective as least squares, or raises ``Unsupported``. The latest one is cached."""
        if self._residuals_for is None or objective is not self._residuals_for[0]:
            self._residuals_for = objective, self._residuals_of(objective)
        return self._residuals_for[1]

    def loss_and_gradient(self, objective: Objective, parameters: Array) -> tuple[float, Array]:
        self.prepare(objective)
        return self._loss_and_gradient(objective, parameters)

    def loss(self, objective: Objective, parameters: Array, terms: Sequence[Term] = ()) -> float:
        """Of these terms or all, without the gradient, and so without any compilation."""
        return sum(
            term.weight * float(self.pointwise_loss(objective, term, parameters).sum())
            for term in terms or objective.terms
        )

    def term_losses(self, objective: Objective, parameters: Array) -> dict[str, float]:
        """The loss term by term, for watching a run. It may be taken on one set of the points."""
        return losses_by_name((x, self.loss(objective, parameters, [x])) for x in objective.terms)

    def pointwise_loss(self, objective: Objective, term: Term, parameters: Array) -> Tensor:
        """One value a point. The term may be on other points than the objective's own."""
        ansatz, nodes, found = objective.ansatz, objective.nodes, []
        plan, at_nodes = TaylorPlan.for_term(ansatz, term), None
        if term.needs_moments(ansatz):
            at_nodes = self.moments(ansatz, nodes.times, nodes.rule, parameters)
        for start in range(0, len(term.points), _CHUNK_POINTS):
            part = term.select(slice(start, start + _CHUNK_POINTS))
            raw = [] if plan is None else self._raw(plan, parameters, part.points)
            moments = at_nodes and interpolate(at_nodes, nodes.interpolation(part.points[:, 0]))
            found.append(part.pointwise_loss(ansatz, raw, moments))
        return torch.cat(found)

    def symbols(
        self, ansatz: Ansatz, parameters: Array, wanted: Collection[Symbol], coords: list[Array]
    ) -> dict[Symbol, Any]:
        """The model's own derivatives, with exact moments, on the product of the coordinates."""
        times, *axes = map(torch.tensor, coords)
        places = torch.cartesian_prod(*axes).reshape(-1, len(axes))
        return self.symbols_at(ansatz, parameters, wanted, times, places)

    def symbols_at(
        self,
        ansatz: Ansatz,
        parameters: Array,
        wanted: Collection[Symbol],
        times: Tensor,
        places: Tensor,
    ) -> dict[Symbol, Any]:
        """The same at rows of (x, …): all of them at the first time, and then at the next."""
        plan = TaylorPlan(
            ansatz.network, ansatz.raw_derivatives({u.derivative for u in wanted}), {}
        )
        points = at_times(times, places).flatten(0, 1)
        frames = torch.arange(len(points)) // len(places)
        exact = (
            self.moments(ansatz, times, ansatz.grid_rule, parameters) if ansatz.projects else None
        )
        targets, parts = ansatz.targets_at(times, ansatz.moment_order), []
        for some, at in zip(points.split(_CHUNK_POINTS), frames.split(_CHUNK_POINTS), strict=True):
            moments = exact and Moments(
                *([Series(y[at] for y in x.entries) for x in half] for half in exact)
            )
            own = {key: series[:, at] for key, series in targets.items()}
            found = ansatz.symbols(wanted, self._raw(plan, parameters, some), moments, own)
            parts.append({u: as_tensor(x, some[:, 0]) for u, x in found.items()})
        whole = {u: torch.cat([part[u] for part in parts]) for u in wanted}
        return {u: Complex.of(x) if x.is_complex() else x for u, x in whole.items()}

    def window_objective(
        self,
        formulation: Formulation,
        window: Window,
        before: tuple[Window, Array] | None,
        dropped: Mapping[str, str],
    ) -> Objective:
        """It starts from the state in which the window ``before`` ends, at its parameters."""
        if before is None:
            return formulation.objective(window).without(dropped)
        ansatz, start = (
            formulation.ansatz(before[0], dropped),
            torch.tensor(window.span[:1], dtype=torch.float64),
        )

        def handover(wanted: Sequence[Symbol], places: Array) -> Array:
            found = self.symbols_at(ansatz, before[1], wanted, start, torch.tensor(places))
            parts = ("real", "imag")[: ansatz.fields.parts]
            return torch.stack([getattr(found[u], x) for u in wanted for x in parts], 1).numpy()

        return formulation.objective(window, handover).without(dropped)

    def moments(self, ansatz: Ansatz, times: Tensor, rule: SpaceRule, parameters: Array) -> Moments:
        plan, found = TaylorPlan.for_moments(ansatz), []
        for some in times.split(max(1, 16 * _CHUNK_POINTS // len(rule.cells))):
            parts = [
                torch.stack(list(self._propagate(plan, parameters, plan.inputs(points))))
                for points in at_times(some, rule.cells).flatten(0, 1).split(_CHUNK_POINTS)
            ]
            found.append(rule.sums(plan.read_frames(list(torch.cat(parts, -1)), len(some))))
        return Moments.of(torch.cat(found, -1))

    def describe(self) -> dict[str, object]:
        """Facts for the run's metrics."""
        return {}

    @abstractmethod
    def _prepare(self, objective: Objective) -> None: ...

    @abstractmethod
    def _residuals_of(self, objective: Objective) -> Residuals: ...

    @abstractmethod
    def _loss_and_gradient(
        self, objective: Objective, parameters: Array
    ) -> tuple[float, Array]: ...

    def _propagate(self, plan: TaylorPlan, parameters: Array, inputs: Tensor) -> Sequence[Tensor]:
        """The output channels, each shaped outputs × points, on the CPU."""
        channels = plan.propagate(self._tensor(parameters), inputs.to(self.device, self.dtype))
        return [channel.cpu() for channel in channels]

    def _raw(self, plan: TaylorPlan, parameters: Array, points: Tensor) -> Raw:
        channels = self._propagate(plan, parameters, plan.inputs(points))
        return plan.read_outputs([channel.double() for channel in channels])

    def _tensor(self, parameters: Array) -> Tensor:
        return torch.from_numpy(parameters).to(self.device, self.dtype)
