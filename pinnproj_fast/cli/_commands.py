"""The commands and their flags."""

import json
import sys
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import Any

import click

from .. import __version__
from .._errors import InputError
from .._files import prepare_output
from ..problems import _builtin
from ..problems._solution import write_arrays
from ..study._plan import PRESET, QUICK_EVALUATIONS, TRIALS, Plan
from ..training._result import FILE_NAMES
from ..training._settings import ENGINES, INTEGRALS, METHODS, PRESETS, Settings
from ..training._train import train
from ._display import live_progress, print_summary, study_progress, warnings_as_notes

_PROBLEMS = f"PROBLEM is one of: {', '.join(_builtin.RECIPES)}."
_EXIT_STATUS = {"interrupted": 130, "not_finite": 1}


class _Group(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            with warnings_as_notes():
                return super().invoke(ctx)
        except InputError as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(2)
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(_EXIT_STATUS["interrupted"])


@click.group(cls=_Group, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="pinnproj")
def main() -> None:
    """Neural PDE solutions that conserve their integrals exactly."""


_refinement = click.option(
    "--refinement", type=int, help="The reference solver takes twice this many intervals a cell."
)
_overwrite = click.option("--overwrite", is_flag=True, help="Replace what is already at --out.")


def _setting_flags(command: Callable[..., None]) -> Callable[..., None]:
    for setting in reversed(fields(Settings)):
        rule = setting.metadata
        kind = click.Choice(rule["choices"]) if rule.get("choices") else rule["type"]
        flag = "--" + setting.name.replace("_", "-")
        command = click.option(flag, type=kind, help=rule["help"])(command)
    return command


@main.command("generate", epilog=_PROBLEMS)
@click.argument("problem")
@click.option("--out", required=True, type=click.Path(path_type=Path), help="The .npz to write.")
@_refinement
@_overwrite
def generate_command(problem: str, out: Path, refinement: int | None, overwrite: bool) -> None:
    """Solve a built-in problem by finite differences, and write t, x[, y] and u."""
    _builtin.check_request(problem, refinement)
    if out.suffix.lower() != ".npz":
        raise InputError(f"--out is {out}, but the file will be NPZ. End its name in .npz.")
    prepare_output(out.parent, [out.name], overwrite)
    solution = _builtin.generate(problem, refinement)
    write_arrays(out, solution.t, solution.coords, solution.u)
    click.echo(f"Wrote {out}: u has shape {solution.u.shape}, time first.")


@main.command("train", epilog=_PROBLEMS)
@click.argument("problem")
@click.option("--method", type=click.Choice(METHODS), default="proj", show_default=True)
@click.option(
    "--conserve", type=click.Choice(list(INTEGRALS)), help="Integrals of u and u^2. [default: both]"
)
@click.option("--preset", type=click.Choice(list(PRESETS)), default="paper", show_default=True)
@click.option("--engine", type=click.Choice(ENGINES), default="auto", show_default=True)
@click.option("--seed", type=int, default=0, show_default=True)
@click.option("--out", type=click.Path(path_type=Path), help=f"Folder for {', '.join(FILE_NAMES)}.")
@_overwrite
@click.option("--json", "as_json", is_flag=True, help="Print the metrics as one JSON object.")
@_refinement
@_setting_flags
def train_command(
    problem: str,
    out: Path | None,
    overwrite: bool,
    as_json: bool,
    refinement: int | None,
    **options: Any,
) -> None:
    """Train a network on a built-in problem. Ctrl-C keeps the best model so far.

    The flags from --hidden-layers on change one setting of the preset each.
    """
    _builtin.check_request(problem, refinement)
    if out is not None:
        prepare_output(out, FILE_NAMES, overwrite)
    with live_progress(problem) as progress:
        result = train(
            _builtin.problem(problem, refinement=refinement), progress=progress, **options
        )
    if out is None and result.stop_reason == "interrupted":
        out = _unused_folder(f"{problem}-interrupted")
    try:
        if out is not None:
            result.save(out, overwrite=overwrite)
    except BaseException:
        out = None
        raise
    finally:  # The figures are worth having even if the disk is full.
        print_summary(result.metrics, out, stderr=as_json)
        if as_json:
            click.echo(json.dumps(result.metrics))
    sys.exit(_EXIT_STATUS.get(result.stop_reason, 0))


@main.command("reproduce", epilog=f"The problems: {', '.join(_builtin.RECIPES)}.")
@click.option("--out", required=True, type=click.Path(path_type=Path), help="The study's folder.")
@click.option("--problems", metavar="A,B", help="Only these problems.")
@click.option("--trials", type=int, help=f"Seeds for each run. [default: {TRIALS}]")
@click.option("--max-evaluations", type=int, help="Stop each run after this many.")
@click.option(
    "--quick",
    is_flag=True,
    help=f"One trial of at most {QUICK_EVALUATIONS:,} evaluations: five minutes on two cores.",
)
@click.option("--preset", type=click.Choice([PRESET]), expose_value=False, help="The only one.")
def reproduce_command(out: Path, problems: str | None, **narrowing: Any) -> None:
    """Make the paper's tables and figures. The same command goes on where it stopped."""
    from ..study._reproduce import reproduce

    names = None if problems is None else [name.strip() for name in problems.split(",")]
    plan = Plan(names, **narrowing)
    try:
        with study_progress() as show:
            records = reproduce(plan, out, show)
    except KeyboardInterrupt:
        click.echo(f"The finished runs are in {out}. Repeat the command to go on.", err=True)
        raise
    diverged = sum(record["row"]["diverged"] for record in records)
    click.echo(f"{len(records)} runs, {diverged} diverged. The report is {out / 'report.md'}")


def _unused_folder(name: str) -> Path:
    folder, number = Path(name), 1
    while folder.exists():
        number += 1
        folder = Path(f"{name}-{number}")
    return folder
