"""Runs jobs in other processes, so that one which crashes or hangs does not stop the rest."""

import multiprocessing
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from multiprocessing.connection import Connection, wait
from typing import Any, NamedTuple

Job = Callable[[], Any]  # A job and its result are both pickled.


class Outcome(NamedTuple):
    name: str
    value: Any
    error: str | None
    seconds: float


def _serve(connection: Connection) -> None:
    warnings.simplefilter("ignore")  # A check judges answers. The caller has shown what is missing.
    while True:
        job = connection.recv()
        try:
            connection.send((job(), None))
        except Exception as error:
            connection.send((None, "".join(traceback.format_exception_only(error)).strip()))


class _Worker:
    def __init__(self) -> None:
        context = multiprocessing.get_context("spawn")  # CUDA does not survive a fork.
        self.connection, theirs = context.Pipe()
        self.process = context.Process(target=_serve, args=(theirs,))
        self.process.start()
        theirs.close()
        self.name, self.started = "", 0.0

    def begin(self, name: str, job: Job) -> None:
        self.name, self.started = name, time.monotonic()
        self.connection.send(job)

    def finish(self) -> Outcome:
        """The job's outcome. If it has not answered by now, it has hung."""
        seconds = time.monotonic() - self.started
        value, error = None, f"It had not ended after {seconds:.0f} s."
        try:
            if self.connection.poll():
                value, error = self.connection.recv()
        except (EOFError, ConnectionError):
            self.process.join(5)
            error = f"Its process crashed, with exit code {self.process.exitcode}."
        return Outcome(self.name, value, error, seconds)

    def stop(self) -> None:
        self.process.kill()
        self.process.join()
        self.connection.close()


def run_jobs(
    jobs: Mapping[str, Job], workers: int, seconds_each: float, deadline: float
) -> Iterator[Outcome]:
    """Each job's outcome, as it ends. ``deadline`` is a time of ``time.monotonic``."""
    waiting, idle, busy = list(jobs.items()), list[_Worker](), list[_Worker]()
    try:
        while busy or (waiting and time.monotonic() < deadline):
            while waiting and len(busy) < workers and time.monotonic() < deadline:
                busy.append(idle.pop() if idle else _Worker())
                busy[-1].begin(*waiting.pop(0))
            limits = [min(deadline, worker.started + seconds_each) for worker in busy]
            patience = max(0, min(limits, default=0) - time.monotonic())
            ready = wait([worker.connection for worker in busy], patience)
            for worker, limit in zip(list(busy), limits, strict=True):
                if worker.connection in ready or time.monotonic() >= limit:
                    outcome = worker.finish()
                    busy.remove(worker)
                    # After an error the process is not used again: a GPU's context may be lost.
                    idle.append(worker) if outcome.error is None else worker.stop()
                    yield outcome
        for name, _ in waiting:
            yield Outcome(name, None, "No time was left for it.", 0.0)
    finally:
        for worker in idle + busy:
            worker.stop()
