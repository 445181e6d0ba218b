"""One round's problem in least squares: fixed points, weights and targets, for a few steps."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...engines import CoupledWindows, Engine
from ...grids import Array
from ...loss import (
    Curve,
    EquationTerm,
    Formulation,
    Objective,
    observed_term,
    roughness_terms,
    seam_terms,
)
from ...models import carry_over
from ...optimizers import BorderedMatrix, Linearisation, largest_diagonal
from ...problems import Observations
from ...settings import Settings
from .._adaptation import validate
from .._refinement import refine_nodes
from ._priors import prior_precisions
from ._state import FitState, Piece
from ._targets import FitTargets, moved_integrals

_SAMPLE = 2500  # Observations of a field in a window, until the fit is near.
# In one step, moving an unknown's logarithm by one costs this share of the loss of the physics.
_RELUCTANCE = 0.05
# Whatever the roughness is, it costs this much χ². A ripple that adds much to it must then stand
# four standard errors above the noise.
_ROUGHNESS_COST, _LEAST_ROUGHNESS = 4.0, 1e-2


@dataclass(frozen=True, eq=False)
class FitSetup:
    """What all rounds share."""

    targets: FitTargets
    observations: Observations
    method: str
    settings: Settings
    seed: int


class Observed(NamedTuple):
    window: int
    field: str
    term: EquationTerm
    rows: np.ndarray  # Among the field's observations.


class Round:
    """Attributes:
    start: the parameters of all windows, and then the fitted numbers.
    noise: for each observation that counts, by field.
    unit: what one unit of χ² adds to the loss.
    """

    def __init__(
        self, setup: FitSetup, state: FitState, engine: Engine, is_final: bool = False
    ) -> None:
        """The final round has all sets of points in one batch, and so the surest covariance."""
        self._is_final = is_final
        self.setup, self.state, self.engine = setup, state, engine
        self.followed = setup.targets.at(state.coefficients, state.integrals or {})
        problem, targets = self.followed.definition, {}
        slopes: dict[tuple[str, int], Curve] = {}
        self._units: dict[str, float] = {}
        assert problem.unknowns is not None
        self.unknowns = problem.unknowns
        if state.integrals is not None and self.followed.constraints.targets:
            targets = self.followed.constraints.targets
            slopes, self._units = setup.targets.slopes(self.followed, state.integrals)
        shared = np.append(state.coefficients, np.zeros(len(self._units)))
        self.formulation = Formulation(
            problem, setup.method, targets, setup.settings, tuple(shared.tolist()), slopes
        )
        self.noise = dict(_noise_of(setup.observations, state))
        self.count = sum(x.size for x in self.noise.values())
        variations = map(setup.observations.variation, self.noise)
        self.precision = sum(  # Of all observations together, beside how much they vary.
            float(((size / x) ** 2).sum())
            for size, x in zip(variations, self.noise.values(), strict=True)
        )
        self.unit = state.weight / self.precision
        self.observed: list[Observed] = []
        objectives, networks = zip(*map(self._pose, range(len(state.pieces))), strict=True)
        self.windows = CoupledWindows(engine, objectives)
        self.start = np.concatenate([*networks, shared])
        self.prior = prior_precisions(self.unknowns, state.smoothness, shared.size)

    def linearise(self, index: int, parameters: Array) -> Linearisation:
        """With the functions' priors, and with a pull that keeps the unknowns from leaping."""
        local, first = self.windows.linearise(index, parameters), parameters.size - self.prior.size
        matrix, scores = local.matrix, self.state.scores
        assert isinstance(matrix, BorderedMatrix)
        is_bounded, has_size = np.zeros((2, self.prior.size), bool)
        has_size[self.unknowns.coefficients.size :] = True
        for unknown, own in self.unknowns.slices.items():
            is_bounded[own] = has_size[own] = not unknown.is_unbounded
        physics = min(
            local.value, scores[-1].physics * len(self.state.pieces) if scores else np.inf
        )
        prior, pull = self.unit * self.prior, _RELUCTANCE * physics * is_bounded

        def with_penalties(value: float, gradient: Tensor, at: Array) -> tuple[float, Tensor]:
            shared, step = at[first:], (at - parameters)[first:]
            gradient[first:] += gradient.new_tensor(prior * shared + pull * step)
            return value + float(prior @ shared**2 + pull @ step**2), gradient

        # An unknown that may take either sign has no natural size, so its own column gives one.
        own_sizes = matrix.corner.diagonal() / largest_diagonal(matrix) * 10 + 1e-300
        damping = torch.where(own_sizes.new_tensor(has_size).bool(), 1.0, own_sizes)
        corner = matrix.corner + torch.diag(own_sizes.new_tensor(prior + pull))
        return Linearisation(
            *with_penalties(local.value, local.gradient, parameters),
            matrix._replace(corner=corner, corner_damping=damping),
            lambda at: with_penalties(*local.probe(at), at),
            floor=max(0.0, local.value - 2 * physics) * bool(scores),
        )

    def state_at(self, parameters: Array) -> FitState:
        networks, shared = self.windows.split(parameters)
        coefficients, steps = np.split(shared, [self.state.coefficients.size])
        pieces = tuple(
            Piece(piece.window, x.ansatz.network, own, (x.nodes.time_count, x.nodes.space_count))
            for piece, x, own in zip(
                self.state.pieces, self.windows.objectives, networks, strict=True
            )
        )
        integrals = self.state.integrals and moved_integrals(
            self.state.integrals, self._units, steps
        )
        return replace(self.state, pieces=pieces, coefficients=coefficients, integrals=integrals)

    def matching_integrals(self, state: FitState) -> dict[str, float] | None:
        """Those of the networks that ``state_at`` gave, or None if there are none to enforce."""
        if self.setup.method == "pinn" or not self.followed.constraints.targets:
            return None
        *earlier, last = (objective.ansatz for objective in self.windows.objectives)
        model = last.model(np.concatenate(state.networks), [x.network for x in earlier])
        problem = self.formulation.problem
        frames = model(*np.ix_(problem.times, *problem.grid.coords)).detach().numpy()
        return self.setup.targets.matching(state.coefficients, frames)

    def _pose(self, index: int) -> tuple[Objective, Array]:
        state, piece, formulation = self.state, self.state.pieces[index], self.formulation
        seed = int(np.random.default_rng([self.setup.seed, state.rounds]).integers(2**62))
        settings = formulation.settings_of(piece.window)
        objective = formulation.objective(replace(piece.window, seed=seed + index))
        theta = objective.initial_parameters(piece.window.seed, settings.initialization)
        if piece.network is not None and piece.parameters is not None:
            theta = carry_over(piece.network, piece.parameters, objective.ansatz.network, theta)
            objective = self._adapted(objective, piece, theta, (seed, index))
        seams: tuple[EquationTerm, ...] = ()
        if len(state.pieces) > 1:
            count, weight = settings.data_points, settings.condition_weight
            seams = seam_terms(formulation.problem, objective, count, weight, seed)
        if self._is_final:
            objective = replace(objective, terms=tuple(replace(x, sets=1) for x in objective.terms))
        observed = tuple(self._observed_terms(index, objective))
        for term in roughness_terms(formulation.problem, objective, settings.data_points, seed):
            if piece.network is not None:  # An untrained network says nothing of how rough it is.
                roughness = max(self.engine.loss(objective, theta, [term]), _LEAST_ROUGHNESS)
                weight = term.weight * _ROUGHNESS_COST * self.unit / roughness
                observed += (replace(term, weight=weight),)
        return replace(objective, terms=(*objective.terms, *observed, *seams)), theta

    def _adapted(
        self, objective: Objective, piece: Piece, theta: Array, seed: tuple[int, int]
    ) -> Objective:
        """With enough moment nodes, and with more of its points where the residual is large."""
        settings, last = (
            self.formulation.settings_of(piece.window),
            self.state.scores or self.state.stages,
        )
        if objective.ansatz.targets:
            if not self.engine.uses_nodes:  # It still needs some to judge fresh points.
                objective = objective.with_nodes(64, max(objective.ansatz.grid.shape))
            elif piece.nodes is not None:
                objective = objective.with_nodes(*piece.nodes)
            loss, tolerance = last[-1].physics if last else math.inf, settings.moment_tolerance
            objective = refine_nodes(self.engine, objective, theta, loss, tolerance)
        if not settings.resample_every:
            return objective
        fresh, squares = validate(self.engine, objective, theta, seed)
        return objective.with_points(*fresh.choose(squares, len(objective.pde.points)))

    def _observed_terms(self, index: int, objective: Objective) -> list[EquationTerm]:
        starts, found = [x.window.span[0] for x in self.state.pieces[1:]], []
        for field, noise in self.noise.items():
            points, values, *_ = self.setup.observations.measured[field]
            windows = np.searchsorted(starts, points[: noise.size, 0], side="right")
            if (rows := np.flatnonzero(windows == index)).size:
                own = points[rows], values[rows], noise[rows]
                term = observed_term(self.formulation.problem, field, *own, self.unit)
                found.append(term.with_targets(objective.ansatz))
                self.observed.append(Observed(index, field, found[-1], rows))
        return found


def sample_size(state: FitState) -> int | None:
    return None if state.uses_all else _SAMPLE * len(state.pieces)


def _noise_of(observations: Observations, state: FitState) -> Mapping[str, Array]:
    return {
        field: state.noise[field] * np.nan_to_num(measured.noise[: sample_size(state)], nan=1.0)
        for field, measured in observations.measured.items()
    }
