"""One log's work, in a form that another process or machine can do."""

import logging
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Self

from bmsd.errors import InputError
from bmsd.offline.estimate import Progress, estimate_file
from bmsd.offline.evaluate import evaluate_file
from bmsd.offline.layout import make_room
from bmsd.offline.setup import Setup

# Networks and the readers' logger are shared within a process, and threads would gain nothing.
_ONE_AT_A_TIME = threading.Lock()


@dataclass(frozen=True, eq=False)
class Job:
    setup: Setup
    provenance: str  # the setup's, where the job was made
    log: Path
    output: Path | None = None  # the table of estimates to write; without one, the log is scored
    settle_s: float = 0

    def absolute(self) -> Self:
        return replace(self, log=self.log.absolute(), output=self.output and self.output.absolute())

    def died(self) -> "Outcome":
        return Outcome(error=f"{self.log}: its worker died on every try; it may have run out of memory")


@dataclass(frozen=True)
class Outcome:
    result: Any = None  # JSON values
    error: str | None = None
    notes: list[str] = field(default_factory=list)
    resumed: bool = False


JobProgress = Callable[[Job, float], None]


def run_job(job: Job, progress: Progress = lambda _: None) -> Outcome:
    with _ONE_AT_A_TIME, _collected_notes() as notes:
        try:
            return Outcome(_result(job, progress), notes=notes)
        except InputError as error:
            named = str(error).startswith(f"{job.log}:")
            return Outcome(error=str(error) if named else f"{job.log}: {error}")
        except Exception as error:  # a fault on one log must not cost the others
            return Outcome(error=f"{job.log}: bmsd failed on it: {error!r}")


def _result(job: Job, progress: Progress) -> Any:
    if job.setup.provenance() != job.provenance:
        raise InputError("the worker has another bmsd, model or DBC than the one this run began with")
    if job.output is None:
        return evaluate_file(job.setup, job.log, job.settle_s, progress)
    make_room(job.output)
    return estimate_file(job.setup, job.log, job.output, progress)


@contextmanager
def _collected_notes() -> Iterator[list[str]]:
    notes: list[str] = []

    class Collector(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            notes.append(record.getMessage())

    logger = logging.getLogger("bmsd")
    before = logger.handlers, logger.propagate
    logger.handlers, logger.propagate = [Collector(logging.WARNING)], False
    try:
        yield notes
    finally:
        logger.handlers, logger.propagate = before
