"""What the recent load has left in a cell, and how well its charge could be counted."""

from functools import lru_cache
from math import exp
from operator import add

TAUS_S = (15.0, 120.0, 900.0)
_HYSTERESIS_SPAN = 0.05  # of the capacity: the charge that moves it most of the way to the other branch
_UNDER_WAY_C_RATE, _UNSEEN_S, _DOUBTED_S = 0.05, 600, 10
_UNSEEN_SHARES = (1.0, 0.9, 0.7)  # of the mean load, that each pair had come to
_OFF_S = 120
_STRAIGHT = 1e-7
_COUNT_WALK = 0.003  # of a good sensor, for each square root of the capacity moved
_IDLE_C_RATE = 0.1


@lru_cache(maxsize=64)
def _kept(seconds: int) -> tuple[float, ...]:
    """How much of its distance from a steady load each pair keeps: at the end, and in the mean."""
    at_end = [exp(-seconds / tau_s) for tau_s in TAUS_S]
    means = (sum(exp(-(s + 1) / tau_s) for s in range(seconds)) / seconds for tau_s in TAUS_S)
    return (*at_end, *means)


class Polarisation:
    """A gateway starts with its vehicle, after a rest. Only its very first start may come in mid-use.

    Then the load before it most likely went as it goes on. Training steps this on arrays.
    """

    def __init__(self, first_start: bool = True) -> None:
        self.c_rates = (0.0, 0.0, 0.0, 0.0)  # through the series resistor and each pair's
        self.mean_c_rates = self.c_rates  # over the last step
        self.hysteresis = 0.0  # 1 after a charge, -1 after a discharge
        self._seen_s, self._mean_c_rate, self._under_way = 0, 0.0, first_start

    def push(self, c_rate: float, seconds: int = 1) -> None:
        _, fast, middle, slow = self.c_rates
        if self._seen_s < _UNSEEN_S:
            fast, middle, slow = map(add, (fast, middle, slow), self._unseen(c_rate, seconds))
        a, b, c, mean_a, mean_b, mean_c = _kept(seconds)
        fast, middle, slow = fast - c_rate, middle - c_rate, slow - c_rate
        self.c_rates = (c_rate, c_rate + a * fast, c_rate + b * middle, c_rate + c * slow)
        middle = c_rate + mean_b * middle
        self.mean_c_rates = (c_rate, c_rate + mean_a * fast, middle, c_rate + mean_c * slow)
        # The middle pair's current, so that braking does not count as a charge.
        moved = middle * seconds / (3600 * _HYSTERESIS_SPAN)
        self.hysteresis = (self.hysteresis - moved) / (1 + abs(moved))

    def skip(self, gap_s: float) -> None:
        a, b, c = (c * exp(-gap_s / tau_s) for c, tau_s in zip(self.c_rates[1:], TAUS_S, strict=True))
        self.c_rates = (0.0, a, b, c)
        self._seen_s = _UNSEEN_S

    def fill_gap(self, drawn: float, gap_s: float) -> None:
        """Take it that so much of the capacity was drawn evenly through the gap that has just ended."""
        c_rate, (now, *pairs) = 3600 * drawn / gap_s, self.c_rates
        a, b, c = (
            # The load has surely been off for as long as a vehicle takes to start.
            pair + c_rate * (1 - exp(-gap_s / tau_s)) * exp(-_OFF_S / tau_s)
            for pair, tau_s in zip(pairs, TAUS_S, strict=True)
        )
        self.c_rates = (now, a, b, c)
        moved = drawn / _HYSTERESIS_SPAN
        self.hysteresis = (self.hysteresis - moved) / (1 + abs(moved))

    def _unseen(self, c_rate: float, seconds: int) -> list[float]:
        """What this step's change in the mean load adds to each pair's share of the time before."""
        if not self._seen_s:
            self._under_way = self._under_way & (abs(c_rate) > _UNDER_WAY_C_RATE)
        self._seen_s += seconds
        change = self._under_way * (c_rate - self._mean_c_rate) * seconds / (self._seen_s + _DOUBTED_S)
        self._mean_c_rate += change
        return [
            change * share * exp(-self._seen_s / tau_s)
            for share, tau_s in zip(_UNSEEN_SHARES, TAUS_S, strict=True)
        ]


class CountError:
    """The variance that each step adds to the counted charge.

    A slow sender's readings are held or joined by straight lines, and what the load did between is unknown.
    """

    def __init__(self) -> None:
        self._last = (0.0, 0.0, 0.0, 0.0)  # current and voltage, and the change of each
        self._held_s = 0
        self._line_c_rate = 0.0

    @property
    def repeated(self) -> bool:
        """Whether the last reading was held, or on a line."""
        return self._held_s > 0

    @staticmethod
    def of_good_sensor(c_rate: float) -> float:
        return _COUNT_WALK**2 * abs(c_rate) / 3600

    def push(self, c_rate: float, cell_v: float, seconds: int = 1) -> float:
        last_c_rate, last_v, last_rise, last_rise_v = self._last
        rise, rise_v = c_rate - last_c_rate, cell_v - last_v
        self._last = (c_rate, cell_v, rise, rise_v)
        variance, before_s = self.of_good_sensor(c_rate) * seconds, self._held_s
        held = rise == rise_v == 0
        if held or (abs(rise - last_rise) < _STRAIGHT and abs(rise_v - last_rise_v) < _STRAIGHT):
            self._held_s += seconds
        else:
            before_s, self._held_s, self._line_c_rate = 0, seconds - 1, last_c_rate
        if not (held_s := self._held_s):
            return variance
        # The error grows in step with the time, so its variance grows ever faster.
        doubt = min(abs(c_rate - self._line_c_rate), abs(c_rate) + _IDLE_C_RATE / (1 + held_s / 30))
        return variance + 0.75 * (held_s * (held_s + 1) - before_s * (before_s + 1)) * (doubt / 3600) ** 2
