"""A charge that a gap hid, on a flat curve.

Its plateau lies within a sensor's error of most of the range, so no one reading shows that. But the error is
the same before and after the gap, and a charge lifts the rest voltage by more than a parked pack recovers.
"""

from math import exp, hypot

from bmsd.estimation.learning.memory import STALE_S
from bmsd.estimation.learning.reader import PackReading
from bmsd.estimation.types import Belief

_MEMORY_S, _JUDGED_S = 120, 60
_SURENESS = 4  # a power that favours the readings under light load
_RECOVERY_V = 0.015
_LOWEST_SOC = 0.4  # below, a pack recovers much more, and a reading tells the SOC
_LEAST_SIGMA = 0.12


class HiddenCharge:
    def __init__(self, saved: list[float] | None = None) -> None:
        self._before_v = None if saved is None else Belief(*map(float, saved))
        if self._before_v and not all(0 < volts < 10 for volts in self._before_v):
            raise ValueError("the last rest voltage is out of range")
        self._recent_v: Belief | None = None
        self._weight = 0.0

    def interrupt(self) -> None:
        self._before_v, self._recent_v, self._weight = self._recent_v or self._before_v, None, 0.0

    def read(self, reading: PackReading, soc: float, seconds: int, age_s: int) -> Belief | None:
        """The SOC in place of `soc`, if the reading shows a charge. Most go on to full."""
        if age_s < STALE_S:
            return None
        now_v, before_v = Belief(*reading.rest[:2]), self._before_v
        weight = seconds / now_v.sigma**_SURENESS
        self._weight = weight + self._weight * exp(-seconds / _MEMORY_S)
        pairs = zip(self._recent_v or now_v, now_v, strict=True)
        self._recent_v = Belief(*(old + (new - old) * weight / self._weight for old, new in pairs))
        if age_s > _JUDGED_S:
            self._before_v = None
        if not before_v or reading.soc < _LOWEST_SOC:
            return None
        if now_v.value - before_v.value < _RECOVERY_V + hypot(now_v.sigma, before_v.sigma):
            return None
        self._before_v, room = None, (1 - min(max(reading.soc, soc), 1.0)) / 2
        return Belief(1 - room, max(room, _LEAST_SIGMA))

    def snapshot(self) -> list[float] | None:
        last_v = self._recent_v or self._before_v
        return None if last_v is None else [round(volts, 4) for volts in last_v]
