"""The commands. Each imports its work only when it runs, so that help loads no torch."""

import signal
import sys
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import click

from .. import __version__
from .._errors import InputError, LostRank, MissingLibrary, importing_for
from ..settings import BUILT_IN_PROBLEMS, METHODS, QUICK_EVALUATIONS, TRIALS, USUAL_TIMES
from ._flags import (
    TRAIN_SECTIONS,
    decimal_flag,
    file_flags,
    problem_flags,
    refinement_flag,
    run_flags,
    setting_flags,
)
from ._printable import printable
from ._sections import SectionedCommand

_BUILT_IN = ", ".join(BUILT_IN_PROBLEMS)


@contextmanager
def _warnings_as_notes() -> Iterator[None]:
    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        from ._display import print_note

        print_note(str(message))

    with warnings.catch_warnings():
        warnings.showwarning = show
        yield


@contextmanager
def _unwinding_on_sigterm() -> Iterator[None]:
    """The default would end the process at once, and leave a partly written file behind."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)


class _Group(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            with _unwinding_on_sigterm(), _warnings_as_notes(), importing_for("This command"):
                return super().invoke(ctx)
        except (InputError, MissingLibrary) as error:
            click.echo(printable(f"Error: {error}"), err=True)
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


@main.command(
    "train",
    cls=SectionedCommand,
    sections=TRAIN_SECTIONS,
    epilog=f"PROBLEM is a problem file that ends in .toml, or one of: {_BUILT_IN}.",
)
@click.argument("problem", required=False)
@problem_flags
@run_flags
@setting_flags
def train_command(**flags: Any) -> None:
    """Train on a PROBLEM, or on your own --pde. For example:

    \b
      pinnproj train --pde "u_t = 0.1*u_xx" --initial "sin(pi*x)" \\
          --domain x=0:1 --time 0:1 --boundary dirichlet --out run

    An equation needs --data; or --initial, --domain, --time and --boundary; or, to fit each
    --unknown, --observations and --domain. Ctrl-C keeps the best model so far.
    """
    from ._train import run_train

    run_train(**flags)


@main.command("predict")
@click.argument("run", type=click.Path(path_type=Path))
@click.option(
    "--out", required=True, type=click.Path(path_type=Path), help="The .nc, .csv or .npz."
)
@click.option(
    "--times",
    metavar="A,B|A:B:COUNT",
    help=f"A list, or evenly spaced. [default: {USUAL_TIMES} over the run]",
)
@click.option("--cells", metavar="N[,N…]", help="For all axes or each. [default: as in the run]")
@click.option(
    "--points",
    type=click.Path(path_type=Path),
    help="A CSV file with a column for each axis. Without t, each is taken at all --times.",
)
@decimal_flag
@click.option("--error", is_flag=True, help="Add each field's estimated error, as u_error.")
@click.option("--overwrite", is_flag=True, help="Replace what is already at --out.")
def predict_command(**flags: Any) -> None:
    """Write a trained model's values to NetCDF, CSV or NPZ.

    RUN is the --out of a training run, or its model.pt. For example:

    \b
      pinnproj predict run --times 0:1:11 --cells 1000 --out u.nc
    """
    from ._actions import run_predict

    run_predict(**flags)


@main.command("generate", epilog=f"PROBLEM is one of: {_BUILT_IN}.")
@click.argument("problem")
@click.option("--out", required=True, type=click.Path(path_type=Path), help="The .npz to write.")
@refinement_flag
@click.option("--overwrite", is_flag=True, help="Replace what is already at --out.")
def generate_command(**flags: Any) -> None:
    """Solve a built-in problem by finite differences.

    The file holds t, x[, y] and u.
    """
    from ._actions import run_generate

    run_generate(**flags)


@main.command("inspect")
@click.argument("file", type=click.Path(path_type=Path))
@file_flags
@click.option("--json", "as_json", is_flag=True, help="Print the facts as one JSON object.")
def inspect_command(**flags: Any) -> None:
    """Show what a solution file or a problem file holds.

    That is a solution's axes and the drift of its integrals, or a problem's balance laws.
    """
    from ._actions import run_inspect

    run_inspect(**flags)


@main.command("check")
@click.option("--device", default="cpu", show_default=True, help="Such as cuda or cuda:1.")
@click.option("--out", type=click.Path(path_type=Path), help="A JSON report to write or replace.")
def check_command(**flags: Any) -> None:
    """Check and time this installation on one device.

    It takes under five minutes, and exits with 0 if every answer is right.
    """
    from ._check import run_check

    run_check(**flags)


@main.command("reproduce", epilog=f"The problems: {_BUILT_IN}.")
@click.option("--out", required=True, type=click.Path(path_type=Path), help="The study's folder.")
@click.option("--problems", metavar="A,B", help="Only these problems.")
@click.option("--methods", metavar="A,B", help=f"Only these of {', '.join(METHODS)}.")
@click.option("--trials", type=int, help=f"Seeds for each run. [default: {TRIALS}]")
@click.option("--max-evaluations", type=int, help="Stop each run after this many.")
@click.option(
    "--quick",
    is_flag=True,
    help=f"One trial of at most {QUICK_EVALUATIONS:,} evaluations: a few minutes on two cores.",
)
def reproduce_command(**flags: Any) -> None:
    """Make the paper's tables and figures. The same command goes on where it stopped."""
    from ._actions import run_reproduce

    run_reproduce(**flags)
