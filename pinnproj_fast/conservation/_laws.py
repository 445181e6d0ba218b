"""Balance laws: each integral's course c(t), from the equations and their conditions alone."""

from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import numpy as np
import torch

from ..equations import leaves_of, show
from ..grids import INTEGRAL_NAMES, Array
from ..problems import (
    UNRESOLVED,
    Definition,
    Forecast,
    find_partition,
    gauss_points,
    joined,
    values_at,
)
from ._inflows import InflowRate
from ._ode import solve_linear
from ._targets import Target, known_targets, target_of_pieces
from .symbolic import Balance, Balances, Integral, NoLaw


class Law(NamedTuple):
    statement: str  # It goes on from the integral's symbol: "is conserved by …".
    targets: dict[str, Target]  # By ``Fields.keys``.

    @property
    def is_constant(self) -> bool:
        return all(target.is_constant for target in self.targets.values())


class Laws(NamedTuple):
    found: dict[Integral, Law]
    missing: dict[Integral, str]  # Why each other integral has none.
    false: list[Integral]  # Those of the missing whose law holds only formally.
    # The laws that only a degenerate wall speaks against. Stored runs may have begun with them.
    formal: dict[Integral, Law]


def derive_laws(problem: Definition, forecast: Forecast) -> Laws:
    laws, balances, derive = Laws({}, {}, [], {}), {}, Balances(problem).of
    rates: dict[Integral, dict[str, InflowRate]] = {}
    for pair in product(problem.fields.names, INTEGRAL_NAMES):
        try:
            balance = derive(pair)
            if reason := _objection(problem, forecast, pair):
                laws.false.append(pair)
                raise NoLaw(reason)
            every = {inflow.name: InflowRate(inflow, problem) for inflow in balance.inflows}
            rates[pair] = {k: x for k, x in every.items() if x(gauss_points(x.edges, 8)[0]).any()}
            balances[pair] = balance
        except NoLaw as reason:
            laws.missing[pair] = str(reason)
    for pair in balances:
        try:
            members = _coupled(problem, pair, balances)
            system = _System(problem, {x: balances[x] for x in members}, rates)
            targets = system.targets_of(pair)
            law = Law(_statement(problem, pair, balances[pair], rates[pair], targets), targets)
            objections = (balances[member].objection for member in members)
            if objection := next(filter(None, objections), None):
                laws.formal[pair] = law
                laws.false.append(pair)
                raise NoLaw(objection)
            laws.found[pair] = law
        except NoLaw as reason:
            laws.missing[pair] = str(reason)
    return laws


def _objection(problem: Definition, forecast: Forecast, pair: Integral) -> str | None:
    """What is known beforehand against a law that holds for smooth solutions."""
    for side in forecast.conflicts:
        return f"it flows out at {side.name(problem.axes)}, whatever the condition there says"
    if forecast.shock_time is not None and pair[1] == "quadratic":
        return (
            f"a shock forms at t = {problem.shown_time(forecast.shock_time):.3g}, and dissipates it"
        )
    if problem.cell_error > UNRESOLVED:
        error = problem.cell_error
        return f"the cells miss the initial integrals by {error:.0%}. Leave cells at its default"
    return None


def _coupled(
    problem: Definition, pair: Integral, known: Mapping[Integral, Balance]
) -> list[Integral]:
    """The integral, and all that its rate depends on."""
    members = [pair]
    for member in members:
        if member not in known:
            raise NoLaw(f"its rate depends on {problem.fields.symbol(*member)}, which has no law")
        members += sorted({other for other, _ in known[member].couplings} - set(members))
    return members


class _System:
    """Balances as y′ = A(t) y + b(t). One of second order has its integral and that one's rate."""

    def __init__(
        self,
        problem: Definition,
        balances: Mapping[Integral, Balance],
        rates: Mapping[Integral, Mapping[str, InflowRate]],
    ) -> None:
        self._problem, self._balances, self._rates = problem, balances, rates
        order = problem.equation.order_in_time
        self._rows = [(pair, k) for pair in balances for k in range(order(pair[0]))]

    def targets_of(self, pair: Integral) -> dict[str, Target]:
        problem, keys = self._problem, self._problem.fields.keys(*pair)
        start, sizes = np.array([self._start(*row) for row in self._rows]).T
        couplings = [x for balance in self._balances.values() for x in balance.couplings.values()]
        rates = [rate for member in self._balances for rate in self._rates[member].values()]
        if not (rates or start[1:].any() or (couplings and start.any())):
            return known_targets(problem, pair, "smooth")
        partitions = [find_partition(x, ["t"], [problem.time]) for x in couplings]
        if not all(partition.is_resolved for partition in partitions):
            raise NoLaw("its rate of growth changes too often to follow")
        edges = joined(
            np.array(problem.time), *(x.edges[0] for x in partitions), *(x.edges for x in rates)
        )
        edges, series = solve_linear(self._at, start + 0j, sizes.real, edges)
        pieces = zip(keys, (series[..., 0].real, series[..., 0].imag), strict=False)
        return {key: target_of_pieces(edges, part) for key, part in pieces}

    def _start(self, pair: Integral, order: int) -> tuple[complex, float]:
        problem, field = self._problem, pair[0]
        if (fitted := problem.start_integrals.get((*pair, order))) is not None:
            return fitted, abs(fitted)
        u = (
            problem.velocities[field]
            if order
            else dict(problem.fields.each(problem.initial))[field]
        )
        value, size = (problem.grid.integrals(x[None])[pair[1]][0] for x in (u, np.abs(u)))
        return 0.0 if abs(value) <= (1e-9 if order else 1e-15) * size else value, size

    def _at(self, t: Array) -> tuple[np.ndarray, np.ndarray]:
        rows = self._rows
        matrix, b = (
            np.zeros((t.size, len(rows), len(rows)), complex),
            np.zeros((t.size, len(rows)), complex),
        )
        for i, (pair, order) in enumerate(rows):
            if (pair, order + 1) in rows:
                matrix[:, i, i + 1] = 1
                continue
            for row, factor in self._balances[pair].couplings.items():
                matrix[:, i, rows.index(row)] = values_at(factor, ["t"], [t])
            b[:, i] = sum(rate(t) for rate in self._rates[pair].values())
        return matrix, b


def _statement(
    problem: Definition,
    pair: Integral,
    balance: Balance,
    rates: Mapping[str, InflowRate],
    targets: Mapping[str, Target],
) -> str:
    if all(target.is_constant for target in targets.values()):
        return "is conserved by the equation and its boundaries"
    names, derivatives = problem.equation.vocabulary, ("", "d/dt ", "d²/dt² ")
    terms = []
    for (other, order), factor in balance.couplings.items():
        text = f"({show(factor, names)})" if leaves_of(factor) else show(factor, names)
        text = {"1": "", "-1": "-"}.get(text, f"{text} ")
        terms.append(f"{text}{derivatives[order]}{problem.fields.symbol(*other)}")
    left = derivatives[problem.equation.order_in_time(pair[0])] + problem.fields.symbol(*pair)
    right = " + ".join([*terms, *rates]).replace("+ -", "- ") or "0"
    ends = np.array(
        [target(torch.tensor(problem.time, dtype=torch.float64)) for target in targets.values()]
    )
    ends[np.abs(ends) < 1e-13 * np.abs(ends).max()] = 0
    first, last = ends[0] + 1j * ends[1] if len(ends) > 1 else ends[0]
    backward = ", in time that is counted back from the last" * problem.is_backward
    return f"follows its balance, {left} = {right}, from {first:.7g} to {last:.7g}{backward}"
