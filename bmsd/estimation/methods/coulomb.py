"""Counting charge: the baseline that every other method has to beat."""

from collections.abc import Callable
from math import hypot, inf

from bmsd.estimation.health.classes import soh_class
from bmsd.estimation.health.tracker import STORED_SIGMA
from bmsd.estimation.method import Health, Method, Second

# A typical sensor's errors. Counting never corrects them, so they add up.
_OFFSET_C_RATE, _GAIN_ERROR = 0.005, 0.01
_START_SIGMA = 0.1


class Coulomb(Method):
    """Starts from the stored SOC, or from `first_soc` of the first second, and counts from there."""

    def __init__(self, first_soc: Callable[[Second], float], efficiency: float, soh: float) -> None:
        self._first_soc, self._efficiency, self._soh = first_soc, efficiency, soh
        self._start_sigma = _START_SIGMA
        self._drawn = self._drift = self._last_c_rate = 0.0

    def resume(self, soc: float | None, soc_sigma: float, soh: float | None) -> None:
        if soh is not None:
            self._soh, self.health = soh, Health(soh, STORED_SIGMA, soh_class(soh), None)
        if soc is not None:
            self.soc, self._start_sigma = soc, soc_sigma

    def step(self, second: Second) -> None:
        if self.soc is None:
            self.soc = self._first_soc(second)
        self.coast(second.c_rate)

    def coast(self, c_rate: float) -> None:
        if self.soc is None:
            return
        drawn = c_rate * (self._efficiency if c_rate < 0 else 1.0) / (3600 * self._soh)
        self.soc = min(max(self.soc - drawn, 0.0), 1.0)
        self._drawn += drawn
        self._drift += _OFFSET_C_RATE / 3600
        self._last_c_rate = c_rate
        self.soc_sigma = min(hypot(self._start_sigma, self._drift, _GAIN_ERROR * self._drawn), 0.5)

    def skip(self, gap_s: float) -> None:
        if gap_s < inf:
            self._drift += abs(self._last_c_rate) * gap_s / 3600
