"""One log to one table of estimates."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import lru_cache
from operator import attrgetter
from pathlib import Path
from time import thread_time
from typing import Self, TypedDict

import numpy as np

from bmsd.errors import InputError
from bmsd.estimation.estimator import Estimator
from bmsd.estimation.model import Floats
from bmsd.estimation.span import Estimates
from bmsd.estimation.types import Estimate
from bmsd.logs import stream_seconds
from bmsd.logs.output import atomic_output
from bmsd.logs.table import Table
from bmsd.logs.table.resample import rows_as_samples
from bmsd.offline.setup import Setup

HEADER = (
    "time_s,soc,soc_sigma,soh,soh_class,status,soc_display,soh_sigma,current_offset_a,resistance_ohm,"
    "capacity_ah\n"
)
_BATCH_ROWS = 2000
Progress = Callable[[float], None]


class Summary(TypedDict):
    rows: int
    soc: float | None
    soc_sigma: float | None
    soh: float | None
    learning: str | None
    reasons: dict[str, int]  # the seconds for which each was given


class Pass:
    """The estimator's way through one log. It is handed Samples, which have no place for a label."""

    def __init__(
        self, setup: Setup, name: str, seconds: Iterable[Table], estimator: Estimator | None = None
    ) -> None:
        self.estimator = estimator or setup.estimator()
        self.rows = 0
        self.step_s = 0.0  # processor time inside the estimator
        self.reasons: Counter[str] = Counter()
        self._name, self._seconds = name, seconds
        self._last: Estimate | None = None

    @classmethod
    def over_file(cls, setup: Setup, log: Path, progress: Progress) -> Self:
        return cls(setup, str(log), stream_seconds(log, setup.options, setup.pack, progress))

    def batches(self) -> Iterator[tuple[Table, Estimates]]:
        for piece in self._seconds:
            for first in range(0, len(piece), _BATCH_ROWS):
                seconds = piece[first : first + _BATCH_ROWS]
                samples, start_s = rows_as_samples(seconds), thread_time()
                standing, socs = estimates = self.estimator.run(samples)
                self.step_s += thread_time() - start_s
                self.rows += len(seconds)
                self.reasons.update(filter(None, map(attrgetter("reason"), standing)))
                for last in np.flatnonzero(~np.isnan(socs))[-1:]:
                    self._last = replace(standing[last], soc=socs.item(last))
                yield seconds, estimates

    def summary(self) -> Summary:
        if (last := self._last) is None:
            cause = self.reasons.most_common(1)[0][0] if self.reasons else "it has no rows"
            raise InputError(f"{self._name}: no second of it could be estimated: {cause}")
        learning = self.estimator.learning()
        return Summary(
            rows=self.rows,
            soc=last.soc,
            soc_sigma=last.soc_sigma,
            soh=last.soh,
            learning=learning and learning.words,
            reasons=dict(self.reasons),
        )


def estimate_file(setup: Setup, log: Path, output: Path, progress: Progress = lambda _: None) -> Summary:
    run = Pass.over_file(replace(setup, options=replace(setup.options, labels=False)), log, progress)
    return write_table(run, output, [log, *setup.files()])


def write_table(
    run: Pass,
    output: Path,
    inputs: list[Path | None],
    watch: Callable[[list[Estimate]], None] = lambda _: None,
) -> Summary:
    with atomic_output(output, inputs) as file:
        file.write(HEADER)
        for seconds, estimates in run.batches():
            file.write("".join(_rows(seconds, estimates)))
            watch(estimates.standing)
        return run.summary()


def _rows(seconds: Table, estimates: Estimates) -> Iterator[str]:
    last, rest = None, ""
    for time, soc, standing in zip(
        _times(seconds.time_s), estimates.socs.tolist(), estimates.standing, strict=True
    ):
        if standing is not last:
            last, rest = standing, _after_the_soc(standing)
        yield f"{time},,{rest}" if standing.soc is None else f"{time},{soc:.5f},{rest}"


def _times(times_s: Floats) -> list[int] | list[str]:
    """Whole seconds are quicker to write."""
    whole_s = times_s.astype(np.int64)
    return (
        whole_s.tolist() if (whole_s == times_s).all() else [f"{time_s:.15g}" for time_s in times_s.tolist()]
    )


def _after_the_soc(e: Estimate) -> str:
    sigma, display = e.soc_sigma, e.soc_display
    soh, soh_sigma, capacity = _health(e.soh, e.soh_class, e.soh_sigma, e.capacity_ah)
    return (
        f"{'' if sigma is None else f'{sigma:.5f}'},{soh},{e.status!s},"
        f"{'' if display is None else f'{display:.4f}'},{soh_sigma},"
        f"{_four_digits(e.current_offset_a)},{_four_digits(e.resistance_ohm)},{capacity}\n"
    )


# Most columns stand still for many rows, and writing a number costs more than finding it again.
@lru_cache(maxsize=4)
def _four_digits(value: float | None) -> str:
    return "" if value is None else f"{value:.4g}"


@lru_cache(maxsize=1)
def _health(
    soh: float | None, soh_class: int | None, sigma: float | None, capacity_ah: float | None
) -> tuple[str, str, str]:
    capacity = "" if capacity_ah is None else f"{capacity_ah:.5g}"
    return (",", "", capacity) if soh is None else (f"{soh:.6f},{soh_class}", f"{sigma:.4f}", capacity)
