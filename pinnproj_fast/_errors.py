"""The error for a caller's mistake, and the checks that every layer shares."""

import inspect
import math
import os
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from numbers import Integral, Real
from typing import TypeVar

Class = TypeVar("Class", bound=type)


def public(kind: Class) -> Class:
    """Makes pickles name the class as users import it, so that its module is free to move."""
    kind.__module__ = __name__.partition(".")[0]
    return kind


@public
class InputError(ValueError):
    """A mistake in what was asked for. The message gives the cause and the remedy."""


class Faults(list[str]):
    """Messages that are gathered, so that one run names all that is wrong."""

    @contextmanager
    def collected(self) -> Iterator[None]:
        """An ``InputError`` ends the block, and is kept."""
        try:
            yield
        except InputError as error:
            self.append(str(error))

    def raise_all(self) -> None:
        if self:
            raise InputError("\n".join(dict.fromkeys(self)))


class LostRank(RuntimeError):
    """Another rank of the job has died."""


class MissingLibrary(ModuleNotFoundError):
    """A feature needs a library that is not installed. The message names both."""


@contextmanager
def importing_for(feature: str) -> Iterator[None]:
    """For imports that only some features need, since the ops must run on torch and NumPy alone."""
    try:
        yield
    except ModuleNotFoundError as error:
        if isinstance(error, MissingLibrary) or not error.name:
            raise
        name = error.name.partition(".")[0]
        message = f"{feature} needs {name}, which is not installed. Run: pip install {name}"
        raise MissingLibrary(message, name=name) from error


def suggestion(given: object, choices: Collection[str]) -> str:
    close = get_close_matches(str(given).lower(), list(choices), n=1)
    return f" Did you mean {close[0]!r}?" if close else ""


def require_choice(what: str, given: object, choices: Collection[str]) -> None:
    if not isinstance(given, str) or given not in choices:
        raise InputError(
            f"Unknown {what} {given!r}.{suggestion(given, choices)} "
            f"Choose one of: {', '.join(choices)}."
        )


def require_count(what: str, given: object, least: int, most: int) -> int:
    if (
        isinstance(given, bool)
        or not isinstance(given, Integral)
        or not least <= int(given) <= most
    ):
        raise InputError(f"{what} is {given!r}. Give a whole number from {least:,} to {most:,}.")
    return int(given)


def require_amount(what: str, given: object, *, positive: bool = False) -> float:
    value = float(given) if isinstance(given, Real) and not isinstance(given, bool) else math.nan
    if not 0 <= value < math.inf or (positive and value == 0):
        least = "above zero" if positive else "of zero or more"
        raise InputError(f"{what} is {given!r}. Give a finite number {least}.")
    return value


def warn(message: str) -> None:
    """A ``RuntimeWarning`` that points at the caller's own code, however deep it arises."""
    frame, level, package = inspect.currentframe(), 1, os.path.dirname(__file__) + os.sep
    while frame is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)
