"""Current and voltage often come from two controllers. The prompter is made as slow as the other."""

from collections import deque

import numpy as np

from bmsd.estimation.diagnosis.timing import (
    IN_STEP,
    MAX_LAG_S,
    TAPS,
    Answer,
    Timing,
    held_timing,
    is_refreshed_each_second,
)

_FIRST_BATCH_S, _BATCH_S = 20, 240
_LONGEST_STEP_S = 2 * MAX_LAG_S + 1  # more of a span would show nothing more
_TYPICAL_ANSWER = (1.0, 0.06, 0.04, 0.03, 0.02, 0.02)
_REPAID_S, _MOST_REPAID_SHARE = 60, 0.2  # of the current, so that a rest stays one
_SAME = 1e-9


class Lag:
    def __init__(self, own_answer: tuple[float, ...] = _TYPICAL_ANSWER) -> None:
        """A model may answer more slowly than a typical cell, as one trained on filtered logs does."""
        self.timing, self.needed = IN_STEP, False
        self.mean_s = 0.0  # by which the voltage is the later
        self._answer = Answer(tuple(map(max, own_answer, _TYPICAL_ANSWER)))
        self._c_rates: deque[float] = deque(maxlen=_BATCH_S + TAPS)
        self._volts: deque[float] = deque(maxlen=_BATCH_S + TAPS)
        self._batch_s = _FIRST_BATCH_S
        self._could_show = False  # a slow sender's steps are longer than any lag
        self._owed = 0.0  # the charge that holding the current has left uncounted, in C-rate seconds
        self._last: tuple[float, float] | None = None  # as aligned
        self._unmeasured_s = self._held_s = 0

    def adopt(self, timing: Timing) -> None:
        self._last = self._last if self.needed else None
        self.timing, self.needed, self.mean_s = timing, timing != IN_STEP, timing.mean_lag_s

    def interrupt(self) -> None:
        self._c_rates.clear()
        self._volts.clear()
        self._unmeasured_s = self._held_s = 0
        self._last = None

    def align(self, c_rate: float, cell_v: float, seconds: int = 1) -> tuple[float, float]:
        for _ in range(seconds if seconds < _LONGEST_STEP_S else _LONGEST_STEP_S):
            self._c_rates.append(c_rate)
            self._volts.append(cell_v)
            self._unmeasured_s += 1
        if seconds <= MAX_LAG_S:
            self._could_show = True
        if self._unmeasured_s >= self._batch_s:
            if self._could_show:
                self._measure()
            self._unmeasured_s, self._could_show = 0, False
        if not self.needed:
            return c_rate, cell_v
        self._last = self._slowed(*self._delayed())
        return self._last

    def recent_swings(self) -> tuple[float, float]:
        """How far current and voltage have moved, so lately that the other may yet answer."""
        recent_s = MAX_LAG_S + abs(self.timing.hold_s)
        c_rates, volts = (list(each)[-recent_s - 1 :] or [0.0] for each in (self._c_rates, self._volts))
        return max(c_rates) - min(c_rates), max(volts) - min(volts)

    def _delayed(self) -> tuple[float, float]:
        lag_s = self.timing.lag_s
        return _before(self._c_rates, max(lag_s, 0.0)), _before(self._volts, max(-lag_s, 0.0))

    def _slowed(self, c_rate: float, cell_v: float) -> tuple[float, float]:
        if self._last is None:
            return c_rate, cell_v
        (last_c_rate, last_v), (_, filter_s, hold_s) = self._last, self.timing
        if not hold_s:
            kept = self.timing.filter_kept
            if filter_s > 0:
                return c_rate + kept * (last_c_rate - c_rate), cell_v
            return c_rate, cell_v + kept * (last_v - cell_v)
        # A reading may equal the last, so none is awaited for long.
        moved = cell_v - last_v if hold_s > 0 else c_rate - last_c_rate
        self._held_s = 0 if abs(moved) > _SAME or self._held_s >= abs(hold_s) else self._held_s + 1
        if hold_s < 0:
            return c_rate, last_v if self._held_s else cell_v
        most = _MOST_REPAID_SHARE * abs(c_rate)
        held_c_rate = last_c_rate if self._held_s else c_rate + min(max(self._owed / _REPAID_S, -most), most)
        self._owed += c_rate - held_c_rate
        return held_c_rate, cell_v

    def _measure(self) -> None:
        c_rates, volts = np.array(self._c_rates), np.array(self._volts)
        if not self._answer.add(c_rates, volts, self._unmeasured_s):
            return
        before = self.timing
        timing = held_timing(c_rates, volts) or self._answer.timing(before)
        if before.hold_s and not (timing and timing.hold_s):
            # A batch with few steps may not show a hold, which then passes for a filter or its mean lag.
            other = timing and not timing.filter_s and abs(timing.mean_lag_s - self.mean_s) >= 1
            if not (other or is_refreshed_each_second(volts if before.hold_s > 0 else c_rates)):
                timing = before
        if timing:
            self._batch_s = min(2 * self._batch_s, _BATCH_S)
            self.adopt(timing)


def _before(values: deque[float], seconds: float) -> float:
    newer = min(int(seconds) + 1, len(values))
    older = min(newer + (seconds % 1 > 0), len(values))
    return (values[-newer] + values[-older]) / 2
