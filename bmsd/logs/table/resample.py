"""Rows at any spacing to one row a second.

Runs of rows that are already a second apart are kept as they are. Between them lies a grid of whole
seconds from the last kept row. A row's values apply to the interval before it.
"""

from collections.abc import Iterable, Iterator
from itertools import repeat

import numpy as np
from numpy.typing import NDArray

from bmsd.estimation.types import Sample, new_tuple
from bmsd.logs.table.types import COLUMNS, Floats, Table

GAP_S = 900.0
_PIECE_ROWS = 20_000
_SLOW_S = 2.0  # rows this far apart are filled in, and closer ones averaged
_SHORTEST_RUN = 3
_JITTER_S = 0.499
_HELD_ROWS = 16  # at the end of a piece, until the rows after them are known
_SLACK_S = 1e-5  # rounding in times as large as Unix time
_MEASURED = ("current_a", "voltage_v", "temperature_c", "speed_kmh", "motor_load")


def each_second(table: Table) -> Table:
    """The table at 1 Hz, labels too."""
    return Table.join(resample([table]))


def samples(table: Table) -> Iterator[Sample]:
    """The table at 1 Hz as the estimator takes it, made a piece at a time."""
    for piece in resample([table]):
        yield from rows_as_samples(piece)


def rows_as_samples(table: Table) -> Iterator[Sample]:
    columns = [getattr(table, name) for name in Sample._fields]
    return map(new_tuple, repeat(Sample), zip(*map(_with_nones, columns), strict=True))


def _with_nones(column: Floats) -> list[float | None]:
    unknown = np.isnan(column)
    if unknown.all():
        return [None] * len(column)
    values: list[float | None] = (
        np.where(unknown, np.array(None), column) if unknown.any() else column
    ).tolist()
    return values


def resample(pieces: Iterable[Table]) -> Iterator[Table]:
    """Consecutive pieces of a table to pieces at 1 Hz, in bounded memory."""
    held: Table | None = None
    done_s: float | None = None
    peak_a = 0.0
    for piece in pieces:
        held = piece if held is None else Table.join([held, piece])
        if len(held) < _PIECE_ROWS // 4:
            continue
        grid = _Grid(held, done_s, peak_a)
        for seconds in grid.pieces(until_s=grid.rows.time_s[-_HELD_ROWS:][0]):
            done_s = float(seconds.time_s[-1])
            yield seconds
        if done_s is not None:
            last = max(int(np.searchsorted(grid.rows.time_s, done_s + _SLACK_S)) - 1, 0)
            peak_a = float(grid.peak_a[last])
            held = Table.join([grid.rows[last:-1], held[held.time_s == held.time_s[-1]][-_PIECE_ROWS:]])
    if held is not None and len(held):
        yield from _Grid(held, done_s, peak_a).pieces(until_s=np.inf)


class RowResampler:
    """As `resample`, for rows that come one at a time and cannot wait for those after them.

    The seconds are the same, except for the first two of a run at 1 Hz that starts between seconds, and
    where a fast log's rows share a time.
    """

    def __init__(self) -> None:
        self._held: list[Sample] = []  # from the last row that lies at or before the last second given
        self._done_s: float | None = None
        self._peak_a = self._drift_s = 0.0
        self._run = 0  # of steps that are about a second

    @property
    def last_s(self) -> float:
        return self._held[-1].time_s if self._held else -np.inf

    def push(self, row: Sample) -> list[Sample]:
        """The seconds that end at this row or before it."""
        if row.time_s == self._done_s:
            return []  # the first row at a time ends the interval before it
        kept = self._keeps(row.time_s)
        self._held.append(row)
        done_s, seconds = self._done_s, []
        until_s = row.time_s - 0.5 if kept else row.time_s + _SLACK_S
        if done_s is not None and done_s + 1 <= until_s:
            columns = dict(zip(Sample._fields, np.array(self._held, np.float64).T, strict=True))
            pieces = _Grid(Table.of(columns), done_s, self._peak_a).pieces(until_s)
            seconds = [sample for piece in pieces for sample in rows_as_samples(piece)]
        seconds += [row] * kept
        self._peak_a = max(self._peak_a, abs(row.current_a or 0.0))
        if seconds:
            self._done_s = seconds[-1].time_s
            while len(self._held) > 1 and self._held[1].time_s <= self._done_s + _SLACK_S:
                del self._held[0]
        return seconds

    def _keeps(self, time_s: float) -> bool:
        """Whether a row is the first, or in a run at 1 Hz. One that starts off the grid must prove itself."""
        if self._done_s is None:
            return True
        late_s = time_s - self.last_s - 1
        self._run, self._drift_s = (
            (self._run + 1, self._drift_s + late_s) if abs(late_s) < _JITTER_S else (0, 0.0)
        )
        needed = 1 if self.last_s == self._done_s else _SHORTEST_RUN
        return self._run >= needed and abs(self._drift_s) <= 0.01 * self._run + 0.5


def _merge_repeated_times(table: Table) -> Table:
    new = np.diff(table.time_s, prepend=-np.inf) > 0
    if new.all():
        return table
    starts = np.flatnonzero(new)
    merged = {"time_s": table.time_s[starts]}
    # In a slow log a repeated time marks a step, and the first row ends the interval before it.
    # In a fast one the clock is coarse.
    slow = np.diff(merged["time_s"], prepend=merged["time_s"][0]) >= _SLOW_S
    for name in COLUMNS[1:]:
        values = getattr(table, name)
        known = ~np.isnan(values)
        with np.errstate(invalid="ignore"):
            mean = np.add.reduceat(np.where(known, values, 0), starts) / np.add.reduceat(known * 1.0, starts)
        merged[name] = np.where(slow & known[starts], values[starts], mean)
    return Table.of(merged)


def _on_the_beat(step_s: Floats) -> NDArray[np.bool_]:
    """Which steps are in a run at 1 Hz. Jitter cancels over a run, and another rate does not."""
    near = np.abs(step_s - 1) < _JITTER_S
    run = np.cumsum(~near)
    count = np.bincount(run, near)
    drift_s = np.bincount(run, np.where(near, step_s - 1, 0))
    steady = (count >= _SHORTEST_RUN) & (np.abs(drift_s) <= 0.01 * count + np.minimum(0.5, 0.1 * count))
    return np.asarray(near & steady[run])


class _Grid:
    """The seconds of some rows. `done_s` is the last second that earlier rows gave."""

    def __init__(self, table: Table, done_s: float | None, peak_a: float) -> None:
        self.rows = rows = _merge_repeated_times(table)
        time_s = rows.time_s
        self._step_s = step_s = np.diff(time_s, prepend=-np.inf)
        # A row with no reading at all is how `decode` marks a gap, however short.
        empty = np.isnan(rows.current_a) & np.isnan(rows.voltage_v) & np.isnan(rows.temperature_c)
        gap = (step_s > GAP_S) | ((step_s > 1.5) & (empty | np.roll(empty, 1)))
        beat = _on_the_beat(step_s)
        self._kept = beat | gap
        self._clock_s = np.cumsum(np.where(gap, 0, step_s))
        self._integrals: dict[str, tuple[Floats, Floats]] = {}

        size_a = np.nan_to_num(np.abs(rows.current_a))
        self.peak_a = np.maximum(np.maximum.accumulate(size_a), peak_a)
        change_a = np.abs(np.diff(rows.current_a, prepend=np.nan))
        self._steady = change_a <= np.maximum(0.1 * self.peak_a, 0.2 * size_a)

        # Each stretch of the grid runs from one knot to the next, or to the last row before a gap.
        exact = self._kept | np.append(beat[1:], False)
        knots = np.flatnonzero(exact | np.append(gap[1:], True))
        self._to_s, self._closed = time_s[knots], exact[knots]
        self._from_s = np.where(gap[knots], self._to_s - 1, np.roll(self._to_s, 1))
        if done_s is not None:
            self._from_s[0] = self._to_s[0]
            if len(knots) > 1 and not gap[knots[1]]:
                self._from_s[1] = done_s
        span_s = self._to_s - self._from_s
        self._counts = np.floor(span_s + np.where(self._closed, 0.5, _SLACK_S)).clip(0).astype(np.intp)
        self._ends = np.cumsum(self._counts)

    def pieces(self, until_s: float) -> Iterator[Table]:
        for first in range(0, self._ends[-1], _PIECE_ROWS):
            index = np.arange(first, min(first + _PIECE_ROWS, self._ends[-1]))
            stretch = np.searchsorted(self._ends, index, side="right")
            left = self._ends[stretch] - 1 - index
            on_grid_s = self._from_s[stretch] + (self._counts[stretch] - left)
            time_s = np.where((left == 0) & self._closed[stretch], self._to_s[stretch], on_grid_s)
            time_s = time_s[time_s <= until_s]
            if not len(time_s):
                return
            yield self._at(time_s)

    def _at(self, time_s: Floats) -> Table:
        rows = self.rows
        after = np.searchsorted(rows.time_s, time_s - _SLACK_S).clip(max=len(rows) - 1)
        early_s = rows.time_s[after] - time_s
        on_row = early_s <= _SLACK_S
        kept = on_row & self._kept[after]
        columns = {name: getattr(rows, name)[after] for name in COLUMNS} | {"time_s": time_s}
        if kept.all():
            return Table.of(columns)

        back = np.where(on_row, 0, early_s / self._step_s[after])
        crowded = after - np.searchsorted(rows.time_s, time_s - 1 + _SLACK_S) > 1
        fast = ~kept & (crowded | (self._step_s[after] < _SLOW_S))
        for name in (*_MEASURED, "soc", "reference_soc"):
            values = columns[name]
            between = values + back * (getattr(rows, name)[after - 1] - values)
            if name in _MEASURED:
                smooth = ~np.isnan(between) & (self._steady[after] | (name == "temperature_c"))
                values = np.where(smooth, between, values)
                if fast.any():
                    values[fast] = self._mean(name, (self._clock_s[after] - early_s)[fast])
            else:
                values = np.where(on_row, values, between)
            columns[name] = values
        return Table.of(columns)

    def _mean(self, name: str, end_s: Floats) -> Floats:
        """A column's mean over the seconds that end at these readings of the clock that skips gaps."""
        if name not in self._integrals:
            values = getattr(self.rows, name)
            weight_s = np.diff(self._clock_s, prepend=0) * ~np.isnan(values)
            self._integrals[name] = np.cumsum(np.nan_to_num(values) * weight_s), np.cumsum(weight_s)
        area, known_s = (
            np.interp(end_s, self._clock_s, total) - np.interp(end_s - 1, self._clock_s, total)
            for total in self._integrals[name]
        )
        return np.where(known_s > _SLACK_S, area / np.maximum(known_s, _SLACK_S), np.nan)
