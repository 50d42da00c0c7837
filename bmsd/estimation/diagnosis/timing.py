"""How the voltage's timing differs from the current's: either may be late, filtered, or sent less often."""

from functools import lru_cache
from math import exp
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmsd.estimation.model import Floats

MAX_LAG_S, MAX_FILTER_S, MAX_HOLD_S = 5, 10.0, 30
TAPS = 26  # seconds of the answer to a step, the first MAX_LAG_S of them before it

_NEAR = slice(2 * MAX_LAG_S + 1)
_FILTERS_S = (1.0, 1.4, 2.0, 2.5, 3.0, 4.0, 5.0, 7.0, MAX_FILTER_S)
_MEMORY_POWER, _LEAST_POWER = 50.0, 0.1  # sums of squared steps of the C-rate
_RIDGE = 0.001
_CLEAR_SHARE, _FAIR_SHARE = 0.9, 0.6  # of what any answer at all would explain
_LOST_SHARE = 0.5
_FILTER_GAIN, _CHANGE_GAIN = 0.06, 0.02  # that a filter must bring, and any change
# Under regular pulses, a wrong sign fits as well as half a period of lag. Both at once are unlikely.
_LAG_GAIN_PER_S, _WRONG_WAY_GAIN = 0.01, 0.06
_SAME = 1e-9
_FEWEST_REFRESHES, _FEWEST_LARGE_STEPS = 8, 2.5
_MOST_REFRESHED_SHARE, _COARSE_COUNTS = 0.6, 2.5
_MOST_UNEXPLAINED, _HOLD_GAIN = 0.3, 2.0


class Timing(NamedTuple):
    """Each is of the voltage if positive, and of the current if negative."""

    lag_s: float = 0.0  # in halves
    filter_s: float = 0.0  # a time constant
    hold_s: int = 0  # between readings

    @property
    def filter_kept(self) -> float:
        return exp(-1 / abs(self.filter_s)) if self.filter_s else 0.0

    @property
    def mean_lag_s(self) -> float:
        filtered_s = np.sign(self.filter_s) * self.filter_kept / (1 - self.filter_kept)
        return round(float(self.lag_s + filtered_s + (self.hold_s - np.sign(self.hold_s)) / 2), 1)


IN_STEP = Timing()
_TIMINGS = [
    Timing(half_s / 2, filter_s)
    for filter_s in (0.0, *_FILTERS_S, *(-each for each in _FILTERS_S))
    for half_s in range(-2 * MAX_LAG_S, 2 * MAX_LAG_S + 1)
]
_LAGS_S, _FILTERED = np.array(_TIMINGS)[:, 0], np.array(_TIMINGS)[:, 1] != 0


class Answer:
    """Regresses the voltage's steps on the current's, earlier and later, and finds the timing that fits."""

    def __init__(self, own: tuple[float, ...]) -> None:
        """`own` is the pack's: what a step takes off the voltage in each of its first seconds."""
        self._own = own
        self._auto, self._cross = np.zeros((TAPS, TAPS)), np.zeros(TAPS)

    def add(self, c_rates: Floats, volts: Floats, new_s: int) -> bool:
        """Take the newest seconds, and say whether they had steps to speak of."""
        drops_v = -np.diff(volts)[:-MAX_LAG_S][-new_s:]
        steps = np.append(np.zeros(TAPS), np.diff(c_rates))
        lagged = steps[np.arange(len(steps) - len(drops_v), len(steps))[:, None] - np.arange(TAPS)]
        if (power := float(np.square(lagged[:, MAX_LAG_S]).sum())) < _LEAST_POWER / 100:
            return False
        kept = _MEMORY_POWER / (_MEMORY_POWER + power)
        self._auto = kept * self._auto + lagged.T @ lagged
        self._cross = kept * self._cross + drops_v @ lagged
        return True

    def timing(self, before: Timing) -> Timing | None:
        """None unless one is clear. The sign may be either, and is for others to judge."""
        if (power := self._auto.diagonal()[_NEAR].min()) < _LEAST_POWER:
            return None
        answers, auto, cross = _answers(self._own), self._auto + _RIDGE * power * np.eye(TAPS), self._cross
        fits = answers @ cross
        explained = fits**2 / ((answers @ auto) * answers).sum(axis=1)
        changed = (before.lag_s != _LAGS_S) | (bool(before.filter_s) != _FILTERED)
        gains = _FILTER_GAIN * _FILTERED + _CHANGE_GAIN * changed + _LAG_GAIN_PER_S * np.abs(_LAGS_S)
        gains += _WRONG_WAY_GAIN * (fits < 0) * (_LAGS_S != 0)
        merits = explained / (1 + gains)
        explicable = cross[_NEAR] @ np.linalg.solve(auto[_NEAR, _NEAR], cross[_NEAR])
        if explained[best := int(merits.argmax())] > _CLEAR_SHARE * explicable:
            return _TIMINGS[best]
        # A current that is a mean over some seconds fits none well, but one plain lag far better than others.
        best = int((merits * ~_FILTERED).argmax())
        lost = explained[~changed].max(initial=0.0) < _LOST_SHARE * explained[best]
        return _TIMINGS[best] if lost and explained[best] > _FAIR_SHARE * explicable else None


@lru_cache(maxsize=16)
def _answers(own: tuple[float, ...]) -> Floats:
    """A row for each timing: the answer as it would then be seen."""
    seconds, answers = np.arange(TAPS), []
    for timing in _TIMINGS:
        kept = timing.filter_kept
        seen = np.convolve(own, kept**seconds if timing.filter_s > 0 else [1.0, -kept])
        answers.append(np.interp(seconds - MAX_LAG_S - timing.lag_s, range(-1, len(seen) + 1), [0, *seen, 0]))
    return np.array(answers)


def held_timing(c_rates: Floats, volts: Floats) -> Timing | None:
    """If one stands between its readings, and each answers all that the other did since the last."""
    if np.square(np.diff(c_rates)).sum() < _LEAST_POWER:
        return None
    for side, slow, fast in ((1, volts, c_rates), (-1, c_rates, volts)):
        at = _changes(slow[MAX_LAG_S:-MAX_LAG_S]) + MAX_LAG_S
        # A slow table's rows may be joined by straight lines.
        fast_count = min(len(_changes(fast)), len(_changes(np.diff(fast))))
        if not _FEWEST_REFRESHES <= len(at) <= _MOST_REFRESHED_SHARE * fast_count:
            continue
        steps, hold_s = np.diff(slow[at]), int(np.median(np.diff(at)))
        coarse = steps.std() < _COARSE_COUNTS * np.abs(steps).min()  # it stands too, but moves by one count
        few = steps @ steps < _FEWEST_LARGE_STEPS * np.square(steps).max()
        if coarse or few or not 1 < hold_s <= MAX_HOLD_S:
            continue
        lagged = at - np.arange(-MAX_LAG_S, MAX_LAG_S + 1)[:, None]
        since = _unexplained(steps, np.diff(fast[lagged]))
        at_once = _unexplained(steps, (fast[lagged] - fast[lagged - 1])[:, 1:])
        if since.min() < min(_MOST_UNEXPLAINED, at_once.min() / _HOLD_GAIN):
            return Timing(side * (float(since.argmin()) - MAX_LAG_S) + 0.0, hold_s=side * hold_s)
    return None


def is_refreshed_each_second(values: Floats) -> bool:
    return int(np.count_nonzero(np.diff(_changes(values)) == 1)) >= _FEWEST_REFRESHES


def _changes(values: Floats) -> NDArray[np.intp]:
    return np.flatnonzero(np.abs(np.diff(values)) > _SAME) + 1


def _unexplained(steps: Floats, others: Floats) -> Floats:
    """The share of the steps' power that each row of the other signal's leaves."""
    powers = np.square(others).sum(axis=1) * (steps @ steps) + _SAME**2
    return np.asarray(1 - np.minimum(others @ steps, 0.0) ** 2 / powers)
