"""Glitches: one signal goes further in a step than it lately has, and the other does not answer."""

from math import inf

from bmsd.estimation.diagnosis.lag import Lag
from bmsd.estimation.diagnosis.sensors import Resolution, StepResponse
from bmsd.estimation.diagnosis.timing import MAX_LAG_S
from bmsd.estimation.learning.memory import STALE_S
from bmsd.estimation.method import Second

_SILENCE_S = 5
_LEAP_C_RATE, _LEAP_V = 0.3, 0.1
_BEYOND_SEEN, _SEEN_S, _SEEN_KEPT = 1.5, 3600, 0.8
_RESISTANCE_MARGIN = 4.0
_ANY_RESISTANCES_V_PER_C = (0.005, 1.0)  # until one has been measured
_STEEPEST_V_PER_SOC = 150.0  # LFP's, at empty
_LONGEST_S, _FORGIVEN_EVERY_S = 15, 30


class Leaps:
    """Holds a leap back. If the signal returns it is mended, and if it lasts or is answered it was real.

    Leaps that come often are let through, to be named as a fault.
    """

    def __init__(self, response: StepResponse, resolution: Resolution, lag: Lag) -> None:
        self._response, self._resolution, self._lag = response, resolution, lag
        self._usual_c_rate, self._usual_v = _LEAP_C_RATE, _LEAP_V
        self._believed: Second
        self._woke_s = self._seen_s = self._leapt_s = self._aged_s = -inf
        self._spent_s = 0.0
        self._held: list[Second] = []

    @property
    def holding(self) -> bool:
        return bool(self._held)

    def drop(self) -> None:
        """What is held led up to an unusable reading."""
        self._held.clear()

    def push(self, second: Second, doubtful: bool) -> list[Second]:
        """The earlier steps that may now be taken. This one follows them, unless it is held too."""
        time_s, seen_s = second.sample.time_s, self._seen_s
        self._seen_s = time_s
        if not 0 <= time_s - seen_s < second.seconds + _SILENCE_S:
            self._woke_s, self._believed, self._held = time_s, second, []
        if doubtful:
            self._held.append(second)
            return []
        if time_s - self._aged_s > _SEEN_S:
            self._age(time_s)
        usual, earlier = self._is_usual(second), self._held
        if (earlier or (not usual and not self._may_be_the_truth(second))) and self._unanswered(second):
            # Even after it has returned, the answer may only be late.
            if len(earlier) <= MAX_LAG_S if usual else self._is_rare(time_s):
                earlier.append(second)
                return []
            if usual:
                earlier = [each if self._is_usual(each) else self._mended(each) for each in earlier]
        self._believed, self._held = second, []
        return earlier

    def _is_usual(self, second: Second) -> bool:
        before = self._believed
        return (
            abs(second.c_rate - before.c_rate) <= self._usual_c_rate
            and abs(second.cell_v - before.cell_v) <= self._usual_v
        )

    def _may_be_the_truth(self, second: Second) -> bool:
        """After a stale first voltage, or a default current."""
        risen = abs(second.c_rate) - abs(self._believed.c_rate) > self._usual_c_rate
        return second.sample.time_s - self._woke_s <= STALE_S and not risen

    def _unanswered(self, second: Second) -> bool:
        """An answered leap is usual from then on."""
        least, most = _ANY_RESISTANCES_V_PER_C
        if resistance := self._response.resistance_v_per_c:
            least, most = resistance / _RESISTANCE_MARGIN, resistance * _RESISTANCE_MARGIN
        before, (swing, swing_v) = self._believed, self._lag.recent_swings()
        step = max(abs(each.c_rate - before.c_rate) for each in (*self._held, second))
        step_v = max(abs(each.cell_v - before.cell_v) for each in (*self._held, second))
        if step > self._usual_c_rate and max(step_v, swing_v) + self._resolution.cell_v < least * step:
            return True
        drawn = (abs(before.c_rate) + step) * (second.sample.time_s - before.sample.time_s) / 3600
        if step_v > max(self._usual_v, _LEAP_V + most * max(step, swing) + _STEEPEST_V_PER_SOC * drawn):
            return True
        self._usual_c_rate = max(self._usual_c_rate, _BEYOND_SEEN * step)
        self._usual_v = max(self._usual_v, _BEYOND_SEEN * step_v)
        return False

    def _is_rare(self, time_s: float) -> bool:
        spent_s = max(self._spent_s - abs(time_s - self._leapt_s) / _FORGIVEN_EVERY_S, 0.0)
        self._spent_s, self._leapt_s = min(spent_s + 1, 2 * _LONGEST_S), time_s
        return self._spent_s <= _LONGEST_S

    def _age(self, time_s: float) -> None:
        """Or one glitch that seemed answered would excuse all later ones."""
        self._aged_s = time_s
        self._usual_c_rate = max(_SEEN_KEPT * self._usual_c_rate, _LEAP_C_RATE)
        self._usual_v = max(_SEEN_KEPT * self._usual_v, _LEAP_V)

    def _mended(self, glitch: Second) -> Second:
        before = self._believed
        step = glitch.c_rate - before.c_rate
        step *= abs(step) <= self._usual_c_rate
        cell_v = before.cell_v - step * (self._response.resistance_v_per_c or 0.0)
        return glitch._replace(c_rate=before.c_rate + step, cell_v=cell_v)
