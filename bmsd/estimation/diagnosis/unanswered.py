"""A single step of the current that a still voltage does not answer, as when a charger stops."""

from collections import deque

from bmsd.estimation.diagnosis.timing import MAX_LAG_S

_RAMP_C_RATE = 0.03  # in a second: a step may take several, and anything slower is a drift
_STOPPED_C_RATE = 0.02
_MARGIN = 2.0  # the resistance may have been measured on a colder pack
_LEAST_C_RATE = 0.1
_GLITCH_S = 3


class UnansweredStep:
    def __init__(self) -> None:
        self.seconds = 0  # since the step, or 0 if there was none
        self._moved_v: deque[float] = deque(maxlen=MAX_LAG_S + 3)
        self._c_rate: float | None = None
        self._ramp_c_rate = self._before_c_rate = 0.0

    def interrupt(self) -> None:
        self._c_rate = None

    def moved(self, c_rate: float, cell_v: float) -> None:
        self._moved_v.append(cell_v)
        self._c_rate, self._ramp_c_rate, self.seconds = c_rate, 0.0, 0

    def stood(self, c_rate: float, seconds: int, still_s: int, hidden_v: float, resistance: float) -> None:
        """A change of up to `hidden_v` need not show."""
        change = 0.0 if self._c_rate is None else c_rate - self._c_rate
        self._c_rate = c_rate
        self._ramp_c_rate = self._ramp_c_rate + change if abs(change) > _RAMP_C_RATE else 0.0
        if self.seconds:
            # A glitch is undone at once.
            undone = self.seconds <= _GLITCH_S and abs(c_rate - self._before_c_rate) < _RAMP_C_RATE
            self.seconds, self._ramp_c_rate = 0 if undone else self.seconds + seconds, 0.0
        elif abs(self._ramp_c_rate) > max(_MARGIN * hidden_v / resistance, _LEAST_C_RATE):
            # A charger lowers its current to hold the voltage, and a late current follows its answer.
            tapering = c_rate < -_STOPPED_C_RATE and change > 0
            answered_early = still_s <= MAX_LAG_S + 1 and max(self._moved_v) - min(self._moved_v) > hidden_v
            self.seconds = int(not (tapering or answered_early))
            self._before_c_rate = c_rate - self._ramp_c_rate
