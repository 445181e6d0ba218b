"""What ``pinnproj train`` does."""

import json
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from textwrap import shorten
from typing import Any

import click

from ..problems import read_toml
from ..results import Result
from ..training import SaveError, train
from ._display import live_progress, print_note, print_summary
from ._problem_file import is_problem_file, options_of_table
from ._problem_flags import PROBLEM_FLAGS, build_problem, by_field
from ._ranks import is_rank_zero, launched_group, own_device

_NOT_SOLVED = 3  # The exit status of a suspect run, and under --strict of an unfinished one.


def run_train(problem: str | None, as_json: bool, **options: Any) -> None:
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
            if out is None:
                print_note("The model will not be saved. To keep it, add --out FOLDER.")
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
    status = result.metrics["status"]
    if is_strict and status != "solved":
        return _NOT_SOLVED
    if result.stop_reason == "not_finite":
        return 1
    # Errors of a few percent are the paper's own, so its preset does not fail for them.
    return _NOT_SOLVED * (status == "suspect" and result.metrics["preset"] != "paper")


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
