"""The end of a charge on a flat curve, where the voltage turns sharply up, or is held as the current tapers.

A cell that is still above the plateau at a start is full too, and so is one that a charger keeps there.
"""

from collections import deque

import numpy as np

from bmsd.estimation.circuit import SOC_GRID
from bmsd.estimation.model import Floats
from bmsd.estimation.narx.rest import QUIET_C_RATE

_CHARGING_C_RATE, _CHARGING_S = 0.01, 120  # longer than any braking
_PLATEAU_SOC, _ABOVE_PLATEAU_V, _RESTED_ABOVE_V = 0.85, 0.11, 0.05
_TAPERED_C_RATE = 0.12
_HELD_V, _TAPERED_SHARE = 0.01, 0.5
_MISSING_PER_V = 0.4  # where a charger holds less than the knee's voltage
_FLOAT_ABOVE_V, _FLOAT_S = 0.025, 1800
_RISE_V, _RISE_SPAN = 0.02, 0.02  # so much within this share of the capacity
_MARKS = 8
_RESTED_S = range(3, 8)  # after a start; any load soon brings a full cell to the plateau
_RESTED_MISSING = 0.01
_LEAST_MISSING, _MISSING_PER_C = 0.003, 0.06  # a faster charge meets the knee sooner


class Knee:
    def __init__(self, ocv_v: Floats) -> None:
        plateau_v = float(np.interp(_PLATEAU_SOC, SOC_GRID, ocv_v))
        self._lowest_v, self._lowest_rested_v = plateau_v + _ABOVE_PLATEAU_V, plateau_v + _RESTED_ABOVE_V
        self._lowest_float_v = plateau_v + _FLOAT_ABOVE_V
        self._marks: deque[tuple[float, float]] = deque(maxlen=_MARKS)
        self.restart()

    def restart(self) -> None:
        self._above_s: int | None = 0  # since the start, if every second was above the plateau with no charge
        self._was_full = False  # and has not been back to the plateau
        self._held_v, self._held_s, self._most_c_rate = 0.0, 0, 0.0  # that this voltage has driven
        self.interrupt()

    def interrupt(self) -> None:
        self._charging_s, self._unmarked = 0, 0.0
        self._marks.clear()

    def push(self, c_rate: float, cell_v: float, recent_c_rate: float, seconds: int = 1) -> float:
        """The SOC that is missing to full, or 0 before the knee. `recent_c_rate` is a mean over minutes."""
        if abs(cell_v - self._held_v) > _HELD_V:
            self._held_v, self._held_s, self._most_c_rate = cell_v, 0, 0.0
        self._held_s += seconds
        self._most_c_rate = max(self._most_c_rate, -max(c_rate, recent_c_rate))
        missing = (
            self._past_knee(c_rate, cell_v, recent_c_rate, seconds)
            or self._after_taper(-min(c_rate, recent_c_rate), cell_v)
            or self._on_float(c_rate, cell_v)
        )
        self._was_full = bool(missing) or (self._was_full and cell_v > self._lowest_float_v)
        return missing

    def _on_float(self, c_rate: float, cell_v: float) -> float:
        """What is counted there is the sensor's offset."""
        if self._was_full and self._held_s > _FLOAT_S and abs(c_rate) < QUIET_C_RATE:
            return _LEAST_MISSING if cell_v > self._lowest_v else _RESTED_MISSING
        return 0.0

    def _after_taper(self, charging_c_rate: float, cell_v: float) -> float:
        """Many owners charge to less than the knee's voltage. A cold cell's plateau lies as high, but there
        the current keeps up."""
        height = min((cell_v - self._lowest_rested_v) / (self._lowest_v - self._lowest_rested_v), 1.0)
        tapered_c_rate = min(_TAPERED_SHARE * self._most_c_rate, _TAPERED_C_RATE * height)
        if not _CHARGING_C_RATE < charging_c_rate < tapered_c_rate:
            return 0.0
        short_v = max(self._lowest_v - cell_v, 0.0)
        return _LEAST_MISSING + _MISSING_PER_C * charging_c_rate + _MISSING_PER_V * short_v

    def _past_knee(self, c_rate: float, cell_v: float, recent_c_rate: float, seconds: int) -> float:
        charging = c_rate <= -_CHARGING_C_RATE
        if self._above_s is not None:
            self._above_s = None if charging or cell_v < self._lowest_rested_v else self._above_s + seconds
        if not charging:
            if self._charging_s:
                self.interrupt()
            return _RESTED_MISSING if self._above_s and self._above_s in _RESTED_S else 0.0
        self._charging_s += seconds
        self._unmarked -= c_rate * seconds / 3600
        if self._charging_s < _CHARGING_S:
            return 0.0
        if self._unmarked >= _RISE_SPAN / _MARKS or not self._marks:
            self._unmarked = 0.0
            self._marks.append((c_rate, cell_v))
        if cell_v < self._lowest_v:
            return 0.0
        # A rise counts only if no rise of the current, now or lately, explains it.
        then_c_rate, then_v = self._marks[0]
        steady = c_rate > 1.05 * max(then_c_rate, recent_c_rate)
        missing = _LEAST_MISSING - _MISSING_PER_C * c_rate
        if steady and cell_v - then_v > _RISE_V:
            return max(missing * _RISE_V / (cell_v - then_v), _LEAST_MISSING)
        return missing if -min(c_rate, recent_c_rate) < _TAPERED_C_RATE else 0.0
