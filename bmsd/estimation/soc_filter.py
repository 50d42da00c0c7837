"""What the AWSCKF tracks: SOC, the current sensor's offset, the capacity and the network's error."""

from math import exp, sqrt
from typing import NamedTuple

from bmsd.estimation.awsckf import Awsckf
from bmsd.estimation.model import Floats

SOC, OFFSET, INVERSE_SOH, READING_ERROR = range(4)

# These serve every cell, and were chosen on files held out of the training sets.
# A reading's error is far from white. It renews itself as SOC moves, as time passes, and quickly
# while the network's running means are young.
ERROR_SPAN_SOC = 0.05
ERROR_SPAN_S = 20_000.0
ERROR_SPAN_AGES = 1.0
WHITE_SIGMAS = 3.0  # the white part of one second's reading, in the network's own sigmas
# Random walks, for each square root of the capacity moved or of an hour.
SOC_WALK = 0.001
SOH_WALK = 0.004
OFFSET_WALK_C_RATE = 0.0003


class Belief(NamedTuple):
    value: float
    sigma: float


class SocFilter:
    def __init__(self, soc: Belief, offset_c_rate: Belief, soh: Belief, *, adaptive: bool = True) -> None:
        self._filter = Awsckf(
            [soc.value, offset_c_rate.value, 1 / soh.value, 0.0],
            [soc.sigma, offset_c_rate.sigma, soh.sigma / soh.value**2, 1.0],
            adaptive=adaptive,
        )

    @property
    def soc(self) -> Belief:
        return self._belief(SOC)

    @property
    def offset_c_rate(self) -> Belief:
        return self._belief(OFFSET)

    @property
    def soh(self) -> Belief:
        inverse, sigma = self._belief(INVERSE_SOH)
        soh = 1 / min(max(inverse, 0.5), 5.0)
        return Belief(soh, sigma * soh * soh)

    def count(self, c_rate: float, seconds: float, age_s: float) -> None:
        """Advance by a mean measured current. `age_s` is how long the network has been running."""
        hours = seconds / 3600
        moved = abs(c_rate) * hours
        kept = exp(-moved / ERROR_SPAN_SOC - seconds / ERROR_SPAN_S - seconds / (ERROR_SPAN_AGES * age_s))

        def process(points: Floats) -> Floats:
            points[SOC] += (points[OFFSET] - c_rate) * points[INVERSE_SOH] * hours
            points[READING_ERROR] *= kept
            return points

        root_moved = sqrt(moved)
        walks = (SOC_WALK * root_moved, OFFSET_WALK_C_RATE * sqrt(hours), SOH_WALK * root_moved)
        self._filter.predict(process, (*walks, sqrt(1 - kept * kept)))

    def read(self, soc: float, sigma: float, seconds: float) -> None:
        """Take a reading that stands for `seconds` of them."""
        noise_variance = (WHITE_SIGMAS * sigma) ** 2 / seconds
        self._filter.update(soc, lambda points: points[SOC] + sigma * points[READING_ERROR], noise_variance)

    def widen_soc(self, sigma: float) -> None:
        self._filter.widen(SOC, sigma)

    def set_soc(self, soc: Belief) -> None:
        self._filter.replace(SOC, *soc)
        self.forget_reading_error()

    def set_soh(self, soh: Belief) -> None:
        self._filter.replace(INVERSE_SOH, 1 / soh.value, soh.sigma / soh.value**2)

    def forget_reading_error(self) -> None:
        self._filter.replace(READING_ERROR, 0.0, 1.0)

    def copy_from(self, other: "SocFilter") -> None:
        self._filter.copy_from(other._filter)

    def _belief(self, index: int) -> Belief:
        return Belief(self._filter.mean.item(index), sqrt(self._filter.variance(index)))
