"""Whether each signal is alive. A parked pack stands still too, so only the other signal can tell."""

from collections import deque

from bmsd.estimation.diagnosis.sensors import Resolution, StepResponse
from bmsd.estimation.diagnosis.unanswered import UnansweredStep

_LEAST_RESISTANCE_V_PER_C = 0.02  # until one has been measured
# Of the voltage signal: a change of so many counts cannot hide in its rounding, nor come from it.
_HIDDEN_COUNTS, _DITHER_COUNTS = 1.5, 2.5
_TURNS = 3
_SAME_V, _SAME_C_RATE = 1e-9, 1e-9  # a mean of equal frames may differ in its last digits
_HELD_S, _SUSPECT_S, _FROZEN_S, _REPEATED_S = 3, 12, 60, 90
_LEAST_V, _LEAST_C_RATE = 0.006, 0.1
_ONSET_S, _RELAXING_SHARE = 20, 0.1  # of a step's drop, that is still to come after it
_LEAST_CHARGE, _TAPER_SHARE = 0.03, 0.9
_LASTING_DROPS = 2.0  # of a steady current, over that of its first second

_NOISE_C_RATE = 0.01  # of a dead sensor
_STUCK_S, _TURN_MEMORY_S, _RAIL_MEMORY_S = 45, 300, 900
_SWING_C_RATE, _SWING_V, _NOISES = 0.3, 0.012, 9


class Zigzag:
    """Counts a signal's turns. A cell's relaxation and a charger's taper have next to none."""

    def __init__(self, value: float) -> None:
        self.turns = 0
        self._low = self._high = value
        self._direction = 0

    def push(self, value: float, size: float) -> bool:
        if value > self._high:
            self._high = value
        elif value < self._low:
            self._low = value
        if self._direction >= 0 and self._high - value > size:
            direction = -1
        elif self._direction <= 0 and value - self._low > size:
            direction = 1
        else:
            return False
        turned = self._direction != 0
        self._direction, self._low, self._high = direction, value, value
        self.turns += turned
        return turned


class StillVoltage:
    """A voltage that does not change at all: alone, or with the current, as when frames are repeated."""

    def __init__(self, response: StepResponse, resolution: Resolution) -> None:
        self._response, self._resolution = response, resolution
        self.flattest_v = 0.0  # the least that the whole capacity may move the voltage
        self._recent: deque[float] = deque(maxlen=_ONSET_S)
        self._step = UnansweredStep()
        self._usual_hold_s = 0.0  # a slow sender's
        self._cell_v = self._c_rate = self._marked_c_rate = self._charge = self._relaxing_v = 0.0
        self._alone = False  # the current has changed meanwhile
        self._deaf = False  # to its swings, or to the charge that it moved
        self.seconds = 0
        self.suspect = self.frozen = self.repeated = False

    def interrupt(self) -> None:
        self._recent.clear()
        self._step.interrupt()

    def push(self, c_rate: float, cell_v: float, seconds: int) -> None:
        if not -_SAME_V < cell_v - self._cell_v < _SAME_V:
            if self.seconds:
                self._end()
            self._cell_v = cell_v
            self._recent.append(c_rate)
            self._step.moved(c_rate, cell_v)
            if not (seconds := seconds - 1):
                return
        if not self.seconds:
            self._begin(c_rate)
        self.seconds += seconds
        if self.seconds - seconds < _HELD_S <= self.seconds:
            self._resolution.add_held(cell_v)
        hidden_v = _HIDDEN_COUNTS * self._resolution.cell_v
        self._step.stood(c_rate, seconds, self.seconds, hidden_v + _LEAST_V, self._resistance)
        self._alone = self._alone or abs(c_rate - self._c_rate) > _SAME_C_RATE
        if self._alone:
            self._swings.push(c_rate, max((hidden_v + _LEAST_V) / self._resistance, _LEAST_C_RATE))
        # A charger that holds the voltage lowers its current to do so.
        if self._charge <= 0 and _TAPER_SHARE * self._marked_c_rate < c_rate < 0:
            self._marked_c_rate, self._charge = c_rate, 0.0
        self._marked_c_rate = min(self._marked_c_rate, c_rate)
        if abs(c_rate) > _LEAST_C_RATE / 2:
            self._charge += c_rate * seconds / 3600
        if self.seconds < _SUSPECT_S:
            return
        # A resistive cell's taper is slow, and makes up for much.
        tapered_v = _LASTING_DROPS * self._resistance * (c_rate - self._marked_c_rate) * (c_rate < 0)
        overdue = (abs(self._charge) - _LEAST_CHARGE) * self.flattest_v > hidden_v + _LEAST_V + tapered_v
        self._deaf = self._deaf or overdue or self._swings.turns >= _TURNS
        self.suspect = self._deaf or self._step.seconds >= _SUSPECT_S
        self.frozen = (self.seconds if self._deaf else self._step.seconds) >= _FROZEN_S
        self.repeated = (
            not self._alone
            and self._relaxing_v > (0.0 if overdue else hidden_v)
            and self.seconds >= max(_REPEATED_S, 3 * self._usual_hold_s)
        )

    def _begin(self, c_rate: float) -> None:
        self._resistance = max(self._response.resistance_v_per_c or 0.0, _LEAST_RESISTANCE_V_PER_C)
        self._swings, self._alone, self._deaf = Zigzag(c_rate), False, False
        self._c_rate = self._marked_c_rate = c_rate
        self._charge = 0.0
        step = max(max(self._recent) - c_rate, c_rate - min(self._recent)) if self._recent else 0.0
        loaded = min(step, 2 * abs(c_rate)) > _LEAST_C_RATE
        self._relaxing_v = _RELAXING_SHARE * self._resistance * step * loaded

    def _end(self) -> None:
        if self._relaxing_v and not self._alone:
            self._usual_hold_s += (
                min(self.seconds, 2 * self._usual_hold_s + _REPEATED_S) - self._usual_hold_s
            ) / 3
        if self.seconds > _ONSET_S:
            self._recent.clear()
            self._recent.append(self._c_rate)
        self.seconds = 0
        self.suspect = self.frozen = self.repeated = False


class StillCurrent:
    """A current that stays at one level while the voltage swings: for good, or whenever it gets there."""

    def __init__(self, response: StepResponse, resolution: Resolution) -> None:
        self._response, self._resolution = response, resolution
        self.seconds = 0
        self.stuck = False
        self.rail_c_rate = 0.0
        self.blind_side = 0  # of the rail, once the current is known to be clipped there
        self._c_rate = self._last_v = 0.0
        self._recent_v = (0.0, 0.0, 0.0)
        self._rail_turns = self._seen_side = self._since_turn_s = 0

    def interrupt(self) -> None:
        self.seconds = 0

    def at_rail(self, c_rate: float) -> bool:
        return abs(c_rate - self.rail_c_rate) < _NOISE_C_RATE

    def push(self, c_rate: float, cell_v: float, seconds: int) -> None:
        if self._rail_turns:
            self._watch_rail(c_rate, seconds)
        if not -_NOISE_C_RATE < c_rate - self._c_rate < _NOISE_C_RATE:
            if self.stuck and not self.blind_side:
                self._rail_turns = 0
            self._c_rate, self.seconds, self.stuck = c_rate, 0, False
            return
        if not self.seconds:
            self._swings = Zigzag(cell_v)
        self.seconds += seconds
        recent_v = self._recent_v = (*self._recent_v[1:], cell_v)
        if self.seconds > _ONSET_S:
            cell_v = sorted(recent_v)[1]  # by now one second's swing is likelier a glitch than a clipped peak
        if cell_v == self._last_v:
            return
        self._last_v = cell_v
        size_v = max(
            _SWING_V,
            _SWING_C_RATE * (self._response.resistance_v_per_c or 0.0),
            _DITHER_COUNTS * self._resolution.cell_v,
            _NOISES * self._response.noise_v,
        )
        if self._swings.push(cell_v, size_v):
            self._turn()

    def _turn(self) -> None:
        if self._since_turn_s > _TURN_MEMORY_S or not self._rail_turns:
            self._swings.turns = 1
        if not (self._rail_turns and self.at_rail(self._c_rate)):
            self.rail_c_rate, self._rail_turns, self._seen_side, self.blind_side = self._c_rate, 0, 0, 0
        self._rail_turns += 1
        self._since_turn_s = 0
        self.stuck = self.stuck or (self.seconds >= _STUCK_S and self._swings.turns >= _TURNS)
        if self._rail_turns >= _TURNS:
            self.blind_side = -self._seen_side

    def _watch_rail(self, c_rate: float, seconds: int) -> None:
        self._since_turn_s += seconds
        side = 0 if self.at_rail(c_rate) else 1 if c_rate > self.rail_c_rate else -1
        if side * self._seen_side < 0 or self._since_turn_s > _RAIL_MEMORY_S:
            self._rail_turns = self.blind_side = 0
        elif side:
            self._seen_side = side
