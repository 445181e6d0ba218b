"""What the text of the flags that describe a problem or a file means."""

import re
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .._errors import InputError
from ..equations import AXIS_NAMES, NAME, Vocabulary, field_names, require_time_and_space
from ..files import load_observations, load_solution, repeated_frames
from ..grids import Solution
from ..problems import (
    RECIPES,
    Problem,
    problem_of_file,
    read_constants,
    read_unknowns,
    split_outside_brackets,
)
from ..problems import problem as built_in_problem

_FIELD = re.compile(rf"\s*({NAME.pattern})\s*=(?!=)(.*)", re.DOTALL)


_OF_TEXT = ("decimal", "dates", "clock", "timezone", "missing", "sheet")
_OF_FILE = ("field", "t_key", "x_key", "y_key", "z_key", "axes", "sample", "grid", *_OF_TEXT)
_OF_FORMULAS = ("initial", "final", "domain", "time", "cells")
_OF_EQUATION = ("pde", "data", "boundary", "initial_velocity", "constant", "weight")
_OF_FIT = ("observations", "unknown", "noise", "sensor", "count")
PROBLEM_FLAGS = (*_OF_FILE, *_OF_FORMULAS, *_OF_EQUATION, *_OF_FIT, "refinement")


def read_file(path: Path, flags: dict[str, Any], names: Sequence[str] = ("u",)) -> Solution:
    """Bare keys of --field go to the equation's fields in turn."""
    keys = _items(flags["field"])
    pairs = [key.partition("=") for key in keys]
    defaults = names if len(names) == len(keys) and {*keys} != {*names} else keys
    field = {
        (name if key else default): key or name
        for (name, _, key), default in zip(pairs, defaults, strict=True)
    }
    return load_solution(
        path,
        field=field,
        grid=_grid(flags),
        **{axis: flags[f"{axis}_key"] for axis in "txyz"},
        **{name: flags[name] for name in ("axes", "sample")},
        **_spelling(flags),
    )


def build_problem(
    name: str | None, flags: dict[str, Any], of_file: dict[str, Any] | None
) -> Problem:
    """From a built-in's name, from flags, or from a problem file's keys, which flags override."""
    if name is not None and of_file is not None:
        given = _overridden(of_file, _arguments(flags))
        refused = () if "observations" in given else (*_OF_FILE, "count")
        _refuse(flags, ("data", "refinement", *refused), f"the problem file {name}")
        return problem_of_file(_with_table(given, flags), name)
    if name is not None:
        _refuse(
            flags,
            (*_OF_EQUATION, *_OF_FORMULAS, *_OF_FILE, *_OF_FIT),
            f"the built-in problem {name}",
        )
        return built_in_problem(name, refinement=flags["refinement"])
    if not flags["pde"]:
        raise InputError(
            f"Give an equation with --pde, a problem file that ends in .toml, or one of: "
            f"{', '.join(RECIPES)}."
        )
    _refuse(flags, ["refinement"], "--pde")
    if flags["data"] is not None:
        _refuse(flags, _OF_FORMULAS, "--data, which gives the grid and the initial frame")
        given = _arguments(flags)
        unknowns = read_unknowns(given.get("unknowns"), AXIS_NAMES).present()
        names = Vocabulary(AXIS_NAMES, (), read_constants(given.get("constants"), unknowns))
        solution = read_file(flags["data"], flags, field_names(given["pde"], names))
        for note in (*solution.notes[1:], *repeated_frames(solution)):
            warnings.warn(note, RuntimeWarning, stacklevel=1)
        if flags["count"] is not None or "observations" in given:
            source = given.get("observations", solution)
            options = {"count": flags["count"], **_spelling(flags)}
            given["observations"] = load_observations(source, **options)
        return Problem.from_solution(solution, **given)
    if flags["observations"] is not None:
        given = _with_table(_arguments(flags), flags)
        if not (flags["domain"] or given["observations"].solution):
            raise InputError("The observations do not say where the domain ends. Give --domain.")
        return Problem(**given)
    _refuse(flags, (*_OF_FILE, *_OF_FIT), "an equation without --data or --observations")
    given = _arguments(flags)
    require_time_and_space(given["pde"], [*given.get("domain", ())])
    needed = "final" if flags["final"] else "initial", "domain", "time", "boundary"
    if missing := [f"--{name}" for name in needed if not flags[name]]:
        raise InputError(f"Without --data, the equation needs {', '.join(missing)}. See --help.")
    return Problem(**given)


def by_field(texts: Sequence[str], flag: str) -> Any:
    """None, one text for all fields, or a text for each NAME=TEXT."""
    items = [part for text in texts for part in split_outside_brackets(text, ";,") or [text]]
    named = {found[1]: found[2].strip() for item in items if (found := _FIELD.fullmatch(item))}
    if len(named) == len(items):
        return named or None
    if len(items) > 1:
        raise InputError(f"--{flag} is given more than once. Name each field once, as in h=…")
    return items[0]


def _arguments(flags: dict[str, Any]) -> dict[str, Any]:
    """Those of ``Problem`` that the flags give."""
    domain = _by_name(flags["domain"], "--domain", "y=0:1", default="x")
    found = {
        "pde": "; ".join(flags["pde"]),
        "domain": {axis: _range(ends, "--domain") for axis, ends in domain.items()},
        "time": flags["time"] and _range(flags["time"], "--time"),
        "initial": by_field(flags["initial"], "initial"),
        "final": by_field(flags["final"], "final"),
        "initial_velocity": by_field(flags["initial_velocity"], "initial-velocity"),
        "boundary": list(flags["boundary"]),
        "constants": _by_name(flags["constant"], "--constant", "D=1e-9"),
        "weight": flags["weight"],
        "cells": flags["cells"],
        "observations": flags["observations"],
        "unknowns": _by_name(flags["unknown"], "--unknown", "nu=0.01"),
        "noise": by_field(flags["noise"], "noise"),
        "sensors": _by_name(flags["sensor"], "--sensor", "T1=0.1"),
    }
    return {name: value for name, value in found.items() if value or value == 0}


def _with_table(arguments: dict[str, Any], flags: dict[str, Any]) -> dict[str, Any]:
    """The flags about a file say how to read the observations."""
    if "observations" not in arguments:
        return arguments
    columns = {axis: key for axis in "txyz" if (key := flags[f"{axis}_key"])}
    columns |= _by_name(flags["field"], "--field", "T=Temperature", default="u")
    layout = {name: flags[name] for name in ("axes", "sample") if flags[name] is not None}
    layout |= {"grid": _grid(flags)} if flags["grid"] else {}
    options = {"count": flags["count"], **_spelling(flags)}
    table = load_observations(arguments["observations"], columns=columns, **options, **layout)
    return arguments | {"observations": table}


def _spelling(flags: dict[str, Any]) -> dict[str, Any]:
    return {name: flags[name] for name in _OF_TEXT} | {"missing": _items(flags["missing"]) or None}


def _grid(flags: dict[str, Any]) -> str | list[str]:
    kinds = _items([flags["grid"] or "auto"])
    return kinds if len(kinds) > 1 else "".join(kinds)


def _overridden(arguments: dict[str, Any], changes: dict[str, Any]) -> dict[str, Any]:
    """A flag replaces a key, or one entry of a table."""
    for name, value in changes.items():
        is_table = isinstance(value, dict) and isinstance(arguments.get(name), dict)
        arguments = arguments | {name: arguments[name] | value if is_table else value}
    return arguments


def _items(texts: Sequence[str]) -> list[str]:
    return [item for text in texts for item in split_outside_brackets(text, ",")]


def _by_name(texts: Sequence[str], flag: str, example: str, default: str = "") -> dict[str, str]:
    found = {}
    for item in _items(texts):
        name, _, value = item.rpartition("=")
        if not (name := name.strip() or default):
            raise InputError(f"{flag} has {item!r}. Give a name and a value, as in {example}.")
        if name in found:
            raise InputError(f"{flag} gives {name} twice. Name each once, as in {example}.")
        found[name] = value
    return found


def _range(text: str, flag: str) -> list[str]:
    if len(ends := text.split(":")) != 2:
        raise InputError(f"{flag} has the range {text!r}. Give two numbers, as in 0:2*pi.")
    return ends


def _refuse(flags: dict[str, Any], names: Sequence[str], reason: str) -> None:
    for name in (name for name in names if flags[name] not in (None, ())):
        raise InputError(f"--{name.replace('_', '-')} does not go with {reason}. Drop one of them.")
