"""The objective: all that the loss depends on, apart from the network's parameters."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from ..grids import Array
from ._ansatz import Ansatz
from ._moments import MomentNodes
from ._spread import Spread
from ._terms import EquationTerm, GaugeTerm, SoftConstraintTerm, Term


class Batch(tuple[range, ...]):
    """A range of points for each of an objective's terms."""

    def part(self, index: int, count: int) -> "Batch":
        return Batch(_part(rows, index, count) for rows in self)


def _part(rows: range, index: int, count: int) -> range:
    return rows[len(rows) * index // count : len(rows) * (index + 1) // count]


@dataclass(frozen=True, eq=False)
class Objective:
    """The sum of its terms. It never changes: each ``with_…`` method returns a new objective.

    Attributes:
        pde: the equation at the collocation points.
        conditions: the initial and boundary conditions, and any values from inside the data.
        gauge: pins the network's offset and scale, if it is projected.
        soft_constraint: penalises missed targets, if it is not.
        nodes: where the moments are taken.
        spread: where new points go, and how much the residual counts there.
        dropped: the integrals that are no longer enforced, by their labels, with the reasons.
        observed: the misfits to measurements, and the prior on what those alone determine.
        seams: the state at the window's start and at its end, where other windows meet it. They
            are no part of its own loss: a fit takes their differences between the windows.
    """

    ansatz: Ansatz
    pde: EquationTerm
    conditions: tuple[EquationTerm, ...]
    gauge: GaugeTerm | None
    soft_constraint: SoftConstraintTerm | None
    nodes: MomentNodes
    spread: Spread
    dropped: Mapping[str, str] = field(default_factory=dict)
    observed: tuple[EquationTerm, ...] = ()
    seams: tuple[EquationTerm, ...] = ()

    @property
    def terms(self) -> list[Term]:
        """Those that have points. A shard may lack some."""
        own = self.pde, *self.conditions, self.gauge, self.soft_constraint
        every = *own, *self.observed, *self.seams
        return [term for term in every if term is not None and len(term.points)]

    def batch(self, index: int, but: Collection[Term | None] = ()) -> "Batch":
        """The points of one step: of each term but those named, the next of its sets."""
        return Batch(
            _part(range(len(term.points) * (term not in but)), index % term.sets, term.sets)
            for term in self.terms
        )

    def pde_at(self, points: Tensor, importance: Tensor | None = None) -> EquationTerm:
        moved = replace(self.pde, points=points, weight=1 / len(points), importance=importance)
        weights = self.spread.weights_of_pde(points.numpy())
        return replace(moved, local_weights=weights).with_targets(self.ansatz)

    def with_points(self, points: Tensor, importance: Tensor | None = None) -> "Objective":
        return replace(self, pde=self.pde_at(points, importance))

    def with_nodes(self, time_count: int, space_count: int) -> "Objective":
        if [time_count, space_count] == self.nodes.counts:
            return self
        grid, network = self.ansatz.grid, self.ansatz.network
        return replace(self, nodes=MomentNodes(grid, network, self.spread, time_count, space_count))

    def with_deferral(self, is_deferred: bool) -> "Objective":
        if is_deferred == self.ansatz.is_deferred:
            return self
        return replace(self, ansatz=replace(self.ansatz, is_deferred=is_deferred))

    def without(self, reasons: Mapping[str, str]) -> "Objective":
        """No longer enforces the integrals with these labels."""
        if reasons.keys() <= self.dropped.keys():
            return self
        ansatz = self.ansatz.without(reasons)
        gauge, penalty = (self.gauge, self.soft_constraint) if ansatz.targets else (None, None)
        return replace(
            self,
            ansatz=ansatz,
            pde=self.pde.with_targets(ansatz),
            conditions=tuple(term.with_targets(ansatz) for term in self.conditions),
            gauge=gauge and gauge.with_targets(ansatz),
            soft_constraint=penalty and penalty.with_targets(ansatz),
            dropped={**self.dropped, **reasons},
        )

    def initial_parameters(self, seed: int, scheme: str) -> Array:
        network = self.ansatz.network
        start = network.initial_parameters(seed, scheme)
        return self.spread.steepened(network, start, seed) if scheme == "spread" else start

    def shard(self, rank: int, ranks: int) -> "Objective":
        """One rank's points. The shards' losses add up to this one's."""
        if ranks == 1:
            return self
        rows = slice(rank, None, ranks)
        return replace(
            self,
            pde=self.pde.select(rows),
            conditions=tuple(term.select(rows) for term in self.conditions),
            gauge=self.gauge and self.gauge.select(rows),
            soft_constraint=self.soft_constraint and self.soft_constraint.select(rows),
        )

    def adaptations(self) -> dict[str, Any]:
        """What training may have changed since the start, as plain values for a file or a rank."""
        importance = self.pde.importance
        return {
            "nodes": self.nodes.counts,
            "is_deferred": self.ansatz.is_deferred,
            "points": self.pde.points.numpy(),
            "importance": None if importance is None else importance.numpy(),
            "dropped": dict(self.dropped),
        }

    def with_adaptations(
        self,
        nodes: Sequence[int],
        is_deferred: bool,
        points: Array | None,
        importance: Array | None,
        dropped: Mapping[str, str] | None = None,
    ) -> "Objective":
        weights = None if importance is None else torch.tensor(importance)
        moved = self.without(dropped or {})
        moved = moved if points is None else moved.with_points(torch.tensor(points), weights)
        return moved.with_nodes(*nodes).with_deferral(is_deferred)
