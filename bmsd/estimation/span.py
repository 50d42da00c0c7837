"""Seconds that bring nothing new are gathered into a span, which costs one step."""

from dataclasses import fields
from math import nan
from operator import attrgetter
from typing import Any, NamedTuple

from bmsd.estimation.method import Outlook, Second
from bmsd.estimation.model import Floats
from bmsd.estimation.types import Estimate, Sample, new_tuple

_NEAR_C_RATE, _NEAR_V, _NEAR_C = 0.01, 0.004, 1.0
_STRAIGHT = 1e-7
_MOST_SOC = 0.005  # in one span, as the display waits for its end
_AFTER_THE_SOC = attrgetter(*(field.name for field in fields(Estimate)[4:]))


class News:
    """A slow sender's readings are held or joined by straight lines, and a parked pack's hardly move."""

    def __init__(self, capacity_ah: float, series: int) -> None:
        self._near_a, self._near_v = _NEAR_C_RATE * capacity_ah, _NEAR_V * series
        self._last = (nan, nan, nan, nan, nan)  # time, current and voltage, and the change of the last two
        self._marked_a = self._marked_v = nan
        self._marked_c: float | None = None

    def is_in(self, sample: Sample) -> bool:
        """Is shown every sample. One that is incomplete, or follows a gap, is always news."""
        time_s, current_a, voltage_v, temperature_c, _, _ = sample
        if current_a is None or voltage_v is None:
            return True
        last_s, last_a, last_v, last_rise_a, last_rise_v = self._last
        rise_a, rise_v, marked_c = current_a - last_a, voltage_v - last_v, self._marked_c
        self._last = (time_s, current_a, voltage_v, rise_a, rise_v)
        if (
            0 <= time_s - last_s < 1.5
            and (
                abs(rise_a - last_rise_a) + abs(rise_v - last_rise_v) < _STRAIGHT
                or (
                    abs(current_a - self._marked_a) < self._near_a
                    and abs(voltage_v - self._marked_v) < self._near_v
                )
            )
            and (
                temperature_c is marked_c
                if temperature_c is None or marked_c is None
                else abs(temperature_c - marked_c) < _NEAR_C
            )
        ):
            return False
        self._marked_a, self._marked_v, self._marked_c = current_a, voltage_v, temperature_c
        return True


class Estimates(NamedTuple):
    """Of consecutive seconds."""

    standing: list[Estimate]  # a span's seconds share one, whose time and SOC are from before it
    socs: Floats  # NaN where unknown

    def column(self, name: str) -> list[Any] | Floats:
        return self.socs if name == "soc" else list(map(attrgetter(name), self.standing))


class _Sums(NamedTuple):
    seconds: int
    charge_as: float
    volt_seconds: float


class Span:
    """Until it ends, the estimate from before it stands, but for the SOC, which is counted."""

    def __init__(
        self, first: Second, before: Estimate, outlook: Outlook, capacity_ah: float, series: int
    ) -> None:
        self._first, self._capacity_ah, self._series = first, capacity_ah, series
        self._before = before
        longest_s, self.soc, offset_c_rate, soh = outlook
        self._offset_a, self._soc_per_as = offset_c_rate * capacity_ah, 1 / (3600 * soh * capacity_ah)
        self.longest_s = min(longest_s, 3600 * _MOST_SOC / (abs(first.c_rate) + 1e-9))
        self.seconds, self._charge_as, self._volt_seconds, self._sample = 0, 0.0, 0.0, first.sample
        self._recorded = _Sums(0, 0.0, 0.0)

    def add(self, sample: Sample) -> Estimate:
        """Gives the estimate that stands."""
        current_a = sample[1] or 0.0
        self._sample = sample
        self.seconds += 1
        self._charge_as += current_a
        self._volt_seconds += sample[2] or 0.0
        self.soc -= (current_a - self._offset_a) * self._soc_per_as
        return self._before

    def estimate(self) -> Estimate:
        before, soc = self._before, min(max(self.soc, 0.0), 1.0)
        return Estimate(self._sample.time_s, before.status, before.reason, soc, *_AFTER_THE_SOC(before))

    def mean(self) -> Second:
        return self._mean_of(self.seconds, self._charge_as, self._volt_seconds)

    def unrecorded(self) -> Second | None:
        """The mean of the seconds since this was last asked."""
        before = self._recorded
        now = self._recorded = _Sums(self.seconds, self._charge_as, self._volt_seconds)
        if now == before:
            return None
        return self._mean_of(now[0] - before[0], now[1] - before[1], now[2] - before[2])

    def _mean_of(self, seconds: int, charge_as: float, volt_seconds: float) -> Second:
        c_rate, cell_v = charge_as / (seconds * self._capacity_ah), volt_seconds / (seconds * self._series)
        return new_tuple(Second, (c_rate, cell_v, self._first.temperature_c, self._sample, seconds))
