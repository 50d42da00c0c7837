"""How the voltage has risen over the last of a charge."""

from collections import deque
from dataclasses import dataclass

CHARGING_C_RATE = 0.01
STEADY_SHARE = 0.05  # by which a steady current may rise
_CHARGING_S = 120  # longer than any braking
_SPAN, _MARKS = 0.02, 8  # so much of the capacity is remembered
_SMOOTHING_S = 10


@dataclass(slots=True)
class _Mark:
    cell_v: float
    charge_c_rate: float
    # Until the next mark.
    most_c_rate: float = 0.0
    leap_v: float = 0.0  # the most in one step: noise, or a coarse signal's count


class Climb:
    """A rise counts only if no rise of the current, now or lately, explains it."""

    def __init__(self) -> None:
        self._marks: deque[_Mark] = deque(maxlen=_MARKS)
        self._seconds, self._unmarked = 0, 0.0
        self._last_v = self._mean_v = self._mean_c_rate = 0.0
        self.rise_v = 0.0  # over the span, surely
        # By which its second half surely rose more than its first, as no settling drop does.
        self.bend_v = 0.0

    @property
    def under_way(self) -> bool:
        return bool(self._marks)

    def push(self, charge_c_rate: float, cell_v: float, recent_c_rate: float, seconds: int) -> None:
        """Take a step of a charge. Both currents are positive."""
        self._seconds += seconds
        self._unmarked += charge_c_rate * seconds / 3600
        share = min(seconds / min(self._seconds, _SMOOTHING_S), 1.0)
        self._mean_v += share * (cell_v - self._mean_v)
        self._mean_c_rate += share * (charge_c_rate - self._mean_c_rate)
        leap_v, self._last_v = cell_v - self._last_v, cell_v
        if self._seconds < _CHARGING_S:
            return
        marks = self._marks
        if self._unmarked >= _SPAN / _MARKS or not marks:
            self._unmarked = 0.0
            marks.append(_Mark(self._mean_v, self._mean_c_rate))
        first, last = marks[0], marks[-1]
        last.most_c_rate, last.leap_v = max(last.most_c_rate, self._mean_c_rate), max(last.leap_v, leap_v)

        steady = charge_c_rate < (1 + STEADY_SHARE) * min(first.charge_c_rate, recent_c_rate)
        self.rise_v = steady * (cell_v - first.cell_v - max(mark.leap_v for mark in marks))
        if len(marks) == _MARKS:
            self.bend_v = self._bend_v(recent_c_rate)

    def _bend_v(self, recent_c_rate: float) -> float:
        marks, half = list(self._marks), _MARKS // 2
        first, before, middle, later = marks[0], marks[half - 1], marks[half], marks[half:]
        least_c_rate = min(before.charge_c_rate, middle.charge_c_rate, recent_c_rate)
        if max(mark.most_c_rate for mark in later) > (1 + STEADY_SHARE) * least_c_rate:
            return 0.0
        rise_v = self._mean_v - middle.cell_v - max(mark.leap_v for mark in later)
        return rise_v - max(middle.cell_v - first.cell_v, 0.0)
