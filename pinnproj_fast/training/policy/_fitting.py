"""For a fit: the next round's weights, networks and windows, and when the fit ends."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import numpy as np

from ...grids import Array, Span
from ...loss import Formulation
from ._history import End, Inquiry, Piece, RoundAction, RoundAttempt, RoundReview, Traits
from ._policy import Policy, has_gained
from ._rules import Rules
from ._starts import Starts

History = Sequence[RoundAttempt]

MAX_FIT_WINDOWS = 64
_FIRST_SMOOTHNESS = 0.3, 0.7  # The first round's review replaces it by the likeliest.


class FitPolicy(Policy[RoundAction, RoundAttempt]):
    """``is_closed`` says that every condition is given."""

    action_type = RoundAction
    attempt_type = RoundAttempt

    def __init__(
        self, formulation: Formulation, initial_modes: int, rules: Rules, is_closed: bool = False
    ) -> None:
        super().__init__(formulation, initial_modes, rules)
        self._is_closed = is_closed
        self.starts = Starts(self._problem, rules)
        self._has_jumps = bool(self._problem.features.jumps or self._problem.features.sudden_times)

    def first(self, seed: int) -> RoundAction:
        unknowns = self._problem.unknowns
        observations = self._problem.observations
        assert unknowns is not None
        assert observations is not None
        windows = [self._first_window(span, seed + k) for k, span in enumerate(self._first_spans())]
        noise = {
            field: observations.variation(field) / float(np.nan_to_num(x.noise, nan=1.0).mean())
            for field, x in observations.measured.items()
        }
        action = RoundAction(
            pieces=tuple(map(Piece, windows)),
            coefficients=unknowns.coefficients,
            guesses=unknowns.coefficients,
            weight=0.0,
            noise=noise,
            smoothness={x.name: _FIRST_SMOOTHNESS for x in unknowns.each if x.bases},
            activations=(self._activation(windows[0]),),
        )
        return self.renewed([], self._untrained(action))

    def next(self, history: History) -> RoundAction | Inquiry | End:
        last = history[-1]
        latest = len(history) - 1
        if (review := last.review) is None:
            return self.end(history, last.stop_reason)
        action = replace(
            last.continued(),
            coefficients=last.coefficients + self._step(last.action, review),
            weight=self._weight(last.action, review),
            noise=review.noise,
            smoothness=review.smoothness,
            rounds=last.action.rounds + 1,
            scores=(*last.action.scores, review.score),
        )
        is_fine = self._is_fine(last.action, action, review)
        if not (is_fine or self._has_stalled(last.action, review)):
            return action
        if self._has_jumps and not (action.is_held or self._is_lost(review)):
            return replace(self._held(action), scores=())
        # Held unknowns move by bounded steps, so a large standard error only says "not there yet".
        if not action.is_held and (restarted := self._from_the_other_side(action, review)):
            return restarted
        # The integrals are enforced once the fit is near. Until then, their values are guesses.
        if action.integrals is None and last.has_targets and not self._is_lost(review):
            if last.matching_integrals is None:
                return Inquiry("matching_integrals", latest)
            return replace(action, integrals=last.matching_integrals, scores=action.scores[-1:])
        is_settled = self._has_settled(action, last.action.coefficients, review)
        if is_fine and not is_settled and len(action.scores) < self.rules.most_rounds:
            return action
        is_fine = is_fine or self._is_limited_by_noise(action, review)
        if not is_fine and self._effort_pays(action, review):
            if last.traits is None:
                return Inquiry("traits", latest)
            if harder := self._with_more_effort(action, review, last.traits):
                return harder
        if review.is_sampled:
            return replace(action, uses_all=True, scores=action.scores[-1:])
        if self._is_within_tolerance(review):
            return End("tolerance", latest)
        return self._after_start(history, End("noise" if is_fine else "no_progress", latest))

    def end(self, history: History, reason: str) -> End:
        """The best start that has ended, or else the latest round that had got under way."""
        last = history[-1]
        if last.action.ends:
            return End(reason, self.starts.best(history, last.action.ends).attempt)
        has_barely_begun = last.review is None and last.action.pieces[0].network is None
        return End(reason, max(0, len(history) - 1 - has_barely_begun))

    def _after_start(self, history: History, end: End) -> RoundAction | Inquiry | End:
        """One start of the fit has ended. Another follows if this one may be in a false minimum."""
        last = history[-1]
        assert last.review is not None
        ends = (*last.action.ends, end)
        if last.action.is_held or not last.coefficients.size:
            return self.starts.best(history, ends)
        is_costly = self._cost(last.pieces[0].window, len(last.pieces)) > self.rules.costly_fit
        is_doubtful = self.starts.are_few and (last.review.has_pattern or not is_costly)
        # If the fit has all its conditions, a misfit below ``sure_misfit`` rules out a false
        # minimum, since the networks have no freedom to make up for wrong unknowns.
        is_doubtful &= not self._is_closed or last.review.score.misfit > self.rules.sure_misfit
        if (self._is_closed or is_doubtful) and last.true_error is None:
            return Inquiry("true_error", end.attempt)
        seed = (last.pieces[0].window.seed + MAX_FIT_WINDOWS) % 2**62
        afresh = replace(
            self.first(seed), ends=ends, rounds=last.action.rounds + 1, spent=last.spent
        )
        # The observations have led the networks off the equations. So now the equations lead.
        if self._is_closed and all(self.starts.is_bent(history[x.attempt]) for x in ends):
            return self._held(afresh)
        if is_doubtful and (guesses := self.starts.next_guesses(history, ends)) is not None:
            return replace(afresh, coefficients=guesses, guesses=guesses)
        return self.starts.best(history, ends)

    def _weight(self, before: RoundAction, review: RoundReview) -> float:
        """The lowest weight that the residual allows, so that noise cannot bend the equation."""
        rules = self.rules
        count = len(before.pieces)
        if before.is_held:
            return self._held(before).weight
        wanted = math.sqrt(review.score.physics) / review.resolution / rules.weight_margin
        wanted = count if review.has_pattern else min(max(wanted, rules.least_weight), count)
        return min(
            max(wanted, before.weight / rules.weight_step), rules.weight_step * before.weight
        )

    def _held(self, action: RoundAction) -> RoundAction:
        """Once the unknowns are held, the observations serve only to set the open conditions."""
        rules = self.rules
        weight = rules.least_weight if self._is_closed else rules.open_weight * len(action.pieces)
        return replace(action, is_held=True, weight=weight)

    def _step(self, before: RoundAction, review: RoundReview) -> Array | float:
        """How far unknowns that are held move. Each rise of the misfit halves the longest step."""
        assert self._problem.unknowns is not None
        if review.step is None or review.error is None or review.error > self.rules.steering_error:
            return 0.0
        misfits = [score.misfit for score in (*before.scores, review.score)]
        rises = sum(
            earlier < self.rules.misfit_gain * later for earlier, later in pairwise(misfits)
        )
        slices = self._problem.unknowns.slices.items()
        lengths = [np.abs(review.step[rows]).max() for x, rows in slices if not x.is_unbounded]
        return review.step / max([1.0, *(x * 2**rises / self.rules.longest_step for x in lengths)])

    def _is_lost(self, review: RoundReview) -> bool:
        physics, misfit = review.score
        rules = self.rules
        if review.error is not None:  # The misfit is then that of the unknowns, not the networks.
            return review.error > rules.steering_error
        return physics > rules.lost_physics or (misfit > rules.lost_misfit and review.has_pattern)

    def _is_within_tolerance(self, review: RoundReview) -> bool:
        physics, misfit = review.score
        error = max(math.sqrt(physics) / self.rules.residual_per_error, misfit)
        return error <= (self._settings.tolerance or 0.0)

    def _is_fine(self, before: RoundAction, action: RoundAction, review: RoundReview) -> bool:
        """Whether the residual is below what the observations can show, at a settled weight."""
        if self._is_within_tolerance(review):
            return True
        rules = self.rules
        if review.error is not None:
            return review.error <= rules.fine_error
        wanted = min(rules.fine * review.resolution, rules.coarsest_residual)
        is_small = math.sqrt(review.score.physics) <= max(wanted, self._settings.tolerance or 0.0)
        is_weighted = before.weight <= rules.weight_step / 2 * action.weight
        return is_small and is_weighted and not review.has_pattern

    def _is_limited_by_noise(self, action: RoundAction, review: RoundReview) -> bool:
        """Whether the networks have become costly, and their last growth has changed nothing."""
        rules = self.rules
        physics, misfit = review.score
        is_cheap = self._cost(action.pieces[0].window, len(action.pieces)) < rules.costly_fit
        if is_cheap or review.has_pattern or action.staged_coefficients is None:
            return False
        allowed = min(
            rules.noisy_resolutions * review.resolution, rules.noisy_slack * rules.coarsest_residual
        )
        return (
            abs(misfit / action.stages[-1].misfit - 1) < rules.same_misfit
            and math.sqrt(physics) <= allowed
            and self._has_settled(action, action.staged_coefficients, review)
        )

    def _has_settled(self, action: RoundAction, before: Array, review: RoundReview) -> bool:
        """Whether the unknowns are still near ``before``, relative to their standard errors."""
        allowed = self.rules.settled * review.standard_errors
        allowed = np.maximum(allowed, self._settings.tolerance or 0.0)
        return bool((np.abs(action.coefficients - before) <= allowed).all())

    def _has_stalled(self, before: RoundAction, review: RoundReview) -> bool:
        rules = self.rules
        now = review.score
        is_far = now.misfit >= rules.far_misfit and not before.is_held
        is_last_round = len(before.scores) + 1 >= rules.most_rounds
        if np.abs(self._step(before, review)).max(initial=0) > rules.moving and not is_last_round:
            return False
        if before.is_held and self._is_lost(review):
            return len(before.scores) + 1 >= rules.lost_rounds
        if not before.scores or (before.weight > len(before.pieces) and not is_far):
            return False
        has_better_misfit = now.misfit < rules.misfit_gain * before.scores[-1].misfit
        if is_far and review.has_pattern:
            return not has_better_misfit
        has_better_physics = now.physics < rules.physics_gain * before.scores[-1].physics
        return is_last_round or not (has_better_physics or has_better_misfit)

    def _from_the_other_side(self, action: RoundAction, review: RoundReview) -> RoundAction | None:
        """An unknown that has run off to where it has no effect cannot come back by itself."""
        rules = self.rules
        assert self._problem.unknowns is not None
        guesses = action.guesses.copy()
        for unknown, rows in self._problem.unknowns.slices.items():
            moved = action.coefficients[rows.start]  # A logarithm, which is zero at the guess.
            error = review.standard_errors[rows.start]
            has_run_off = min(abs(moved), error) > rules.settled and error < rules.undetermined
            if has_run_off and not (unknown.is_unbounded or guesses[rows.start]):
                guesses[rows.start] = -math.copysign(math.log(rules.other_side), moved)
        if self._is_lost(review) or (guesses == action.guesses).all():
            return None
        action = replace(action, scores=(), stages=(), staged_coefficients=None)
        return self._untrained(replace(action, coefficients=guesses, guesses=guesses))

    def _effort_pays(self, action: RoundAction, review: RoundReview) -> bool:
        """Whether the last two kinds of network did markedly better than all before them."""
        rules = self.rules
        stages = (*action.stages, review.score)
        return len(stages) <= rules.most_stages and (
            self._is_lost(review)
            or has_gained([math.sqrt(stage.physics) for stage in stages], rules.least_gain)
            or has_gained([stage.misfit for stage in stages], 1 / rules.misfit_gain)
        )

    def _with_more_effort(
        self, action: RoundAction, review: RoundReview, traits: Sequence[Traits]
    ) -> RoundAction | None:
        """Shorter windows, another activation or larger networks, or None if none is left."""
        rules = self.rules
        is_lost = self._is_lost(review)
        stages = (*action.stages, review.score)
        action = replace(action, scores=(), stages=stages, staged_coefficients=action.coefficients)
        pieces = action.pieces
        winding = max(each.winding for each in traits)
        modes = 0 if is_lost else max(each.modes for each in traits)
        most_windows = min(
            MAX_FIT_WINDOWS, rules.most_fit_parameters / self._size(pieces[0].window)
        )
        may_halve = "windows" in self._automatic and 2 * len(pieces) <= most_windows
        may_switch = "activation" in self._automatic and "tanh" not in action.activations
        most = rules.most_fit_parameters / len(pieces)
        grown = [self._grown(piece.window, modes, most) for piece in pieces]

        if may_halve and (winding > rules.winding or (is_lost and len(stages) % rules.lost_stages)):
            pieces = self._halved(pieces)
        elif may_switch and not is_lost and min(each.thinness for each in traits) < rules.thin:
            pieces = tuple(Piece(self._switched(piece.window, "tanh", modes)) for piece in pieces)
            activations = (*action.activations, "tanh")
            return self._untrained(replace(action, pieces=pieces, activations=activations))
        elif all(grown):
            pairs = zip(pieces, grown, strict=True)
            pieces = tuple(replace(piece, window=window) for piece, window in pairs if window)
        elif may_halve and winding > rules.slight_winding:
            pieces = self._halved(pieces)
        else:
            return None
        if is_lost and review.score.misfit > rules.lost_misfit and not action.is_held:
            # What a lost fit has learned of the unknowns is worth nothing.
            return self._untrained(replace(action, pieces=pieces, coefficients=action.guesses))
        return replace(action, pieces=pieces, damping=max(action.damping, rules.least_damping))

    def _halved(self, pieces: Sequence[Piece]) -> tuple[Piece, ...]:
        """Both halves of a window start from its network."""
        seed = pieces[0].window.seed
        edges = [*(piece.window.span[0] for piece in pieces), self._problem.time[1]]
        halves = pairwise(
            np.interp(np.arange(2 * len(pieces) + 1) / 2, range(len(edges)), edges).tolist()
        )
        return tuple(
            replace(pieces[k // 2], window=replace(pieces[k // 2].window, span=span, seed=seed + k))
            for k, span in enumerate(halves)
        )

    def _untrained(self, action: RoundAction) -> RoundAction:
        """If every condition is given and one of them jumps, the equations lead from the start."""
        untrained = replace(
            action,
            pieces=tuple(Piece(piece.window) for piece in action.pieces),
            is_held=False,
            weight=self.rules.first_weight * len(action.pieces),
            damping=RoundAction.damping,
            integrals=None,
        )
        is_held = self._is_closed and (self._has_jumps or action.is_held)
        return self._held(untrained) if is_held else untrained

    def _first_spans(self) -> list[Span]:
        """A window begins at each jump in time. The solution changes fast there, so it is short."""
        first, last = self._problem.time
        if "windows" not in self._automatic:
            return list(pairwise(np.linspace(first, last, self._settings.windows + 1).tolist()))
        jumps = self._problem.features.sudden_times
        edges = {first, *jumps, last}
        for jump, following in pairwise([*jumps, last]):
            delays = (share * (last - first) for share in self.rules.after_jump)
            edges |= {jump + delay for delay in delays if 2 * delay < following - jump}
        return list(pairwise(sorted(edges)))
