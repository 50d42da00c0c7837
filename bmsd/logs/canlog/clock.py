"""Loggers' clocks that start again, or count in another unit than their format says."""

import logging
import math
import statistics
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from bmsd.errors import InputError

logger = logging.getLogger(__name__)

_FEWEST = 10
_SHORTEST_CYCLE_S = 0.0009  # no pack sends its current more often
_UNITS = {1.0: "seconds", 1e-3: "milliseconds", 1e-4: "tenths of a millisecond", 1e-6: "microseconds"}


class LoopingClock:
    """Makes a count go on rising where it falls back by one of some periods."""

    def __init__(self, *periods: float) -> None:
        self._periods = periods
        self._last = self._highest = -math.inf
        self._longest_step = self._loops = 0.0

    def __call__(self, count: float) -> float:
        if count >= self._last > -math.inf:
            self._longest_step = max(self._longest_step, count - self._last)
        elif count < self._last and (fits := [period for period in self._periods if period > self._highest]):
            period, fall = min(fits), self._last - count
            # The step over the top must be like the others: a logger that was restarted has not looped.
            is_usual = period - fall <= max(3 * self._longest_step, 0.01 * period)
            if fall > 0.2 * period and (is_usual or (len(self._periods) == 1 and fall > 0.5 * period)):
                self._loops += period
                self._periods = (period,)
        self._last, self._highest = count, max(self._highest, count)
        return count + self._loops


def clock_factor(path: Path, tick_s: float, times_s: Sequence[float], cycle_s: float | None) -> float:
    """What the times of a format that does not state its unit must be multiplied by.

    `times_s` are one message's, with a count taken as `tick_s`. `cycle_s` is its period in the database.
    """
    if len(times_s) < _FEWEST:
        return 1.0
    step_s = statistics.median(later - earlier for earlier, later in pairwise(times_s))
    taken = _UNITS[tick_s]
    mean_s = (max(times_s) - min(times_s)) / (len(times_s) - 1)
    if cycle_s and 0 < step_s < 2 * mean_s:
        unit_s = min(_UNITS, key=lambda unit_s: abs(math.log(step_s * unit_s / tick_s / cycle_s)))
        factor = unit_s / tick_s
        # A logger may keep every tenth frame, so only a far larger mismatch is laid to the clock.
        if not 0.002 < factor < 500 and 0.5 < step_s * factor / cycle_s < 2:
            text = "%s: its times are taken as %s, not %s, as the pack's message then has its period of %g s"
            logger.warning(text, path, _UNITS[unit_s], taken, cycle_s)
            return factor
    remedy = "give the message's GenMsgCycleTime in the DBC, and the unit is found from that"
    if mean_s < _SHORTEST_CYCLE_S:
        cause = f"the pack's message would come every {1000 * mean_s:.2g} ms"
        raise InputError(f"{path}: its times are not in {taken}, or its clock loops: {cause}; {remedy}")
    if not cycle_s and not 0.0025 < step_s < 8:
        other = "milliseconds" if tick_s == 1e-6 else "microseconds"
        text = "%s: its times are taken as %s, so the pack's message comes every %.3g s; if they are %s, %s"
        logger.warning(text, path, taken, step_s, other, remedy)
    return 1.0
