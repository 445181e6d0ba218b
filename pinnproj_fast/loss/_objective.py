"""The objective: all that the loss depends on, apart from the network's parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from ..problems import Array
from ._ansatz import Ansatz
from ._moments import MomentNodes
from ._terms import EquationTerm, GaugeTerm, SoftConstraintTerm, Term


@dataclass(frozen=True, eq=False)
class Objective:
    """The sum of its terms. It never changes: each ``with_…`` method returns a new objective.

    Attributes:
        pde: the equation at the collocation points.
        conditions: the initial and boundary conditions, and any values from inside the data.
        gauge: pins the network's offset and scale, if it is projected.
        soft_constraint: penalises missed targets, if it is not.
        nodes: where the moments are taken.
    """

    ansatz: Ansatz
    pde: EquationTerm
    conditions: tuple[EquationTerm, ...]
    gauge: GaugeTerm | None
    soft_constraint: SoftConstraintTerm | None
    nodes: MomentNodes

    @property
    def terms(self) -> list[Term]:
        """Those that have points. A shard may lack some."""
        every = self.pde, *self.conditions, self.gauge, self.soft_constraint
        return [term for term in every if term is not None and len(term.points)]

    def pde_at(self, points: Tensor, importance: Tensor | None = None) -> EquationTerm:
        moved = replace(self.pde, points=points, weight=1 / len(points), importance=importance)
        return moved.with_targets(self.ansatz)

    def with_points(self, points: Tensor, importance: Tensor | None = None) -> "Objective":
        return replace(self, pde=self.pde_at(points, importance))

    def with_nodes(self, time_count: int, space_count: int) -> "Objective":
        if [time_count, space_count] == self.nodes.counts:
            return self
        nodes = MomentNodes(self.ansatz.grid, self.ansatz.network, time_count, space_count)
        return replace(self, nodes=nodes)

    def with_deferral(self, is_deferred: bool) -> "Objective":
        if is_deferred == self.ansatz.is_deferred:
            return self
        return replace(self, ansatz=replace(self.ansatz, is_deferred=is_deferred))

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
        }

    def with_adaptations(
        self, nodes: Sequence[int], is_deferred: bool, points: Array, importance: Array | None
    ) -> "Objective":
        weights = None if importance is None else torch.tensor(importance)
        moved = self.with_points(torch.tensor(points), weights)
        return moved.with_nodes(*nodes).with_deferral(is_deferred)
