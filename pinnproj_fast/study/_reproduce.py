"""The whole study: the runs that are still missing, and then the report."""

import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from torch.distributed import ProcessGroup

from ..training import Team
from ._folder import StudyFolder
from ._plan import Plan, Run
from ._record import Record, perform


class Status(NamedTuple):
    run: Run  # The one that starts now.
    done: int
    total: int
    diverged: int
    seconds_left: float | None


def reproduce(
    plan: Plan, out: Path, show: Callable[[Status], object], group: ProcessGroup | None = None
) -> list[Record]:
    """Returns every run in the folder, those of earlier commands included.

    Ranks take one run each at a time. Only the first touches the folder.
    """
    folder, runs, team = StudyFolder(out), list(plan.runs()), Team(group)
    records: dict[Run, Record] = {}

    def on_first(work: Callable[..., object], *arguments: object) -> None:
        team.together(lambda: team.rank or work(*arguments))

    def store(finished: Mapping[Run, Record]) -> None:
        for run, record in finished.items():
            folder.store(run, record)

    with ExitStack() as stack:
        on_first(stack.enter_context, folder.claimed(plan.conditions))
        on_first(lambda: records.update(folder.records()))
        records |= team.gather(records)[0]
        missing = [run for run in runs if run not in records]
        for index in range(0, len(missing), team.size):
            diverged = sum(record["row"]["diverged"] for record in records.values())
            left = _seconds_left(missing[index:], records)
            done = len(runs) - len(missing) + index
            show(Status(missing[index], done, len(runs), diverged, left and left / team.size))
            own = missing[index + team.rank :][:1]
            for finished in team.gather(team.together(partial(_perform_all, own, plan))):
                on_first(store, finished)
                records |= finished

        from ._report import write_report  # Loading Matplotlib takes half a second.

        on_first(write_report, out, records, plan.conditions["quick"], plan.max_evaluations)
    return list(records.values())


def _perform_all(runs: Sequence[Run], plan: Plan) -> dict[Run, Record]:
    records = {}
    for run in runs:
        started = time.perf_counter()
        records[run] = perform(run, plan.max_evaluations)
        records[run]["wall_seconds"] = time.perf_counter() - started
    return records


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
