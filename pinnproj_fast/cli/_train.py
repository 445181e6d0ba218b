"""``pinnproj train``."""

import json
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from textwrap import shorten
from typing import Any

import click

from ..problems import RECIPES, read_toml
from ..results import FILE_NAMES, Result
from ..settings import DEFAULT_PRESET, ENGINES, METHODS, PRESETS, SETTINGS
from ..training import SaveError, train
from ._display import live_progress, print_summary
from ._problem_file import is_problem_file, options_of_table
from ._problem_flags import PROBLEM_FLAGS, build_problem, by_field, problem_flags
from ._ranks import is_rank_zero, launched_group, own_device

_NOT_SOLVED = 3  # The exit status under --strict.


def _setting_flags(command: Callable[..., None]) -> Callable[..., None]:
    for setting in reversed(SETTINGS):
        rule = setting.metadata
        kind = click.Choice(rule["choices"]) if rule.get("choices") else rule["type"]
        flag = "--" + setting.name.replace("_", "-")
        command = click.option(flag, type=kind, help=rule["help"])(command)
    return command


@click.command(
    "train",
    epilog=f"PROBLEM is a problem file that ends in .toml, or one of: {', '.join(RECIPES)}.",
)
@click.argument("problem", required=False)
@problem_flags
@click.option("--method", type=click.Choice(METHODS), default="proj", show_default=True)
@click.option(
    "--conserve",
    multiple=True,
    metavar="[NAME=]WHICH",
    help="linear, quadratic, both or none. [default: both with data, else each that has a law]",
)
@click.option("--linear", multiple=True, metavar="[NAME=]EXPR", help="The integral of u, in t.")
@click.option("--quadratic", multiple=True, metavar="[NAME=]EXPR", help="That of |u|^2.")
@click.option(
    "--preset",
    type=click.Choice([*PRESETS]),
    help=f"[default: {DEFAULT_PRESET}, or with --resume the checkpoint's]",
)
@click.option("--engine", type=click.Choice(ENGINES), default="auto", show_default=True)
@click.option("--seed", type=int, default=0, show_default=True)
@click.option("--out", type=click.Path(path_type=Path), help=f"Folder for {', '.join(FILE_NAMES)}.")
@click.option("--overwrite", is_flag=True, help="Replace what is already at --out.")
@click.option("--resume", is_flag=True, help="Go on from the checkpoint in --out.")
@click.option("--checkpoint-seconds", type=float, default=10.0, show_default=True)
@click.option("--strict", is_flag=True, help="Exit with status 3 unless the run is solved.")
@click.option("--json", "as_json", is_flag=True, help="Print the metrics as one JSON object.")
@_setting_flags
def train_command(problem: str | None, as_json: bool, **options: Any) -> None:
    """Train on a PROBLEM, or on your own --pde. Ctrl-C keeps the best model so far.

    An equation needs --data; or --initial, --domain, --time and --boundary; or, to fit each
    --unknown, --observations and --domain.

    The flags from --tolerance on change one setting of the preset each.
    """
    flags = {name: options.pop(name) for name in PROBLEM_FLAGS}
    options |= {name: by_field(options[name], name) for name in ("conserve", "linear", "quadratic")}
    of_file = None
    if problem is not None and is_problem_file(problem):
        of_file, table = read_toml(problem)
        options |= options_of_table(table, problem, list(options))
    out, is_strict = options.pop("out"), options.pop("strict")
    options["device"] = own_device(options["device"])
    try:
        with live_progress(shorten(problem or "training", 30)) as progress:
            chosen = build_problem(problem, flags, of_file)
            with launched_group() as group, _surviving_sigterm(out is not None) as terminated:
                result = train(chosen, progress=progress, out=out, group=group, **options)
    except SaveError as error:  # The figures are worth having even if the disk is full.
        _report(error.result, None, as_json)
        raise
    if is_rank_zero():
        try:
            if out is None and result.stop_reason == "interrupted":
                result.save(folder := _unused_folder(f"{Path(problem or 'run').stem}-interrupted"))
                out = folder
        finally:
            _report(result, out, as_json)
    sys.exit(128 + signal.SIGTERM if terminated else _exit_status(result, is_strict))


def _exit_status(result: Result, is_strict: bool) -> int:
    if result.stop_reason == "interrupted":
        return 128 + signal.SIGINT
    if is_strict and result.metrics["status"] != "solved":
        return _NOT_SOLVED
    return int(result.stop_reason == "not_finite")


@contextmanager
def _surviving_sigterm(is_deferred: bool) -> Iterator[list[int]]:
    """``train`` passes the signal on once it has saved. The summary is still to be printed."""
    received: list[int] = []
    before = signal.getsignal(signal.SIGTERM)
    if is_deferred:
        signal.signal(signal.SIGTERM, lambda number, _: received.append(number))
    try:
        yield received
    finally:
        if is_deferred:
            signal.signal(signal.SIGTERM, before)


def _report(result: Result, out: Path | None, as_json: bool) -> None:
    print_summary(result.metrics, out, stderr=as_json)
    if as_json:
        click.echo(json.dumps(result.metrics))


def _unused_folder(name: str) -> Path:
    folder, number = Path(name), 1
    while folder.exists():
        number += 1
        folder = Path(f"{name}-{number}")
    return folder
