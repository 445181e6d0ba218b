"""Telling the caller how far a run has come."""

import inspect
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from ._course import Course
from ._loop import Progress

_KEYWORDS = ("reached", "seconds_left")
_RECENT_WINDOWS = 8


def progress_in(
    course: Course, end: float, progress: Callable[..., object] | None
) -> Progress | None:
    """For the course's next attempt. A function gets each keyword for which it has a parameter."""
    if progress is None or course.window is None:
        return None
    names = _keywords_of(progress)
    reached, recent, expected = course.window.span[0], course.finished[-_RECENT_WINDOWS:], None
    if recent:
        pace = sum(fit.seconds for fit in recent) / (reached - recent[0].window.span[0])
        expected = course.spent[1] + pace * (end - reached)

    def report(loss: float, evaluations: int, seconds: float) -> None:
        known = {"reached": reached, "seconds_left": expected and max(0.0, expected - seconds)}
        progress(loss, evaluations, seconds, **{name: known[name] for name in names})

    return report


def progress_of_fit(start: float, progress: Callable[..., object] | None) -> Progress:
    """A fit trains all its windows together, so none is done before the end."""
    if progress is None:
        return lambda *_: None
    known = {"reached": start, "seconds_left": None}
    return partial(progress, **{name: known[name] for name in _keywords_of(progress)})


def _keywords_of(progress: Callable[..., object]) -> set[str]:
    with suppress(TypeError, ValueError):  # Some built-in functions have no signature.
        return inspect.signature(progress).parameters.keys() & _KEYWORDS
    return set()
