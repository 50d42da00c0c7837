"""How the voltage has risen over the last of a charge."""

from collections import deque
from typing import NamedTuple

CHARGING_C_RATE = 0.01
_CHARGING_S = 120  # longer than any braking
_SPAN, _MARKS = 0.02, 8  # so much of the capacity is remembered
_SMOOTHING_S = 10
_STEADY_SHARE = 1.05


class _Mark(NamedTuple):
    c_rate: float
    cell_v: float


class Climb:
    """A rise counts only if no rise of the current, now or lately, explains it."""

    def __init__(self) -> None:
        self._marks: deque[_Mark] = deque(maxlen=_MARKS)
        self._seconds, self._unmarked, self._mean_v = 0, 0.0, 0.0
        self.rise_v = 0.0  # over the span
        self.bend_v = 0.0  # by which its second half rose more than its first, as no settling drop does

    @property
    def under_way(self) -> bool:
        return bool(self._marks)

    def push(self, c_rate: float, cell_v: float, recent_c_rate: float, seconds: int) -> None:
        """Take a step of a charge."""
        self._seconds += seconds
        self._unmarked -= c_rate * seconds / 3600
        self._mean_v += min(seconds / min(self._seconds, _SMOOTHING_S), 1.0) * (cell_v - self._mean_v)
        if self._seconds < _CHARGING_S:
            return
        marks = self._marks
        if self._unmarked >= _SPAN / _MARKS or not marks:
            self._unmarked = 0.0
            marks.append(_Mark(c_rate, self._mean_v))

        def rise_since_v(mark: _Mark, now_v: float) -> float:
            return (now_v - mark.cell_v) * (c_rate > _STEADY_SHARE * max(mark.c_rate, recent_c_rate))

        first, middle = marks[0], marks[len(marks) // 2]
        self.rise_v = rise_since_v(first, cell_v)
        if len(marks) == _MARKS:
            self.bend_v = rise_since_v(middle, self._mean_v) - max(middle.cell_v - first.cell_v, 0.0)
