"""The whole study: the runs that are still missing, and then the report."""

import time
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from statistics import fmean
from typing import NamedTuple

from torch.distributed import ProcessGroup

from ..training import Ranks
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

    Ranks take one run each at a time. Only rank 0 touches the folder. A study that is stopped
    still writes the report of the runs that it has.
    """
    folder, runs, ranks = StudyFolder(out), list(plan.runs()), Ranks(group)
    records: dict[Run, Record] = {}

    with ExitStack() as stack:
        with ranks.sharing_errors():
            if ranks.rank == 0:
                stack.enter_context(folder.claimed(plan.conditions))
                records |= folder.records()
        records |= ranks.gather(records)[0]
        missing = [run for run in runs if run not in records]

        def report() -> None:
            from .report import write_report  # Loading Matplotlib takes half a second.

            if ranks.rank == 0 and records:
                left = sum(run not in records for run in runs)
                write_report(out, records, plan.conditions["quick"], plan.max_evaluations, left)

        try:
            for index in range(0, len(missing), ranks.size):
                diverged = sum(record["row"]["diverged"] for record in records.values())
                left = _seconds_left(missing[index:], records)
                done = len(runs) - len(missing) + index
                show(Status(missing[index], done, len(runs), diverged, left and left / ranks.size))
                own = missing[index + ranks.rank :][:1]
                with ranks.sharing_errors():
                    performed = _perform_all(own, plan)
                finished = {run: x for part in ranks.gather(performed) for run, x in part.items()}
                with ranks.sharing_errors():
                    for run in finished if ranks.rank == 0 else ():
                        folder.store(run, finished[run])
                records |= finished
        except (KeyboardInterrupt, SystemExit):  # The command turns SIGTERM into SystemExit.
            report()
            raise
        with ranks.sharing_errors():
            report()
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
