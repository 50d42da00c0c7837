"""A DC link's capacitors empty at a steady pace once the contactors open. A pack's relaxation slows."""

from math import inf

from bmsd.estimation.diagnosis.timing import MAX_LAG_S
from bmsd.estimation.narx.rest import QUIET_C_RATE

DECAYING = "the voltage is falling away with no current, as behind open contactors; map the pack's own side"

_SILENCE_S, _CHARGING_C_RATE = 60, 0.015
_RELAXING_V = 0.1  # the most that a pack falls in a second, times the seconds since its charge
_SLOWEST_V_PER_S = 0.002
_STEP_V = 0.012  # no step counts for more, as a load may have made it
_DECAYED_V, _MOST_DECAYED_V, _SWING_V = 0.03, 0.07, 0.03


class Decay:
    def __init__(self) -> None:
        self._seen_s = self._charged_s = -inf
        self._cell_v = self._lowest_v = 0.0
        self._first_v: float | None = None  # of this rest; a fall to it may only undo an unseen charge
        self._decayed_v = 0.0  # beyond what a pack could
        self._swung = False  # as under a load that the sensor does not see
        self.falling_s = 0

    def push(self, time_s: float, c_rate: float, cell_v: float) -> bool:
        """Whether it has fallen for longer than a late current would explain."""
        passed_s, fall_v = time_s - self._seen_s, self._cell_v - cell_v
        self._seen_s, self._cell_v = time_s, cell_v
        woke = not 0 <= passed_s < _SILENCE_S
        if woke or c_rate < -_CHARGING_C_RATE:
            self._charged_s = time_s
        if woke or not -QUIET_C_RATE < c_rate < QUIET_C_RATE:
            self._decayed_v, self._swung, self._first_v, self.falling_s = 0.0, False, None, 0
            return False
        self._first_v = self._first_v or cell_v
        pace = _SLOWEST_V_PER_S + _RELAXING_V / max(time_s - self._charged_s, 1.0)
        self._lowest_v = min(self._lowest_v, cell_v) if self._decayed_v else cell_v
        self._swung = self._swung or cell_v > self._lowest_v + _SWING_V
        decayed_v = self._decayed_v + min(fall_v - pace * passed_s, _STEP_V * (cell_v < self._first_v))
        self._decayed_v = min(max(decayed_v, 0.0), _MOST_DECAYED_V)
        self.falling_s = self.falling_s + 1 if self._decayed_v > _DECAYED_V and not self._swung else 0
        return self.falling_s > MAX_LAG_S
