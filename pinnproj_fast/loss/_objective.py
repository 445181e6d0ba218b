"""The objective: all that the loss depends on, apart from the network's parameters."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, cast

import torch
from torch import Tensor

from ..grids import Array
from ._ansatz import Ansatz
from ._moments import MomentNodes
from ._spread import Spread
from ._terms import EquationTerm, Role, Term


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
        terms: the equation at the collocation points comes first.
        nodes: where the moments are taken.
        spread: where new points go, and how much the residual counts there.
        dropped: the integrals that are no longer enforced, by their labels, with the reasons.
    """

    ansatz: Ansatz
    terms: tuple[Term, ...]
    nodes: MomentNodes
    spread: Spread
    dropped: Mapping[str, str] = field(default_factory=dict)

    @property
    def pde(self) -> EquationTerm:
        return cast(EquationTerm, self.terms[0])

    def of_role(self, *roles: Role) -> list[Term]:
        return [term for term in self.terms if term.role in roles]

    def batch(self, index: int, without: Collection[Role] = ()) -> Batch:
        """The points of one step: the next set of each term, unless its role is left out."""
        return self.batch_of([term for term in self.terms if term.role not in without], index)

    def batch_of(self, terms: Collection[Term], index: int) -> Batch:
        """The next set of points of these terms, and no points of the others."""
        return Batch(
            _part(range(len(term.points) * (term in terms)), index % term.sets, term.sets)
            for term in self.terms
        )

    def pde_at(self, points: Tensor, importance: Tensor | None = None) -> EquationTerm:
        moved = replace(self.pde, points=points, weight=1 / len(points), importance=importance)
        weights = self.spread.weights_of_pde(points.numpy())
        return replace(moved, local_weights=weights).with_targets(self.ansatz)

    def with_points(self, points: Tensor, importance: Tensor | None = None) -> "Objective":
        return replace(self, terms=(self.pde_at(points, importance), *self.terms[1:]))

    def with_nodes(self, time_count: int, space_count: int) -> "Objective":
        if [time_count, space_count] == self.nodes.counts:
            return self
        ansatz = self.ansatz
        nodes = MomentNodes(ansatz.grid, ansatz.network, self.spread, time_count, space_count)
        return replace(self, nodes=nodes)

    def with_deferral(self, is_deferred: bool) -> "Objective":
        if is_deferred == self.ansatz.is_deferred:
            return self
        return replace(self, ansatz=replace(self.ansatz, is_deferred=is_deferred))

    def without(self, reasons: Mapping[str, str]) -> "Objective":
        """The objective that no longer enforces the integrals with these labels."""
        if reasons.keys() <= self.dropped.keys():
            return self
        ansatz = self.ansatz.without(reasons)
        obsolete = [] if ansatz.targets else self.of_role("gauge", "soft constraint")
        terms = tuple(term.with_targets(ansatz) for term in self.terms if term not in obsolete)
        return replace(self, ansatz=ansatz, terms=terms, dropped={**self.dropped, **reasons})

    def initial_parameters(self, seed: int, scheme: str) -> Array:
        network = self.ansatz.network
        start = network.initial_parameters(seed, scheme)
        return self.spread.steepened(network, start, seed) if scheme == "spread" else start

    def shard(self, rank: int, ranks: int) -> "Objective":
        """One rank's points. The shards' losses add up to this one's."""
        if ranks == 1:
            return self
        parts = (term.select(slice(rank, None, ranks)) for term in self.terms)
        return replace(self, terms=tuple(term for term in parts if len(term.points)))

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
