"""The delay between current and voltage, which often come from two controllers, and its removal."""

from collections import deque

import numpy as np

MAX_LAG_S = 5
_TAPS = 2 * MAX_LAG_S + 1
_SPACINGS = np.abs(np.subtract.outer(np.arange(_TAPS), np.arange(_TAPS)))
_FIRST_BATCH_S, _BATCH_S = 20, 240
_MEMORY_POWER, _LEAST_POWER = 50.0, 0.1  # sums of squared steps of the C-rate
_CLEAR_SHARE = 0.6  # of the whole answer, that two neighbouring seconds must hold
_OWN_DELAY_S = 0.1  # a cell's first RC pair
_CHANGE_S = 0.35  # more than half a step, so that a lag between two steps does not flicker


class Lag:
    """Regresses the voltage's steps on the current's, earlier and later, and sees where the answer lies."""

    def __init__(self) -> None:
        self.seconds = 0.0  # by which the voltage is the later, in halves
        self._c_rates: deque[float] = deque(maxlen=_BATCH_S + _TAPS)
        self._volts: deque[float] = deque(maxlen=_BATCH_S + _TAPS)
        self._auto, self._cross = np.zeros(_TAPS), np.zeros(_TAPS)
        self._unmeasured_s = 0
        self._batch_s = _FIRST_BATCH_S
        self._could_show = False  # a slow sender's steps are longer than any lag

    def interrupt(self) -> None:
        self._c_rates.clear()
        self._volts.clear()
        self._unmeasured_s = 0

    def align(self, c_rate: float, cell_v: float, seconds: int = 1) -> tuple[float, float]:
        """The earlier of the two is held back."""
        for _ in range(seconds if seconds < _TAPS else _TAPS):
            self._c_rates.append(c_rate)
            self._volts.append(cell_v)
            self._unmeasured_s += 1
        if seconds <= MAX_LAG_S:
            self._could_show = True
        if self._unmeasured_s >= self._batch_s:
            if self._could_show or self.seconds:
                self._measure()
            self._unmeasured_s, self._could_show = 0, False
        if self.seconds > 0:
            return _before(self._c_rates, self.seconds), cell_v
        return c_rate, _before(self._volts, -self.seconds) if self.seconds else cell_v

    def recent_swings(self) -> tuple[float, float]:
        """How far current and voltage have moved, so lately that the other may yet answer."""
        c_rates, volts = (list(each)[-MAX_LAG_S - 1 :] or [0.0] for each in (self._c_rates, self._volts))
        return max(c_rates) - min(c_rates), max(volts) - min(volts)

    def _measure(self) -> None:
        count = min(self._unmeasured_s + _TAPS, len(self._volts))
        steps = np.diff(np.array(self._c_rates)[-count:])
        inner = steps[MAX_LAG_S:-MAX_LAG_S]
        if (power := float(inner @ inner)) < _LEAST_POWER / 100:
            return
        drops_v = -np.diff(np.array(self._volts)[-count:])
        kept = _MEMORY_POWER / (_MEMORY_POWER + power)
        self._auto = kept * self._auto + np.correlate(np.append(inner, np.zeros(_TAPS - 1)), inner)
        self._cross = kept * self._cross + np.correlate(drops_v, inner)
        if self._auto[0] < _LEAST_POWER:
            return
        answer = np.linalg.solve(self._auto[_SPACINGS] + 0.01 * self._auto[0] * np.eye(_TAPS), self._cross)
        pairs = answer[:-1] + answer[1:]
        first = int(pairs.argmax())
        if pairs[first] <= _CLEAR_SHARE * np.abs(answer).sum():
            return
        self._batch_s = min(2 * self._batch_s, _BATCH_S)
        lag_s = first - MAX_LAG_S + min(max(answer[first + 1] / pairs[first], 0.0), 1.0) - _OWN_DELAY_S
        if abs(lag_s - self.seconds) > _CHANGE_S:
            self.seconds = round(2 * lag_s) / 2


def _before(values: deque[float], seconds: float) -> float:
    newer = min(int(seconds) + 1, len(values))
    older = min(newer + (seconds % 1 > 0), len(values))
    return (values[-newer] + values[-older]) / 2
