"""The commands and their flags."""

import json
import warnings
from pathlib import Path
from typing import Any

import click

from .. import __version__
from .._disk import prepare_output
from .._errors import InputError
from ..conservation import facts_of_problem
from ..files import facts_of
from ..grids import write_arrays
from ..problems import RECIPES, check_request, definition_of, generate, read_toml
from ..study import PRESET, QUICK_EVALUATIONS, TRIALS, Plan, reproduce
from ..training import LostRank
from ._display import print_facts, print_problem, study_progress, warnings_as_notes
from ._problem_file import is_problem_file
from ._problem_flags import PROBLEM_FLAGS, build_problem, file_flags, read_file, refinement_flag
from ._ranks import is_rank_zero, launched_group
from ._train import train_command


class _Group(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            with warnings_as_notes():
                return super().invoke(ctx)
        except InputError as error:
            click.echo(f"Error: {error}", err=True)
            ctx.exit(2)
        except LostRank as error:
            click.echo(
                f"Error: {error}\nWhat was saved in --out is sound: go on from there.", err=True
            )
            ctx.exit(1)
        except KeyboardInterrupt:
            click.echo("Interrupted.", err=True)
            ctx.exit(130)


@click.group(cls=_Group, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="pinnproj")
def main() -> None:
    """Neural PDE solutions that conserve their integrals exactly."""


main.add_command(train_command)


@main.command("generate", epilog=f"PROBLEM is one of: {', '.join(RECIPES)}.")
@click.argument("problem")
@click.option("--out", required=True, type=click.Path(path_type=Path), help="The .npz to write.")
@refinement_flag
@click.option("--overwrite", is_flag=True, help="Replace what is already at --out.")
def generate_command(problem: str, out: Path, refinement: int | None, overwrite: bool) -> None:
    """Solve a built-in problem by finite differences, and write t, x[, y] and u."""
    check_request(problem, refinement)
    if out.suffix.lower() != ".npz":
        raise InputError(f"--out is {out}, but the file will be NPZ. End its name in .npz.")
    prepare_output(out.parent, [out.name], overwrite)
    solution = generate(problem, refinement)
    write_arrays(out, solution.t, solution.coords, solution.u)
    click.echo(f"Wrote {out}: u has shape {solution.u.shape}, time first.")


@main.command("inspect")
@click.argument("file", type=click.Path(path_type=Path))
@file_flags
@click.option("--json", "as_json", is_flag=True, help="Print the facts as one JSON object.")
def inspect_command(file: Path, as_json: bool, **flags: Any) -> None:
    """Show a problem file's balance laws, or a solution file's axes and drifting integrals."""
    if is_problem_file(file):
        flags = dict.fromkeys(PROBLEM_FLAGS, ()) | {"count": None} | flags
        problem = build_problem(str(file), flags, read_toml(file).problem)
        facts, show = facts_of_problem(definition_of(problem)), print_problem
    else:
        facts, show = facts_of(read_file(file, flags)), print_facts
    if as_json:
        click.echo(json.dumps(facts))
    else:
        show(facts)
    for message in facts["warnings"] * as_json:
        warnings.warn(message, RuntimeWarning, stacklevel=1)


@main.command("reproduce", epilog=f"The problems: {', '.join(RECIPES)}.")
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
    names = None if problems is None else [name.strip() for name in problems.split(",")]
    plan = Plan(names, **narrowing)
    try:
        with launched_group() as group, study_progress() as show:
            records = reproduce(plan, out, show, group)
    except KeyboardInterrupt:
        click.echo(f"The finished runs are in {out}. Repeat the command to go on.", err=True)
        raise
    diverged = sum(record["row"]["diverged"] for record in records)
    if is_rank_zero():
        click.echo(f"{len(records)} runs, {diverged} diverged. The report is {out / 'report.md'}")
