"""The chance that the current sensor is a good one, and what that makes of the filter's estimate.

Most sensors have next to no offset, and some a large one. No normal prior says both: a narrow one is slow to
find a bad sensor, and a wide one takes every error of the network for an offset. So the filter has the wide
one, and its result is weighed against what the narrow one would have given, which follows from it.
"""

from math import exp, sqrt
from typing import NamedTuple

from bmsd.estimation.types import Belief

ANY_SENSOR = Belief(0.0, 0.02)  # the filter's prior, as a C-rate
_GOOD_SIGMA_C_RATE = 0.001
_GOOD_ODDS = 2.0


class Weighed(NamedTuple):
    offset_c_rate: Belief
    soc_shift: float
    soc_variance_shift: float


def weigh_sensor(offset_c_rate: Belief, soc_per_c_rate: float) -> Weighed:
    """`soc_per_c_rate` is how far the filter's SOC would move with its offset."""
    value, sigma = offset_c_rate
    precision = sigma**-2
    good_precision = max(precision - ANY_SENSOR.sigma**-2, 0.0) + _GOOD_SIGMA_C_RATE**-2
    ratio = precision / good_precision
    odds = (
        _GOOD_ODDS
        * (ANY_SENSOR.sigma / _GOOD_SIGMA_C_RATE)
        * sqrt(ratio)
        * exp(0.5 * value * value * precision * (ratio - 1))
    )
    good, apart = odds / (1 + odds), value * (ratio - 1)
    variance_shift = good * ((ratio - 1) / precision + (1 - good) * apart * apart)
    return Weighed(
        Belief(value + good * apart, sqrt(1 / precision + variance_shift)),
        soc_per_c_rate * good * apart,
        soc_per_c_rate**2 * variance_shift,
    )
