"""From a pack's sample to one cell's second, or to the reason why there is none."""

from math import isfinite
from typing import NamedTuple

from bmsd.estimation.diagnosis.decay import DECAYING, Decay
from bmsd.estimation.diagnosis.findings import TEMPERATURE_IMPLAUSIBLE, Finding
from bmsd.estimation.diagnosis.sensors import Plausibility
from bmsd.estimation.method import Second
from bmsd.estimation.model import Cell
from bmsd.estimation.types import Sample, new_tuple

_POSSIBLE_C = (-40.0, 100.0)  # -40 is the usual reading of a sensor that is unplugged
_GLITCH_S = 5
_NO_TEMPERATURE_S = 60
_ROOM_C = 25.0


class Unusable(NamedTuple):
    reason: str
    c_rate: float | None = None  # if that much can be believed


class Inputs:
    def __init__(self, cell: Cell, capacity_ah: float, series: int) -> None:
        self._capacity_ah, self._series, self._needs_temperature = (
            capacity_ah,
            series,
            bool(cell.temperature_c),
        )
        self._plausibility, self._decay = Plausibility(cell, series), Decay()
        # Until one is heard: room temperature, or the nearest to it that the model was trained on.
        coldest_c, hottest_c = cell.temperature_c or (_ROOM_C, _ROOM_C)
        self._temperature_c = min(max(_ROOM_C, coldest_c), hottest_c)
        self._seconds_without_temperature = self._impossible_s = 0
        self.finding: Finding | None = None

    @property
    def assumption(self) -> str | None:
        """What has had to be assumed, for so long that the estimate is degraded."""
        if self._needs_temperature and self._seconds_without_temperature > _NO_TEMPERATURE_S:
            return f"no temperature; assuming {self._temperature_c:.0f} °C"
        return None

    @property
    def calm(self) -> bool:
        return not self._impossible_s

    @property
    def doubtful(self) -> bool:
        """Whether the next seconds may show that the last was unusable."""
        return self._decay.falling_s > 0

    def hold(self, seconds: int) -> None:
        """Pass so many more like the last."""
        if self._seconds_without_temperature:
            self._seconds_without_temperature += seconds

    def scale(self, sample: Sample) -> Second | Unusable:
        time_s, current_a, voltage_v, temperature_c, _, _ = sample
        if current_a is None or not isfinite(current_a):
            return Unusable("no current")
        c_rate = current_a / self._capacity_ah
        if abs(c_rate) > self._plausibility.max_c_rate:
            return Unusable("the current is impossibly large; check `capacity_ah` and the unit")
        if voltage_v is None or not isfinite(voltage_v):
            return Unusable("no voltage", c_rate)
        cell_v = voltage_v / self._series
        if fault := self._plausibility.voltage_fault(cell_v):
            return Unusable(fault, c_rate)
        if self._decay.push(time_s, c_rate, cell_v):
            return Unusable(DECAYING, c_rate)
        if temperature_c is None or not isfinite(temperature_c):
            self._seconds_without_temperature += 1
        elif _POSSIBLE_C[0] < temperature_c < _POSSIBLE_C[1]:
            self._temperature_c, self.finding = temperature_c, None
            self._seconds_without_temperature = self._impossible_s = 0
        else:
            self._impossible_s += 1
            self.finding = TEMPERATURE_IMPLAUSIBLE if self._impossible_s > _GLITCH_S else None
        return new_tuple(Second, (c_rate, cell_v, self._temperature_c, sample, 1))
