"""For a fit that starts more than once: where to start next, and which start has ended best."""

import math
from collections.abc import Sequence

import numpy as np

from ...grids import Array
from ...problems import Definition
from ._history import End, RoundAttempt
from ._rules import Rules

History = Sequence[RoundAttempt]


class Starts:
    """``ends`` are those of the starts so far.

    Attributes:
        are_few: the observations are so few that a false minimum may pass for noise.
    """

    def __init__(self, problem: Definition, rules: Rules) -> None:
        assert problem.observations is not None
        assert problem.unknowns is not None
        self._rules = rules
        self._unknowns = problem.unknowns
        self._count = problem.observations.count
        self.are_few = self._count <= rules.few_observations

    def best(self, history: History, ends: Sequence[End]) -> End:
        return min(ends, key=lambda end: self._rank(history[end.attempt]))

    def next_guesses(self, history: History, ends: Sequence[End]) -> Array | None:
        """None once two starts agree on the best estimates, or enough have been tried.

        The second start lies beyond those estimates, as seen from the user's guesses. The third
        lies short of them.
        """
        rules = self._rules
        best = history[self.best(history, ends).attempt]
        others = (history[end.attempt] for end in ends if history[end.attempt] is not best)
        if len(ends) == rules.most_starts or any(self._agree(x, best) for x in others):
            return None
        factor = rules.beyond if len(ends) % 2 else 1 / rules.beyond
        farthest = math.log(rules.other_side * rules.beyond)  # An estimate may have run off.
        guesses = np.zeros_like(best.coefficients)
        for unknown, rows in self._unknowns.slices.items():
            level = best.coefficients[rows.start]  # A logarithm, unless the unknown is unbounded.
            moved = np.clip(level + np.sign(level) * math.log(factor), -farthest, farthest)
            guesses[rows.start] = level * factor if unknown.is_unbounded else moved
        return guesses

    def rival(self, history: History, best: int) -> Array | None:
        """The coefficients of another start that fits about as well as the best, and disagrees."""
        if not (ends := history[-1].action.ends):
            return None
        is_bent, chi_square = self._rank(history[best])
        limit = is_bent, chi_square + self._rules.rival_chi_square
        last = [history[-1]] * (history[-1].true_error is not None)  # Unless it was cut short.
        alike = (x for x in (*(history[k] for _, k in ends), *last) if self._rank(x) < limit)
        return next((x.coefficients for x in alike if not self._agree(x, history[best])), None)

    def is_bent(self, attempt: RoundAttempt) -> bool:
        """Whether the networks are further from the equations' solution than from the data."""
        if attempt.review is None:
            return True
        allowed = max(self._rules.unsolved_error, attempt.review.score.misfit)
        return (attempt.true_error or attempt.review.error or 0.0) > allowed

    def _rank(self, attempt: RoundAttempt) -> tuple[bool, float]:
        """The second entry differs as χ² does, if the noise is estimated from the misfit."""
        misfit = attempt.review.score.misfit if attempt.review else math.inf
        return self.is_bent(attempt), 2 * self._count * math.log(misfit or 1e-300)

    def _agree(self, one: RoundAttempt, other: RoundAttempt) -> bool:
        if one.review is None or other.review is None:
            return False
        errors = np.minimum(one.review.standard_errors, other.review.standard_errors)
        gaps = np.abs(one.coefficients - other.coefficients)
        return bool((gaps <= self._rules.agreement * errors).all())
