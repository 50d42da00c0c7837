"""A charge that a gap hid, on a flat curve.

Its plateau lies within a sensor's error of most of the range, so no one reading shows that. But the error is
the same before and after the gap, and a charge lifts the rest voltage by more than a parked pack recovers.
"""

from math import exp, hypot, sqrt

import numpy as np

from bmsd.estimation.learning.climb import CHARGING_C_RATE
from bmsd.estimation.learning.memory import STALE_S
from bmsd.estimation.learning.reader import PackReading
from bmsd.estimation.types import Belief

_MEMORY_S = 120
_FRESH_S, _JUDGED_S = 60, 90  # a stale start has left the smoothed readings by the first
_SURENESS = 4  # a power that favours the readings under light load
_RECOVERY_V, _LEAST_V = 0.015, 0.008
# The SOC read, and the SOC that it then stands for: most charges go on to full.
# Below these, a parked pack recovers much more, and a short charge lifts it as far.
_READ_SOCS, _CHARGED_SOCS = (0.5, 0.65, 1.0), (0.55, 0.85, 1.0)
_LEAST_SIGMA = 0.12


class HiddenCharge:
    """The first readings after a gap are the surest, and raise a suspicion. Later ones must bear it out."""

    def __init__(self, saved: list[float] | None = None) -> None:
        self._before_v = None if saved is None else Belief(*saved)
        if self._before_v and not _is_possible(self._before_v):
            raise ValueError("the last rest voltage is out of range")
        self._begin()

    def _begin(self) -> None:
        self._recent_v: Belief | None = None
        self._weight = self._drawn_c_rate_s = 0.0
        self._read_soc: float | None = None

    @property
    def suspected(self) -> bool:
        return self._read_soc is not None

    def interrupt(self) -> None:
        self._before_v = self._before_v or self._recent_v
        self._begin()

    def count(self, c_rate_s: float) -> None:
        self._drawn_c_rate_s += c_rate_s

    def read(
        self, reading: PackReading, lasting_v: float, soc: float, seconds: int, age_s: int
    ) -> Belief | None:
        """The SOC in place of `soc`, once a charge has shown. `lasting_v` of the reading's error cancels."""
        passing_v = sqrt(max(reading.rest.error_v**2 - lasting_v**2, 0.0) + _LEAST_V**2)
        now_v, before_v = Belief(reading.rest.cell_v, passing_v), self._before_v
        if age_s >= _FRESH_S or (age_s >= STALE_S and not before_v):
            self._remember(now_v, seconds)
        if not before_v or age_s < STALE_S:
            return None
        if _sure_rise_v(before_v, now_v) > _RECOVERY_V and reading.soc > _READ_SOCS[0] and not self.suspected:
            self._read_soc = reading.soc
        if age_s < _JUDGED_S or not self._recent_v:
            return None
        read_soc, self._read_soc, self._before_v = self._read_soc, None, None
        # A charge that is running lifts the voltage by itself.
        charging = self._drawn_c_rate_s < -CHARGING_C_RATE * age_s
        if read_soc is None or charging or _sure_rise_v(before_v, self._recent_v) < _RECOVERY_V / 2:
            return None
        charged_soc = float(np.interp(max(read_soc, soc), _READ_SOCS, _CHARGED_SOCS))
        return Belief(charged_soc, max((1 - charged_soc) / 2, _LEAST_SIGMA))

    def snapshot(self) -> list[float] | None:
        last_v = self._before_v or self._recent_v
        return [round(volts, 4) for volts in last_v] if last_v and _is_possible(last_v) else None

    def _remember(self, now_v: Belief, seconds: int) -> None:
        weight = seconds / now_v.sigma**_SURENESS
        self._weight = weight + self._weight * exp(-seconds / _MEMORY_S)
        pairs = zip(self._recent_v or now_v, now_v, strict=True)
        self._recent_v = Belief(*(old + (new - old) * weight / self._weight for old, new in pairs))


def _sure_rise_v(before_v: Belief, now_v: Belief) -> float:
    return now_v.value - before_v.value - hypot(now_v.sigma, before_v.sigma)


def _is_possible(rest_v: Belief) -> bool:
    return 2 <= rest_v.value <= 4 and 0.001 <= rest_v.sigma <= 1
