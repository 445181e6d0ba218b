"""What the commands other than ``train`` do."""

import json
import warnings
from pathlib import Path
from typing import Any

import click
import numpy as np

from .._disk import prepare_output
from .._errors import InputError, require_count
from ..conservation import facts_of_problem
from ..files import facts_of, load_points, require_plain_names, writer_for
from ..grids import MAX_VALUES, Array, write_arrays
from ..models import load_model, predict_at, predict_on_grid, with_errors
from ..problems import (
    check_request,
    definition_of,
    generate,
    read_number,
    read_toml,
    split_outside_brackets,
)
from ._display import print_facts, print_problem, study_progress
from ._problem_file import is_problem_file
from ._problem_flags import PROBLEM_FLAGS, build_problem, read_file
from ._ranks import is_rank_zero, launched_group


def run_generate(problem: str, out: Path, refinement: int | None, overwrite: bool) -> None:
    check_request(problem, refinement)
    if out.suffix.lower() != ".npz":
        raise InputError(f"--out is {out}, but the file will be NPZ. End its name in .npz.")
    prepare_output(out.parent, [out.name], overwrite)
    solution = generate(problem, refinement)
    write_arrays(out, solution.t, solution.coords, solution.u)
    click.echo(f"Wrote {out}: u has shape {solution.u.shape}, time first.")


def run_inspect(file: Path, as_json: bool, **flags: Any) -> None:
    if is_problem_file(file):
        flags = dict.fromkeys(PROBLEM_FLAGS, ()) | {"count": None} | flags
        problem = build_problem(str(file), flags, read_toml(file).problem)
        facts, show = facts_of_problem(definition_of(problem)), print_problem
    else:
        facts, show = (
            facts_of(read_file(file, flags | {"sample": flags["sample"] or 0})),
            print_facts,
        )
    if as_json:
        click.echo(json.dumps(facts))
    else:
        show(facts)
    for message in facts["warnings"] * as_json:
        warnings.warn(message, RuntimeWarning, stacklevel=1)


def run_predict(
    run: Path,
    out: Path,
    times: str | None,
    cells: str | None,
    points: Path | None,
    decimal: str | None,
    error: bool,
    overwrite: bool,
) -> None:
    write, moments = writer_for(out), None if times is None else _times(times)
    if points is not None and cells is not None:
        raise InputError("--cells does not go with --points. Drop one of them.")
    if points is None and decimal is not None:
        raise InputError("--decimal is about the file of --points. Drop it, or give that file.")
    counts = [_count(text, "--cells") for text in cells.split(",")] if cells is not None else []
    model = load_model(run)
    require_plain_names([*model.axes, *model.fields])
    prepare_output(out.parent, [out.name], overwrite)
    if points is None:
        prediction = predict_on_grid(model, moments, counts)
        where = " × ".join(f"{x.size:,} {name}" for name, x in prediction.axes.items())
    else:
        prediction = predict_at(model, load_points(points, model.axes, decimal), moments)
        where = f"{prediction.axes['t'].size:,} points"
    prediction = with_errors(model, prediction) if error else prediction
    write(prediction)
    click.echo(f"Wrote {out}: {', '.join([*prediction.fields, *prediction.errors])} at {where}.")


def _times(text: str) -> Array:
    def number(part: str) -> float:
        if isinstance(value := read_number(part, "time", {}), complex):
            raise InputError(f"The time {part} is complex. Give a real one.")
        return value

    found: list[Array] = []
    for item in split_outside_brackets(text, ",") or [text]:
        if len(parts := item.split(":")) not in (1, 3):
            raise InputError(
                f"--times has {item!r}. Give times such as 0,0.5,1, or FIRST:LAST:COUNT."
            )
        first, last, how_many = parts if len(parts) == 3 else (item, item, "1")
        room = MAX_VALUES // 3 - sum(map(len, found))
        count = require_count("The count in --times", _count(how_many, "--times"), 1, room)
        found.append(np.linspace(number(first), number(last), count))
    return np.concatenate(found)


def _count(text: str, flag: str) -> int:
    if not (text.strip().isdecimal() and len(text) < 20):
        raise InputError(f"{flag} has the count {text[:20]!r}. Give a whole number.")
    return int(text)


def run_reproduce(out: Path, problems: str | None, methods: str | None, **narrowing: Any) -> None:
    from ..study import Plan, reproduce  # No other command needs the study.

    names, chosen = (
        [name.strip() for name in x.split(",")] if x else None for x in (problems, methods)
    )
    plan = Plan(names, methods=chosen, **narrowing)
    try:
        with launched_group() as group, study_progress() as show:
            records = reproduce(plan, out, show, group)
    except (KeyboardInterrupt, SystemExit):
        click.echo(
            f"{out} has the finished runs and their report. Repeat the command to go on.", err=True
        )
        raise
    diverged = sum(record["row"]["diverged"] for record in records)
    if is_rank_zero():
        click.echo(f"{len(records)} runs, {diverged} diverged. The report is {out / 'report.md'}")
