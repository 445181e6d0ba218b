"""The whole study: the runs that are still missing, and then the report."""

import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from ._folder import StudyFolder
from ._plan import Plan, Run
from ._record import Record, perform


class Status(NamedTuple):
    run: Run  # The one that starts now.
    done: int
    total: int
    diverged: int
    seconds_left: float | None


def reproduce(plan: Plan, out: Path, show: Callable[[Status], object]) -> list[Record]:
    """Returns every run in the folder, those of earlier commands included."""
    folder, runs = StudyFolder(out), list(plan.runs())
    with folder.claimed(plan.conditions):
        records = folder.records()
        missing = [run for run in runs if run not in records]
        for index, run in enumerate(missing):
            diverged = sum(record["row"]["diverged"] for record in records.values())
            left = _seconds_left(missing[index:], records)
            show(Status(run, len(runs) - len(missing) + index, len(runs), diverged, left))
            started = time.perf_counter()
            records[run] = perform(run, plan.max_evaluations)
            records[run]["wall_seconds"] = time.perf_counter() - started
            folder.store(run, records[run])

        from ._report import write_report  # Loading Matplotlib takes half a second.

        write_report(out, records, plan.conditions["quick"], plan.max_evaluations)
    return list(records.values())


def _seconds_left(missing: Sequence[Run], records: Mapping[Run, Record]) -> float | None:
    """Each run is expected to take as long as the finished ones that are most like it."""
    if not records:
        return None
    seconds = defaultdict(list)
    for run, record in records.items():
        for likeness in (run[:-1], run[:1], ()):
            seconds[likeness].append(record.get("wall_seconds", record["row"]["seconds"]))
    means = {likeness: fmean(times) for likeness, times in seconds.items()}
    return sum(means.get(run[:-1]) or means.get(run[:1]) or means[()] for run in missing)
