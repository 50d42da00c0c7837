"""What the learner remembers of a pack: a row of means for each 2 % of charge moved, or stretch of rest."""

import base64
from dataclasses import asdict, dataclass, field
from math import inf
from typing import Any

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter

from bmsd.estimation.learning.observer import Observer
from bmsd.estimation.learning.rows import Rows
from bmsd.estimation.learning.thinning import MAX_ROWS, least_needed

_ROW_CHARGE = 0.02
_ROW_S, _LONGEST_ROW_S, _SHORTEST_ROW_S = 300, 6 * 3600, 20
_RESTING_SHARE = 0.1  # of a row's charge; after such a row, the next may last twice as long
STALE_S = 8  # the first readings after a gap may be those from before it
_MIN_STEP_C_RATE = 0.03


_HOURS, _AFTER_GAP, _CYCLES, _MISSING, _TEMPERATURE = map(
    Rows._fields.index, ("hours", "after_gap", "cycles", "missing", "temperature_c")
)
# Of the rated capacity, in each column's unit.
_POWERS = dict.fromkeys(("variance", "step_power"), 2) | dict.fromkeys(
    ("drawn", "cycles", "top", "c_rate", "fast_c_rate", "middle_c_rate", "slow_c_rate", "step_drop_v"), 1
)


@dataclass(slots=True)
class _OpenRow:
    seconds: int = 0
    drawn: float = 0.0  # since its start
    least_drawn: float = 0.0
    moved: float = 0.0
    variance: float = 0.0
    missing: float = 0.0
    step_power: float = 0.0
    step_drop_v: float = 0.0
    # Of `drawn`, and of the columns that are means.
    sums: list[float] = field(default_factory=lambda: [0.0] * 8)


_OPEN_ROW = TypeAdapter(_OpenRow)


class Memory:
    """Holds at most MAX_ROWS. The past thins out, but its oldest rows stay, for they show the fade."""

    def __init__(self, knee_v: float = inf) -> None:
        """`knee_v` is the rest voltage at which a flat curve leaves its plateau."""
        self._knee_v = knee_v
        self._table: NDArray[np.float32] = np.empty((0, len(Rows._fields)), "<f4")
        self.added = 0  # rows, ever
        self._cycles = 0.0
        self._limit_s = _ROW_S
        self._left = (0.0, 0.0, 0.0)  # charge, time and variance from the last row's mean to this row's start
        self._after_gap, self._fresh_s = True, 0
        self._last = (0.0, 0.0)
        self._row = _OpenRow()

    def __len__(self) -> int:
        return len(self._table)

    @property
    def cycles_seen(self) -> float:
        return float(self._table[-1, _CYCLES] - self._table[0, _CYCLES]) if len(self._table) else 0.0

    @property
    def drawn_since_row(self) -> float:
        return self._left[0] + self._row.drawn

    @property
    def last_temperature_c(self) -> float:
        return self._table.item(-1, _TEMPERATURE)

    def hours(self, newest: int) -> float:
        return float(self._table[-newest:, _HOURS].sum(dtype=float))

    def rows(self, newest: int = MAX_ROWS) -> Rows:
        return Rows(*np.array(self._table[-newest:].T, float, order="C"))

    def went_further(self, newest: int) -> bool:
        """Whether the pack was clearly emptier or fuller in the newest rows than ever before."""
        return newest < len(self) and bool(self.rows().beyond(slice(-newest)))

    def push(self, cell_v: float, temperature_c: float, observer: Observer) -> bool:
        """Take the step that the observer has just seen, and say whether it ended a row."""
        (c_rate, fast, middle, slow), row, seconds = observer.load.mean_c_rates, self._row, observer.seconds
        (last_c_rate, last_v), self._last = self._last, (c_rate, cell_v)
        row.missing = observer.missing or row.missing
        if self._fresh_s < STALE_S:
            self._fresh_s += seconds
            self.count(c_rate, observer.variance, seconds)
            return False
        drawn = c_rate * seconds / 3600
        row.seconds += seconds
        row.drawn += drawn
        row.moved += abs(drawn)
        row.variance += observer.variance
        row.least_drawn = min(row.least_drawn, row.drawn)
        mean_drawn = row.drawn - c_rate * (seconds - 1) / 7200
        values = (mean_drawn, cell_v, temperature_c, c_rate, fast, middle, slow, observer.load.hysteresis)
        row.sums = [total + seconds * value for total, value in zip(row.sums, values, strict=False)]
        if abs(step := c_rate - last_c_rate) >= _MIN_STEP_C_RATE:
            row.step_power += step * step
            row.step_drop_v += step * (last_v - cell_v)
        # The pack may be switched off soon after it is full.
        filled = bool(row.missing and len(self._table) and not self._table[-1, _MISSING])
        return (filled or row.moved >= _ROW_CHARGE or row.seconds >= self._limit_s) and self._close_row()

    def count(self, c_rate: float, variance: float, seconds: int = 1) -> None:
        """Take a step whose voltage is not to be learned from."""
        if self._row.seconds:
            self._row.drawn += c_rate * seconds / 3600
            self._row.variance += variance
        else:
            drawn, before_s, before = self._left
            self._left = (drawn + c_rate * seconds / 3600, before_s + seconds, before + variance)

    def interrupt(self) -> bool:
        """Note a gap, and say whether that ended a row."""
        ended = self._close_row()
        self._after_gap, self._fresh_s, self._limit_s = True, 0, _ROW_S
        return ended

    def _close_row(self) -> bool:
        """A row too short to keep still has its charge counted."""
        row, self._row, (drawn, before_s, variance) = self._row, _OpenRow(), self._left
        self._cycles += row.moved / 2
        if not row.seconds or (row.seconds < _SHORTEST_ROW_S and not row.missing and row.moved < _ROW_CHARGE):
            self._left = (drawn + row.drawn, before_s + row.seconds, variance + row.variance)
            return False
        mean, *means = (total / row.seconds for total in row.sums)
        tie = (
            drawn + mean,
            (before_s + row.seconds / 2) / 3600,
            variance + row.variance / 2,
            self._after_gap,
        )
        marks = (self._cycles, mean - row.least_drawn, row.missing)
        self.add([*tie, *marks, *means, row.step_power, row.step_drop_v])
        self._left, self._after_gap = (row.drawn - mean, row.seconds / 2, row.variance / 2), False
        resting = row.moved < _RESTING_SHARE * _ROW_CHARGE * row.seconds / _ROW_S
        self._limit_s = min(2 * self._limit_s, _LONGEST_ROW_S) if resting else _ROW_S
        return True

    def keep_last(self, count: int) -> None:
        self._table = self._table[-count:].copy()

    def snapshot(self, newest: int = MAX_ROWS) -> dict[str, Any]:
        return {
            "added": self.added,
            "rows": base64.b64encode(self._table[-newest:].tobytes()).decode(),
            "left": list(self._left),
            "after_gap": self._after_gap,
            "open": asdict(self._row),
        }

    def restore(self, snapshot: dict[str, Any], rerated: float) -> None:
        """Add the snapshot's rows that are newer than those held, with charge and current times `rerated`."""
        table = np.frombuffer(base64.b64decode(snapshot["rows"], validate=True), "<f4").reshape(
            -1, len(Rows._fields)
        )
        (drawn, seconds, variance), new = map(float, snapshot["left"]), int(snapshot["added"]) - self.added
        if len(table) > MAX_ROWS or not (
            np.isfinite(table).all() and abs(drawn) < 1e3 and seconds >= 0 <= variance
        ):
            raise ValueError("the remembered rows are out of range")
        table = table[max(len(table) - new, 0) :] * np.array(
            [rerated ** _POWERS.get(name, 0) for name in Rows._fields], "<f4"
        )
        if 0 < len(table) < new:
            table[0, _AFTER_GAP] = 1
        self._table = self._thinned(np.vstack([self._table, table]))
        self.added, self._left = self.added + new, (rerated * drawn, seconds, rerated**2 * variance)
        self._after_gap, self._row = bool(snapshot["after_gap"]), _OpenRow()
        if rerated == 1:
            self._row = _OPEN_ROW.validate_python(snapshot["open"])
            if len(self._row.sums) != len(_OpenRow().sums) or self._row.seconds < 0:
                raise ValueError("the open row is out of range")
        self._cycles = float(self._table[-1, _CYCLES]) if len(self._table) else 0.0

    def add(self, row: list[float]) -> None:
        self._table = self._thinned(np.concatenate([self._table, np.array([row], "<f4")]))
        self.added += 1

    def _thinned(self, table: NDArray[np.float32]) -> NDArray[np.float32]:
        if len(table) <= MAX_ROWS:
            return table
        piece = least_needed(Rows(*table.T), self._knee_v)
        table = np.delete(table, piece, axis=0)
        table[piece.start, _AFTER_GAP] = 1
        return table
