"""What to attempt next, as a pure function of the attempts so far.

The policy reads no clock and evaluates no network. ``Rules`` holds its numbers.
"""

from ._fitting import MAX_FIT_WINDOWS, FitPolicy
from ._history import (
    Action,
    Attempt,
    Check,
    Cost,
    End,
    Inquiry,
    Piece,
    RoundAction,
    RoundAttempt,
    RoundReview,
    Score,
    Traits,
    WindowAction,
    WindowAttempt,
    chain_to,
    total_error,
)
from ._policy import LIMIT_NAMES, Forecast, Policy, limit_reached
from ._rules import Rules
from ._solving import SolvePolicy

__all__ = [
    "LIMIT_NAMES",
    "MAX_FIT_WINDOWS",
    "Action",
    "Attempt",
    "Check",
    "Cost",
    "End",
    "FitPolicy",
    "Forecast",
    "Inquiry",
    "Piece",
    "Policy",
    "RoundAction",
    "RoundAttempt",
    "RoundReview",
    "Rules",
    "Score",
    "SolvePolicy",
    "Traits",
    "WindowAction",
    "WindowAttempt",
    "chain_to",
    "limit_reached",
    "total_error",
]
