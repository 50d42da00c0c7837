"""After a gap, the first readings may be those from before it, or a waking controller's defaults."""

from bmsd.estimation.learning.memory import STALE_S

_DEFAULTS_S = 30  # for one that has not changed at all
_STALE_V, _MOST_V_PER_C = 0.05, 1.0
_DEFAULT_C_RATE, _LEAST_V_PER_C = 0.3, 0.02


class FirstReadings:
    """They may be a pack's only rest, so they count, unless one signal then moves without the other."""

    def __init__(self) -> None:
        self.age_s = 0
        self._first = self._last = (0.0, 0.0)  # current and voltage

    def disproved(self, c_rate: float, cell_v: float, seconds: int) -> bool:
        if self.age_s >= _DEFAULTS_S:
            return False
        (first_c_rate, first_v), (last_c_rate, last_v) = self._first, self._last
        moved, moved_v = abs(c_rate - first_c_rate), abs(cell_v - first_v)
        stale = (self.age_s < STALE_S or last_v == first_v) and moved_v > _STALE_V + _MOST_V_PER_C * moved
        fell = abs(first_c_rate) - abs(c_rate) > _DEFAULT_C_RATE and last_c_rate == first_c_rate
        false = self.age_s > 0 and (stale or (fell and moved_v < _LEAST_V_PER_C * moved))
        self._last = (c_rate, cell_v)
        if false or not self.age_s:
            self._first, self.age_s = self._last, 0
        self.age_s += seconds
        return false
