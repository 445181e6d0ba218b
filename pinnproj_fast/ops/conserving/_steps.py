"""What ``Conserving`` remembers between calls: the latest sums, and when it checked its nodes."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from ..._errors import InputError
from .. import _modes
from ._nodes import Check, Nodes
from ._rules import Rules
from ._search import is_in_search
from ._sharing import Shared
from ._sums import Summation

_CHECK_EVERY = 25  # Steps. A step is a change of the parameters, the module or the targets.
_FAR = 0.05  # The nodes are checked sooner if the network has moved by this share.
_FAR_RESULT = 0.5  # The share of their variation by which the network's results may move.
_TRIAL_GROWTH = 6  # A search's far point gets up to so many times the settled nodes' rows.
_PROBES = 8


@dataclass
class Memory:
    """The caches of one ``Conserving``, which its copies and pickles leave out."""

    rules: Rules
    quadrature: object  # Tells the tensors from which the rules were made.
    latest: list[Tensor] | None = None
    checked: list[Tensor] | None = None
    settled: Nodes | None = None  # The latest check's nodes, apart from a line search's trials.
    has_passed: bool = True  # Whether the latest check met the tolerance.
    is_cut_short: bool = False  # Whether the latest check failed at a line search's trial.
    has_warned: bool = False
    steps: int = 0  # The steps since the latest check.
    shared: Shared | None = None
    modes: object = None  # The nodes, precision and autograd modes of the shared sums.
    probes: dict[Hashable, tuple[Tensor, Tensor]] = field(default_factory=dict)
    separate_in: set[Hashable] = field(default_factory=set)  # The modes that have been tested.

    @torch.no_grad()
    def require_separate_rows(self, summation: Summation, nodes: Nodes, modes: Hashable) -> None:
        """A module that mixes rows is another function at the nodes than in the user's batch.

        Batch norm mixes them only in training, so each set of the layers' ``modes`` is tested.
        """
        if modes in self.separate_in:
            return
        rows, half = self._probes(summation, nodes)[0], _PROBES // 2
        u, again, among_others = (
            summation.outputs(x.clone())[:half] for x in (rows, rows, rows[:half].repeat(2, 1))
        )
        # A module with noise, such as dropout, cannot be judged.
        if torch.equal(u, again) and (u - among_others).abs().max() > 1e-3 * u.abs().max():
            raise InputError(
                "The module's result for a row depends on the other rows, so it has no integral. "
                "Remove batch norm, and scale the inputs by fixed bounds, not by the batch's."
            )
        self.separate_in.add(modes)

    def _probes(self, summation: Summation, nodes: Nodes) -> tuple[Tensor, Tensor]:
        """A few rows spread over the domain, and a few times."""
        key = nodes.span, summation.time_column, summation.like.dtype, summation.like.device
        if key not in self.probes:
            points = self.rules.whole.points
            chosen = points[np.linspace(0, len(points) - 1, _PROBES + 2).astype(int)[1:-1]]
            rows = summation.rows(summation.tensor(nodes.times(_PROBES)), summation.tensor(chosen))
            self.probes[key] = rows, summation.tensor(nodes.times(2 * _PROBES + 1))
        return self.probes[key]

    def advance(self, summation: Summation, nodes: Nodes, state: Sequence[Tensor]) -> None:
        """Starts a new step, unless the fingerprint is that of the present one."""
        found = self._fingerprint(summation, nodes, state)
        if not (_are_alike(found, self.latest) and all(map(torch.equal, found, self.latest or ()))):
            self.latest, self.shared, self.steps = found, None, self.steps + 1

    @torch.no_grad()
    def _fingerprint(
        self, summation: Summation, nodes: Nodes, state: Sequence[Tensor]
    ) -> list[Tensor]:
        """Values that change whenever the sums would: a few results, the state and the targets.

        The state alone would miss a plain attribute of the module, or a variable that it reads.
        """
        rows, times = self._probes(summation, nodes)
        u, times = summation.outputs(rows.clone()), times.clone()  # A module may work in place.
        given = [*summation.linear(times, u.shape[1]), *summation.quadratic(times, u.shape[1])]
        given.append(summation.along and summation.along(rows.clone()))
        return [
            torch.cat([x.flatten().to(u.device) for x in part if x is not None]).double()
            for part in ([u], state or [u], given)
        ]

    def is_due(self, is_strict: bool) -> bool:
        """Whether the nodes must be checked. If ``is_strict``, one new step is enough."""
        if self.latest is None or not _are_alike(self.latest, self.checked):
            return True
        if self.is_cut_short and not is_in_search():
            return True
        if self.shared is not None and not is_strict:
            return False
        is_old = self.steps >= (1 if is_strict else _CHECK_EVERY)
        return self.is_cut_short or is_old or self._is_far()

    def check(self, summation: Summation, nodes: Nodes, tolerance: float) -> tuple[Nodes, Check]:
        """A line search may try a wild network, only to leave it. So its far points get a limited
        number of rows unless the search stays there, and many nodes do not outlast them.
        """
        settled, most_rows, is_eager = self.settled or nodes, math.inf, _modes.is_eager()
        is_trial = is_eager and self.steps < 2 * _CHECK_EVERY and self._is_far() and is_in_search()
        if is_trial:
            most_rows = _TRIAL_GROWTH * settled.rows(self.rules)
            nodes = settled if 2 * nodes.rows(self.rules) > most_rows else nodes
        nodes = (check := Check(summation, self.rules, tolerance, most_rows)).refined(nodes)
        self.settled, self.has_passed = settled if is_trial else nodes, check.has_passed
        self.is_cut_short = is_trial and not check.has_passed
        if is_eager and not self.is_cut_short:
            self.checked, self.steps = self.latest, 0
        return nodes, check

    def _is_far(self) -> bool:
        """Whether the module's results, its state or the targets have left the checked ones."""
        if not (self.latest and self.checked and _are_alike(self.latest, self.checked)):
            return False
        (u, *rest), (before, *others) = self.latest, self.checked
        return bool(u.dist(before) > _FAR_RESULT * before.dist(before.mean())) or any(
            a.dist(b) > _FAR * b.norm() for a, b in zip(rest, others, strict=True)
        )


def _are_alike(first: list[Tensor], second: list[Tensor] | None) -> bool:
    return second is not None and all(
        (a.shape, a.device) == (b.shape, b.device) for a, b in zip(first, second, strict=True)
    )
