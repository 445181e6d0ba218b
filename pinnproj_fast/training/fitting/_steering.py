"""What the next round of a fit is to be: its weights, its networks and its windows."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...grids import Array
from ...loss import Formulation, Window
from .._measuring import Traits, initial_modes, traits_of
from .._sizing import FIRST_PARAMETERS, Sizer
from ._priors import FIRST_SMOOTHNESS, likeliest_smoothness
from ._review import Review
from ._round import FitSetup, Round, sample_size
from ._state import FitState, Piece, Score

MAX_FIT_WINDOWS = 64

_FIRST_WEIGHT = 100.0  # The data lead at first, since the guesses may be far off.
_LEAST_WEIGHT = 1e-4
_FINE = 0.3  # The residual is to be this fraction of what the observations can resolve.
_COARSEST = 1e-3  # And no more than this, however noisy they are.
_MOST_ROUNDS = 12  # With one kind of network.
_LOST = 0.2  # At a higher misfit that is not noise, the network has not found the solution.
_FAR = 0.6  # And at this one, it is nowhere near.
_THIN = 0.06  # Of the domain. Thinner layers suit tanh.
_WINDING = 1.5  # A window in which the solution winds about more is halved.
_OTHER_SIDE = math.log(30)
_COSTLY = 12  # The work of a step, in that of one window of the first size.
_GROWTH, _MOST_STAGES = 1.7, 14
_MOST_PARAMETERS = 24_000  # Of all windows together.


def first_state(setup: FitSetup, formulation: Formulation) -> FitState:
    problem, observations, settings = formulation.problem, setup.observations, setup.settings
    assert problem.unknowns is not None
    edges = np.linspace(
        *problem.time, 2 if "windows" in settings.automatic else settings.windows + 1
    )
    activation = "tanh" if problem.features.are_narrow else "sine"
    size = FIRST_PARAMETERS * (problem.dimensions * problem.fields.outputs) ** 0.5
    windows = [
        Sizer(formulation).sized(
            Window(span, setup.seed + k), activation, size, initial_modes(problem)
        )
        for k, span in enumerate(_spans(edges))
    ]
    return FitState(
        pieces=tuple(map(Piece, windows)),
        coefficients=problem.unknowns.coefficients,
        guesses=problem.unknowns.coefficients,
        weight=_FIRST_WEIGHT * len(windows),
        noise={
            field: observations.variation(field) / float(np.nan_to_num(x.noise, nan=1.0).mean())
            for field, x in observations.measured.items()
        },
        smoothness={x.name: FIRST_SMOOTHNESS for x in problem.unknowns.each if x.bases},
        activations=(formulation.settings_of(windows[0]).activation,),
    )


class Steering:
    """After one round. ``state`` has the parameters at which that ended."""

    def __init__(self, posed: Round, state: FitState, found: Review) -> None:
        self._posed, self._found, self._settings = posed, found, posed.setup.settings
        self._count, self._sizer = len(state.pieces), Sizer(posed.formulation)
        self._size, before = posed.windows.objectives[0].ansatz.network.size, posed.state.noise
        gains = [x.size * (before[f] / found.noise[f]) ** 2 for f, x in posed.noise.items()]
        # The least relative change of the fields that the observations together could show.
        self._resolution = (posed.precision * sum(gains) / posed.count) ** -0.5
        shared = np.append(state.coefficients, np.zeros(posed.prior.size - state.coefficients.size))
        self._state = replace(
            state,
            weight=self._weight(),
            noise=found.noise,
            smoothness=likeliest_smoothness(
                posed.unknowns, state.smoothness, found.information, shared
            ),
            rounds=state.rounds + 1,
            scores=(*state.scores, found.score),
        )

    def following(self) -> FitState | str:
        """The next state, or the reason to stop."""
        state, is_fine = self._state, self._is_fine()
        is_settled = self._has_settled(self._posed.state.coefficients)
        if not (is_fine or self._has_stalled()):
            return state
        if restarted := self._from_the_other_side():
            return restarted
        if state.integrals is None and not self._is_lost() and (enforced := self._enforced()):
            return enforced
        if is_fine and not is_settled and len(state.scores) < _MOST_ROUNDS:
            return state
        is_fine = is_fine or self._is_limited_by_noise()
        if not is_fine and (larger := self._with_more_effort()):
            return larger
        if (
            sample_size(state) is not None
            and self._posed.count < self._posed.setup.observations.count
        ):
            return replace(state, uses_all=True, scores=state.scores[-1:])
        return "tolerance" if self._is_within_tolerance() else "noise" if is_fine else "no_progress"

    def _weight(self) -> float:
        """As low as the residual allows. The network then cannot bend the equation to the noise."""
        now, count = self._posed.state.weight, self._count
        wanted = math.sqrt(self._found.score.physics) / self._resolution / 30
        wanted = count if self._has_pattern() else min(max(wanted, _LEAST_WEIGHT), count)
        return min(max(wanted, now / 10), 10 * now)

    def _has_pattern(self) -> bool:
        return any(x.is_unexplained for x in self._found.misfits.values())

    def _is_lost(self) -> bool:
        score = self._found.score
        return score.physics > 3e-2 or (score.misfit > _LOST and self._has_pattern())

    def _is_within_tolerance(self) -> bool:
        physics, misfit = self._found.score
        return max(math.sqrt(physics) / 3, misfit) <= (self._settings.tolerance or 0.0)

    def _is_fine(self) -> bool:
        if self._is_within_tolerance():
            return True
        residual, tolerance = math.sqrt(self._found.score.physics), self._settings.tolerance or 0.0
        wanted = max(min(_FINE * self._resolution, _COARSEST), tolerance)
        is_weighted = self._posed.state.weight <= 5 * self._state.weight
        return residual <= wanted and is_weighted and not self._has_pattern()

    def _is_limited_by_noise(self) -> bool:
        """Whether the networks have become costly, and their last growth has changed nothing."""
        state, (physics, misfit) = self._state, self._found.score
        work = self._count * (self._size / FIRST_PARAMETERS) ** 2.5
        if work < _COSTLY or self._has_pattern() or state.staged_coefficients is None:
            return False
        is_alike = abs(misfit / state.stages[-1].misfit - 1) < 0.1
        is_small = math.sqrt(physics) <= min(10 * self._resolution, 5 * _COARSEST)
        return is_alike and is_small and self._has_settled(state.staged_coefficients)

    def _has_settled(self, before: Array) -> bool:
        """Whether the unknowns have moved by little since, beside their standard errors."""
        steps = np.abs(self._state.coefficients - before)
        errors = np.sqrt(self._found.covariance.diagonal()[: steps.size])
        return bool((steps <= np.maximum(0.5 * errors, self._settings.tolerance or 0.0)).all())

    def _has_stalled(self) -> bool:
        scores, weight = self._state.scores, self._posed.state.weight
        if len(scores) < 2 or (weight > self._count and scores[-1].misfit < _FAR):
            return False
        before, now = scores[-2:]
        if now.misfit >= _FAR and self._has_pattern():
            return now.misfit > 0.7 * before.misfit
        has_gained = now.physics < 0.4 * before.physics or now.misfit < 0.7 * before.misfit
        return not has_gained or len(scores) >= _MOST_ROUNDS

    def _from_the_other_side(self) -> FitState | None:
        """An unknown that has run off to where it has no effect cannot come back by itself."""
        state, errors = self._state, np.sqrt(self._found.covariance.diagonal())
        guesses = state.guesses.copy()
        for unknown, own in self._posed.unknowns.slices.items():
            z = state.coefficients[own.start]
            if (
                not (unknown.is_unbounded or guesses[own.start])
                and abs(z) > 0.5
                and 0.5 < errors[own.start] < 1e6
            ):
                guesses[own.start] = -math.copysign(_OTHER_SIDE, z)
        if self._is_lost() or (guesses == state.guesses).all():
            return None
        return _afresh(
            replace(
                state,
                coefficients=guesses,
                guesses=guesses,
                scores=(),
                stages=(),
                staged_coefficients=None,
            ),
            state.pieces,
        )

    def _enforced(self) -> FitState | None:
        """The integrals are enforced once the fit is near. Until then, their values are guesses."""
        integrals = self._posed.matching_integrals(self._state)
        if integrals is None:
            return None
        return replace(self._state, integrals=integrals, scores=self._state.scores[-1:])

    def _with_more_effort(self) -> FitState | None:
        """Another activation, shorter windows or larger networks, for as long as those gain."""
        stages, is_lost = (*self._state.stages, self._found.score), self._is_lost()
        if len(stages) > _MOST_STAGES or (len(stages) > 2 and not is_lost and not _gains(stages)):
            return None
        state, traits = (
            replace(
                self._state, scores=(), stages=stages, staged_coefficients=self._state.coefficients
            ),
            self._traits(),
        )
        winding, thinness = max(x.winding for x in traits), min(x.thinness for x in traits)
        modes, automatic = 0 if is_lost else max(x.modes for x in traits), self._settings.automatic
        size = self._size
        may_split = "windows" in automatic and 2 * self._count <= min(
            MAX_FIT_WINDOWS, _MOST_PARAMETERS / size
        )
        most = min(self._sizer.most_parameters, _MOST_PARAMETERS / self._count)
        may_grow = "width" in automatic and size < 0.75 * most
        is_thin = thinness < _THIN and "tanh" not in state.activations and "activation" in automatic
        if may_split and (winding > _WINDING or (is_lost and len(stages) % 4)):
            pieces = self._split()
        elif is_thin and not is_lost:
            pieces = self._sized("tanh", min(_GROWTH * size, 2 * FIRST_PARAMETERS), modes)
            return _afresh(replace(state, activations=(*state.activations, "tanh")), pieces)
        elif may_grow:
            wanted = most if _GROWTH * size > 0.75 * most else _GROWTH * size
            pieces = self._sized(state.activations[-1], wanted, modes)
        elif may_split and winding > _WINDING / 5:
            pieces = self._split()
        else:
            return None
        if (
            is_lost and self._found.score.misfit > _LOST
        ):  # What it has learned of the unknowns is worth nothing.
            return _afresh(replace(state, coefficients=state.guesses), pieces)
        return replace(state, pieces=pieces, damping=max(state.damping, 1e-9))

    def _traits(self) -> list[Traits]:
        posed, error = self._posed, self._found.score.misfit / 10
        pairs = zip(posed.windows.objectives, self._state.networks, strict=True)
        sizes = {f: x.variation for f, x in self._found.misfits.items()}
        return [traits_of(posed.engine, x, sizes, theta, error, np.ones(1)) for x, theta in pairs]

    def _sized(self, activation: str, parameters: float, modes: int) -> tuple[Piece, ...]:
        return tuple(
            replace(x, window=self._sizer.sized(x.window, activation, parameters, modes))
            for x in self._state.pieces
        )

    def _split(self) -> tuple[Piece, ...]:
        edges = np.linspace(*self._posed.formulation.problem.time, 2 * self._count + 1)
        return tuple(
            replace(x, window=replace(x.window, span=span, seed=self._posed.setup.seed + k))
            for k, span in enumerate(_spans(edges))
            for x in [self._state.pieces[k // 2]]
        )


def _gains(stages: Sequence[Score]) -> bool:
    """Whether the last two kinds of network did markedly better than all before them."""
    (physics, misfit), before = np.min(stages[-2:], axis=0), np.min(stages[:-2], axis=0)
    return bool(physics < 0.25 * before[0] or misfit < 0.7 * before[1])


def _afresh(state: FitState, pieces: Sequence[Piece]) -> FitState:
    """With untrained networks."""
    return replace(
        state,
        pieces=tuple(Piece(x.window) for x in pieces),
        weight=_FIRST_WEIGHT * len(pieces),
        damping=FitState.damping,
        integrals=None,
    )


def _spans(edges: np.ndarray) -> list[tuple[float, float]]:
    return list(zip(edges[:-1].tolist(), edges[1:].tolist(), strict=True))
