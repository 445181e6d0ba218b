"""The flags, as declarations alone."""

from collections.abc import Callable
from pathlib import Path

import click

from ..settings import DEFAULT_PRESET, ENGINES, FILE_NAMES, METHODS, PRESETS, SETTINGS, SPELLINGS

Decorator = Callable[[Callable[..., None]], Callable[..., None]]

TRAIN_SECTIONS = {
    "Common flags": (
        "pde initial domain time boundary data constant out overwrite tolerance max-seconds help"
    ),
    "More about the problem": "initial-velocity final weight cells refinement",
    "Fitting to measurements": "observations unknown sensor noise count",
    "Reading a file": (
        "field t-key x-key y-key z-key axes sample grid decimal dates clock timezone missing sheet"
    ),
    "Conservation": "method conserve linear quadratic",
    "The run": "preset seed device engine resume checkpoint-seconds strict json",
    "Settings, each in place of the preset's": "",
}


def setting_flags(command: Callable[..., None]) -> Callable[..., None]:
    for setting in reversed(SETTINGS):
        rule = setting.metadata
        kind = click.Choice(rule["choices"]) if rule.get("choices") else rule["type"]
        flag = "--" + setting.name.replace("_", "-")
        command = click.option(flag, type=kind, help=rule["help"])(command)
    return command


def _all_of(*options: Decorator) -> Decorator:
    def decorate(command: Callable[..., None]) -> Callable[..., None]:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


refinement_flag = click.option(
    "--refinement", type=int, help="The reference solver takes twice this many intervals a cell."
)
decimal_flag = click.option(
    "--decimal", type=click.Choice(SPELLINGS["decimal"]), help="A text file's decimal mark."
)
file_flags = _all_of(
    click.option("--field", multiple=True, metavar="[NAME=]KEY", help="The values to read."),
    *(click.option(f"--{a}-key", metavar="KEY", help=f"The key or file of {a}.") for a in "txyz"),
    click.option("--axes", metavar="x,t", help="The order of the values' dimensions."),
    click.option("--sample", type=int, help="Which of several solutions, counted from 0."),
    click.option("--grid", help="cells, nodes or periodic, for all axes or each. [default: auto]"),
    decimal_flag,
    click.option("--dates", type=click.Choice(SPELLINGS["dates"]), help="The order in 01/02/24."),
    click.option("--clock", type=click.Choice(SPELLINGS["clock"]), help="What 05:10 means."),
    click.option("--timezone", metavar="ZONE", help="The zone of dates that have no offset."),
    click.option(
        "--missing",
        multiple=True,
        metavar="CODE",
        help="A word or number that stands for a missing reading. none: guess no other numbers.",
    ),
    click.option("--sheet", metavar="NAME", help="The sheet of a workbook."),
)
problem_flags = _all_of(
    click.option("--pde", multiple=True, metavar="EQ", help="An equation. Repeat it for a system."),
    click.option("--data", type=click.Path(path_type=Path), help="A file with its solution."),
    click.option("--initial", multiple=True, metavar="[NAME=]EXPR", help="u at the first time."),
    click.option(
        "--initial-velocity", multiple=True, metavar="[NAME=]EXPR", help="u_t at the first time."
    ),
    click.option(
        "--final", multiple=True, metavar="[NAME=]EXPR", help="u at the last time, to run backward."
    ),
    click.option("--domain", multiple=True, metavar="x=A:B", help="The ends of an axis."),
    click.option("--time", metavar="A:B", help="The first and last time."),
    click.option(
        "--boundary",
        multiple=True,
        metavar="[SIDE:]KIND",
        help="periodic, dirichlet[=EXPR], neumann[=EXPR], data, free, or an equation such as "
        "u(0,t)=1. SIDE is x, x-, x+, x=0, left and so on, or a field. [default with --data: data]",
    ),
    click.option("--constant", multiple=True, metavar="NAME=VALUE", help="A number by name."),
    click.option("--weight", metavar="EXPR", help="The volume element, such as r^2."),
    click.option("--cells", type=int, help="Cells on each axis for the integrals, without --data."),
    click.option(
        "--observations",
        type=click.Path(path_type=Path),
        help="Measurements to fit: a CSV file, a workbook, or a solution file to take a sample of.",
    ),
    click.option(
        "--unknown",
        multiple=True,
        metavar="NAME=GUESS",
        help="A constant to fit, or a function such as k(x). Add :LOW:HIGH for a range.",
    ),
    click.option(
        "--noise",
        multiple=True,
        metavar="[NAME=]SIZE",
        help="The observations' standard deviation, or one such as 1%. [default: estimated]",
    ),
    click.option(
        "--sensor",
        multiple=True,
        metavar="COLUMN=X",
        help="The place of a column's sensor: X, X:Y, or FIELD@X in a system.",
    ),
    click.option("--count", type=int, help="Fit so many of the rows or points, taken at random."),
    file_flags,
    refinement_flag,
)
run_flags = _all_of(
    click.option(
        "--method",
        type=click.Choice(METHODS),
        default="proj",
        show_default=True,
        help="Project, penalise, or do neither.",
    ),
    click.option(
        "--conserve",
        multiple=True,
        metavar="[NAME=]WHICH",
        help="linear, quadratic, both or none. [default: both with data, else each that has a law]",
    ),
    click.option("--linear", multiple=True, metavar="[NAME=]EXPR", help="The integral of u, in t."),
    click.option("--quadratic", multiple=True, metavar="[NAME=]EXPR", help="That of |u|^2."),
    click.option(
        "--preset",
        type=click.Choice([*PRESETS]),
        help=f"The starting settings. [default: {DEFAULT_PRESET}, or the checkpoint's]",
    ),
    click.option(
        "--engine",
        type=click.Choice(ENGINES),
        default="auto",
        show_default=True,
        help="What computes the loss.",
    ),
    click.option(
        "--seed", type=int, default=0, show_default=True, help="Of the weights and the points."
    ),
    click.option(
        "--out", type=click.Path(path_type=Path), help=f"Folder for {', '.join(FILE_NAMES)}."
    ),
    click.option("--overwrite", is_flag=True, help="Replace what is already at --out."),
    click.option("--resume", is_flag=True, help="Go on from the checkpoint in --out."),
    click.option(
        "--checkpoint-seconds",
        type=float,
        default=10.0,
        show_default=True,
        help="Between checkpoints.",
    ),
    click.option("--strict", is_flag=True, help="Exit with status 3 for an unfinished run too."),
    click.option("--json", "as_json", is_flag=True, help="Print the metrics as one JSON object."),
)
