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
from .._measuring import validate
from .._refinement import for_validation, refine_nodes
from ..policy import Piece, RoundAction
from ._priors import prior_precisions
from ._targets import FitTargets, moved_integrals

_SAMPLE = 2500  # Until the fit is near, a window uses this many observations of a field.
# In one step, moving an unknown's logarithm by one costs this share of the loss of the physics.
_RELUCTANCE = 0.05
_HOLD = 1e12  # The pull that holds an unknown, relative to its effect on the loss.
# Whatever the roughness is, it costs this much χ². A ripple that adds much to it must then stand
# four standard errors above the noise.
_ROUGHNESS_COST = 4.0
_LEAST_ROUGHNESS = 1e-2


@dataclass(frozen=True, eq=False)
class FitSetup:
    """What all rounds share."""

    targets: FitTargets
    observations: Observations
    method: str
    settings: Settings
    seed: int
    is_closed: bool  # Every condition is given, so the unknowns alone determine the solution.


class Observed(NamedTuple):
    window: int
    field: str
    term: EquationTerm
    rows: np.ndarray  # The term's points among the field's observations.


class Round:
    """A ``LeastSquares`` over all windows' networks and the fitted numbers.

    The final round has all sets of points in one batch, and so gives the surest covariance.

    Attributes:
        estimated: the problem and its laws at the present estimates.
        start: the parameters of all windows, and then the fitted numbers.
        points, noise: the place and the noise of each observation that counts, by field.
        precision: the sum of those observations' inverse variances, in units of their variation.
        unit: what one unit of χ² adds to the loss.
    """

    batch_loss = None  # The review judges the whole round on a fresh batch, and not each step.

    def __init__(
        self,
        setup: FitSetup,
        action: RoundAction,
        engine: Engine,
        is_final: bool = False,
        has_roughness: bool = True,
    ) -> None:
        self.setup = setup
        self.action = action
        self.engine = engine
        self._is_final = is_final
        self._has_roughness = has_roughness
        self.estimated = setup.targets.at(action.coefficients, action.integrals or {})
        problem = self.estimated.definition
        assert problem.unknowns is not None
        self.unknowns = problem.unknowns
        self.has_targets = setup.method != "pinn" and bool(self.estimated.constraints.targets)
        targets = {} if action.integrals is None else self.estimated.constraints.targets
        slopes: dict[tuple[str, int], Curve] = {}
        self._units: dict[str, float] = {}
        if targets:
            slopes, self._units = setup.targets.slopes(self.estimated, action.integrals or {})
        shared = np.append(action.coefficients, np.zeros(len(self._units)))
        self.formulation = Formulation(
            problem, setup.method, targets, setup.settings, tuple(shared.tolist()), slopes
        )
        self.noise = _noise_of(setup.observations, action)
        measured = setup.observations.measured
        self.points = {field: measured[field].points[: x.size] for field, x in self.noise.items()}
        self.count = sum(noise.size for noise in self.noise.values())
        self.precision = sum(
            float(((setup.observations.variation(field) / noise) ** 2).sum())
            for field, noise in self.noise.items()
        )
        self.unit = action.weight / self.precision
        self.observed: list[Observed] = []
        objectives, networks = zip(*map(self._pose, range(len(action.pieces))), strict=True)
        self.windows = CoupledWindows(engine, objectives)
        self.start = np.concatenate([*networks, shared])
        self.prior = prior_precisions(self.unknowns, action.smoothness, shared.size)

    def linearise(self, batch: int, parameters: Array) -> Linearisation:
        """Adds the functions' priors, and a pull that keeps the unknowns from leaping."""
        local = self.windows.linearise(batch, parameters)
        matrix = local.matrix
        assert isinstance(matrix, BorderedMatrix)
        first = parameters.size - self.prior.size
        is_bounded, has_size = np.zeros((2, self.prior.size), bool)
        has_size[self.unknowns.coefficients.size :] = True
        for unknown, rows in self.unknowns.slices.items():
            is_bounded[rows] = has_size[rows] = not unknown.is_unbounded
        scores = self.action.scores
        physics = scores[-1].physics * len(self.action.pieces) if scores else np.inf
        physics = min(local.value, physics)
        prior = self.unit * self.prior
        pull = _RELUCTANCE * physics * is_bounded
        if self.action.is_held:
            count = self.unknowns.coefficients.size
            pull[:count] = _HOLD * (matrix.corner.diagonal()[:count].cpu().numpy() + physics)

        def with_penalties(value: float, gradient: Tensor, at: Array) -> tuple[float, Tensor]:
            shared = at[first:]
            step = (at - parameters)[first:]
            gradient[first:] += gradient.new_tensor(prior * shared + pull * step)
            return value + float(prior @ shared**2 + pull @ step**2), gradient

        # An unknown that may take either sign has no natural size, so its own column gives one.
        column_sizes = matrix.corner.diagonal() / largest_diagonal(matrix) * 10 + 1e-300
        damping = torch.where(column_sizes.new_tensor(has_size).bool(), 1.0, column_sizes)
        corner = matrix.corner + torch.diag(column_sizes.new_tensor(prior + pull))
        return Linearisation(
            *with_penalties(local.value, local.gradient, parameters),
            matrix._replace(corner=corner, corner_damping=damping),
            lambda at: with_penalties(*local.probe(at), at),
            floor=max(0.0, local.value - 2 * physics) * bool(scores),
        )

    def action_at(self, parameters: Array) -> RoundAction:
        """This round's action, but starting from these parameters."""
        action = self.action
        networks, shared = self.windows.split(parameters)
        coefficients, steps = np.split(shared, [action.coefficients.size])
        pieces = tuple(
            Piece(piece.window, objective.ansatz.network, theta, tuple(objective.nodes.counts))
            for piece, objective, theta in zip(
                action.pieces, self.windows.objectives, networks, strict=True
            )
        )
        coefficients = action.coefficients if action.is_held else coefficients
        integrals = action.integrals and moved_integrals(action.integrals, self._units, steps)
        return replace(action, pieces=pieces, coefficients=coefficients, integrals=integrals)

    def matching_integrals(self, parameters: Array) -> dict[str, float]:
        """The integrals at the first time whose targets best match these networks."""
        networks, shared = self.windows.split(parameters)
        *earlier, last = (objective.ansatz for objective in self.windows.objectives)
        model = last.model(np.concatenate(networks), [ansatz.network for ansatz in earlier])
        problem = self.formulation.problem
        frames = (
            model(*np.ix_(problem.times, *problem.grid.coords), extrapolate=True).detach().numpy()
        )
        return self.setup.targets.matching(shared[: self.action.coefficients.size], frames)

    def _pose(self, index: int) -> tuple[Objective, Array]:
        """One window's objective, and its network's parameters at the start of the round."""
        piece = self.action.pieces[index]
        problem = self.formulation.problem
        seed = int(np.random.default_rng([self.setup.seed, self.action.rounds]).integers(2**62))
        settings = self.formulation.settings_of(piece.window)
        objective = self.formulation.objective(replace(piece.window, seed=seed + index))
        theta = objective.initial_parameters(piece.window.seed, settings.initialization)
        if piece.network is not None and piece.parameters is not None:
            theta = carry_over(piece.network, piece.parameters, objective.ansatz.network, theta)
            objective = self._adapted(objective, piece, theta, (seed, index))
        seams: tuple[EquationTerm, ...] = ()
        if len(self.action.pieces) > 1:
            weight = settings.condition_weight
            length = (problem.time[1] - problem.time[0]) / len(self.action.pieces)
            seams = seam_terms(problem, objective, length, settings.data_points, weight, seed)
        if self._is_final:
            objective = replace(objective, terms=tuple(replace(x, sets=1) for x in objective.terms))
        observed = self._observed_terms(index, objective)
        # An untrained network says nothing of how rough it is.
        if piece.network is not None and self._has_roughness:
            for term in roughness_terms(problem, objective, settings.data_points, seed):
                roughness = max(self.engine.loss(objective, theta, [term]), _LEAST_ROUGHNESS)
                weight = term.weight * _ROUGHNESS_COST * self.unit / roughness
                observed.append(replace(term, weight=weight))
        return replace(objective, terms=(*objective.terms, *observed, *seams)), theta

    def _adapted(
        self, objective: Objective, piece: Piece, theta: Array, seed: tuple[int, int]
    ) -> Objective:
        """The objective with enough moment nodes, and more points where the residual is large."""
        settings = self.formulation.settings_of(piece.window)
        if objective.ansatz.targets:
            if not self.engine.uses_nodes:
                objective = for_validation(objective)
            elif piece.nodes is not None:
                objective = objective.with_nodes(*piece.nodes)
            scores = self.action.scores or self.action.stages
            loss = scores[-1].physics if scores else math.inf
            objective = refine_nodes(self.engine, objective, theta, loss, settings.moment_tolerance)
        if not settings.resample_every:
            return objective
        fresh, squares = validate(self.engine, objective, theta, seed)
        return objective.with_points(*fresh.choose(squares, len(objective.pde.points)))

    def _observed_terms(self, index: int, objective: Objective) -> list[EquationTerm]:
        starts = [piece.window.span[0] for piece in self.action.pieces[1:]]
        terms = []
        for field, noise in self.noise.items():
            points, values, *_ = self.setup.observations.measured[field]
            windows = np.searchsorted(starts, points[: noise.size, 0], side="right")
            if (rows := np.flatnonzero(windows == index)).size:
                inside = points[rows], values[rows], noise[rows]
                term = observed_term(self.formulation.problem, field, *inside, self.unit)
                terms.append(term.with_targets(objective.ansatz))
                self.observed.append(Observed(index, field, terms[-1], rows))
        return terms


def _noise_of(observations: Observations, action: RoundAction) -> Mapping[str, Array]:
    count = None if action.uses_all else _SAMPLE * len(action.pieces)
    return {
        field: action.noise[field] * np.nan_to_num(measured.noise[:count], nan=1.0)
        for field, measured in observations.measured.items()
    }
