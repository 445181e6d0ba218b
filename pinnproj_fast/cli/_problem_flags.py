"""The flags that describe a problem or a file, and what their text means."""

import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

from .._errors import InputError
from ..equations import field_names, parse
from ..files import load_solution, repeated_frames
from ..problems import RECIPES, Problem, Solution
from ..problems import problem as built_in_problem

Decorator = Callable[[Callable[..., None]], Callable[..., None]]

_FIELD = re.compile(r"\s*([A-Za-z][A-Za-z0-9]*)\s*=(.*)", re.DOTALL)
_SIDE = re.compile(r"\s*([xyz][+-]?|left|right|bottom|top|all)\s*[:=](.*)", re.DOTALL)


def _all_of(*options: Decorator) -> Decorator:
    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


refinement_flag = click.option(
    "--refinement", type=int, help="The reference solver takes twice this many intervals a cell."
)
file_flags = _all_of(
    click.option("--field", multiple=True, metavar="[NAME=]KEY", help="The values to read."),
    *(click.option(f"--{a}-key", metavar="KEY", help=f"The key or file of {a}.") for a in "txyz"),
    click.option("--axes", metavar="x,t", help="The order of the values' dimensions."),
    click.option("--sample", type=int, help="Which of several solutions. [default: 0]"),
    click.option("--grid", help="cells, nodes or periodic, for all axes or each. [default: auto]"),
    click.option("--decimal", type=click.Choice([".", ","]), help="A text file's decimal mark."),
)
problem_flags = _all_of(
    click.option("--pde", multiple=True, metavar="EQ", help="An equation. Repeat it for a system."),
    click.option("--data", type=click.Path(path_type=Path), help="A file with its solution."),
    click.option("--initial", multiple=True, metavar="[NAME=]EXPR", help="u at the first time."),
    click.option("--initial-velocity", multiple=True, metavar="[NAME=]EXPR", help="u_t then."),
    click.option("--domain", multiple=True, metavar="x=A:B", help="The ends of an axis."),
    click.option("--time", metavar="A:B", help="The first and last time."),
    click.option(
        "--boundary",
        multiple=True,
        metavar="[SIDE:]KIND",
        help="periodic, dirichlet[=EXPR], neumann[=EXPR], data, free or an equation. SIDE is x, "
        "x-, x+ and so on. [default with --data: data]",
    ),
    click.option("--cells", type=int, help="Cells on each axis for the integrals, without --data."),
    file_flags,
    refinement_flag,
)
_OF_FILE = ("field", "t_key", "x_key", "y_key", "z_key", "axes", "sample", "grid", "decimal")
_OF_FORMULAS = ("initial", "domain", "time", "cells")
_OF_EQUATION = ("pde", "data", "boundary", "initial_velocity")
PROBLEM_FLAGS = (*_OF_FILE, *_OF_FORMULAS, *_OF_EQUATION, "refinement")


def read_file(path: Path, flags: dict[str, Any], names: Sequence[str] = ("u",)) -> Solution:
    """Bare keys of --field go to the equation's fields in turn."""
    keys = _items(flags["field"])
    pairs = [key.partition("=") for key in keys]
    defaults = names if len(names) == len(keys) and {*keys} != {*names} else keys
    field = {
        (name if key else default): key or name
        for (name, _, key), default in zip(pairs, defaults, strict=True)
    }
    grid = _items([flags["grid"] or "auto"])
    return load_solution(
        path,
        field=field,
        grid=grid if len(grid) > 1 else "".join(grid),
        **{axis: flags[f"{axis}_key"] for axis in "txyz"},
        **{name: flags[name] for name in ("axes", "sample", "decimal")},
    )


def build_problem(name: str | None, flags: dict[str, Any]) -> Problem:
    if name is not None:
        _refuse(flags, (*_OF_EQUATION, *_OF_FORMULAS, *_OF_FILE), f"the built-in problem {name}")
        return built_in_problem(name, refinement=flags["refinement"])
    if not flags["pde"]:
        raise InputError(f"Give an equation with --pde, or one of: {', '.join(RECIPES)}.")
    _refuse(flags, ["refinement"], "--pde")
    pde, velocity = "; ".join(flags["pde"]), by_field(flags["initial_velocity"], "initial-velocity")
    if flags["data"] is not None:
        _refuse(flags, _OF_FORMULAS, "--data, which gives the grid and the initial frame")
        solution = read_file(flags["data"], flags, field_names(pde))
        for note in (*solution.notes[1:], *repeated_frames(solution)):
            warnings.warn(note, RuntimeWarning, stacklevel=1)
        boundary = _boundary(flags["boundary"] or ["data"])
        return Problem.from_solution(solution, pde, boundary, initial_velocity=velocity)
    _refuse(flags, _OF_FILE, "an equation without --data")
    if missing := [f"--{f}" for f in ("initial", "domain", "time", "boundary") if not flags[f]]:
        raise InputError(f"Without --data, the equation needs {', '.join(missing)}. See --help.")
    domain = {}
    for item in _items(flags["domain"]):
        axis, _, ends = item.rpartition("=")
        if (axis := axis.strip() or "x") in domain:
            raise InputError(f"--domain gives {axis} twice. Name each axis once, as in y=0:1.")
        domain[axis] = _range(ends, "--domain")
    return Problem(
        pde,
        domain,
        _range(flags["time"], "--time"),
        by_field(flags["initial"], "initial"),
        _boundary(flags["boundary"]),
        initial_velocity=velocity,
        cells=flags["cells"],
    )


def by_field(texts: Sequence[str], flag: str) -> Any:
    """None, one text for all fields, or a text for each NAME=TEXT."""
    items = [part for text in texts for part in re.split("[;,](?=\\s*\\w+\\s*=)", text)]
    named = {found[1]: found[2].strip() for item in items if (found := _FIELD.fullmatch(item))}
    if len(named) == len(items):
        return named or None
    if len(items) > 1:
        raise InputError(f"--{flag} is given more than once. Name each field once, as in h=…")
    return items[0]


def _items(texts: Sequence[str]) -> list[str]:
    return [item.strip() for text in texts for item in text.split(",") if item.strip()]


def _boundary(texts: Sequence[str]) -> str | dict[str, str]:
    sides: dict[str, list[str]] = {}
    for item in _items(texts):
        side, choice = found.groups() if (found := _SIDE.fullmatch(item)) else ("all", item)
        sides.setdefault(side, []).append(choice)
    joined = {side: "; ".join(choices) for side, choices in sides.items()}
    return joined["all"] if [*joined] == ["all"] else joined


def _range(text: str, flag: str) -> list[float]:
    ends = [parse(end, f"end of {flag}", ()) for end in text.split(":")]
    if len(ends) != 2 or not all(isinstance(end, float) for end in ends):
        raise InputError(f"{flag} has the range {text!r}. Give two numbers, as in 0:2*pi.")
    return ends  # type: ignore[return-value]


def _refuse(flags: dict[str, Any], names: Sequence[str], reason: str) -> None:
    for name in (name for name in names if flags[name] not in (None, ())):
        raise InputError(f"--{name.replace('_', '-')} does not go with {reason}. Drop one of them.")
