"""``pinnproj train``."""

import json
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import fields
from pathlib import Path
from textwrap import shorten
from typing import Any

import click

from ..problems import RECIPES
from ..results import FILE_NAMES, Result
from ..settings import DEFAULT_PRESET, ENGINES, METHODS, PRESETS, Settings
from ..training import SaveError, train
from ._display import live_progress, print_summary
from ._problem_flags import PROBLEM_FLAGS, build_problem, by_field, problem_flags
from ._ranks import is_rank_zero, launched_group, own_device

_EXIT_STATUS = {"interrupted": 128 + signal.SIGINT, "not_finite": 1}


def _setting_flags(command: Callable[..., None]) -> Callable[..., None]:
    for setting in reversed(fields(Settings)):
        rule = setting.metadata
        kind = click.Choice(rule["choices"]) if rule.get("choices") else rule["type"]
        flag = "--" + setting.name.replace("_", "-")
        command = click.option(flag, type=kind, help=rule["help"])(command)
    return command


@click.command("train", epilog=f"PROBLEM is one of: {', '.join(RECIPES)}.")
@click.argument("problem", required=False)
@problem_flags
@click.option("--method", type=click.Choice(METHODS), default="proj", show_default=True)
@click.option(
    "--conserve",
    multiple=True,
    metavar="[NAME=]WHICH",
    help="linear, quadratic, both or none. [default: both with data, else what is shown to hold]",
)
@click.option("--linear", multiple=True, metavar="[NAME=]EXPR", help="The integral of u, in t.")
@click.option("--quadratic", multiple=True, metavar="[NAME=]EXPR", help="That of |u|^2.")
@click.option("--preset", type=click.Choice([*PRESETS]), default=DEFAULT_PRESET, show_default=True)
@click.option("--engine", type=click.Choice(ENGINES), default="auto", show_default=True)
@click.option("--seed", type=int, default=0, show_default=True)
@click.option("--out", type=click.Path(path_type=Path), help=f"Folder for {', '.join(FILE_NAMES)}.")
@click.option("--overwrite", is_flag=True, help="Replace what is already at --out.")
@click.option("--resume", is_flag=True, help="Go on from the checkpoint in --out.")
@click.option("--checkpoint-seconds", type=float, default=10.0, show_default=True)
@click.option("--json", "as_json", is_flag=True, help="Print the metrics as one JSON object.")
@_setting_flags
def train_command(problem: str | None, out: Path | None, as_json: bool, **options: Any) -> None:
    """Train on a built-in PROBLEM, or on your own --pde. Ctrl-C keeps the best model so far.

    An equation needs either --data, or --initial, --domain, --time and --boundary.

    The flags from --hidden-layers on change one setting of the preset each.
    """
    flags = {name: options.pop(name) for name in PROBLEM_FLAGS}
    options |= {name: by_field(options[name], name) for name in ("conserve", "linear", "quadratic")}
    options["device"] = own_device(options["device"])
    try:
        with live_progress(shorten(problem or "training", 30)) as progress:
            chosen = build_problem(problem, flags)
            with launched_group() as group, _surviving_sigterm(out is not None) as terminated:
                result = train(chosen, progress=progress, out=out, group=group, **options)
    except SaveError as error:  # The figures are worth having even if the disk is full.
        _report(error.result, None, as_json)
        raise
    if is_rank_zero():
        try:
            if out is None and result.stop_reason == "interrupted":
                result.save(folder := _unused_folder(f"{problem or 'run'}-interrupted"))
                out = folder
        finally:
            _report(result, out, as_json)
    sys.exit(128 + signal.SIGTERM if terminated else _EXIT_STATUS.get(result.stop_reason, 0))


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
