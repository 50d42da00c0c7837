"""What the AWSCKF tracks: SOC, the current sensor's offset, the capacity and two errors of a reading."""

from math import exp, hypot, sqrt

from bmsd.estimation.filtering.awsckf import STATES, Awsckf
from bmsd.estimation.types import Belief, Reading

OFFSET, INVERSE_SOH, DROP_ERROR, READING_ERROR, SOC = range(STATES)

# These serve every cell, and were chosen on files held out of the training sets.
# A reading's error is far from white. It renews itself as SOC moves, and while the network's running
# means are young. It does not with time: a parked pack shows the same error for a week.
ERROR_SPAN_SOC = 0.1
ERROR_SPAN_AGES = 5.0
WHITE_SIGMAS = 10.0  # the white part of one second's reading, in the network's own sigmas
# A cell that is a little newer or older than the logged one has all its drops misjudged by one share. The
# reading then swings with the load, which shows that share, and so the error of the reading's mean.
DROP_SHARE, DROP_SPAN_SOC = 0.04, 2.0
# Random walks, for each square root of the capacity moved or of an hour.
SOC_WALK = 0.002
SOH_WALK = 0.008
OFFSET_WALK_C_RATE = 0.0003
_WALK_PERIOD_S = 10  # the slow walks are added in lumps, which saves most of a step's rotations


class SocFilter:
    def __init__(self, soc: Belief, offset_c_rate: Belief, soh: Belief, *, adaptive: bool = True) -> None:
        self._filter = Awsckf(
            (offset_c_rate.value, 1 / soh.value, 0.0, 0.0, soc.value),
            (offset_c_rate.sigma, soh.sigma / soh.value**2, DROP_SHARE, 1.0, soc.sigma),
            adaptive=adaptive,
        )
        self._unwalked_s = self._unwalked_soc = 0.0

    @property
    def soc(self) -> Belief:
        return self._belief(SOC)

    def soc_after(self, c_rate_s: float, seconds: int) -> tuple[float, float]:
        """The SOC and its deviation, after a few seconds that have yet to be counted."""
        offset, inverse_soh, _, _, soc = self._filter.mean
        return soc - (c_rate_s - offset * seconds) * inverse_soh / 3600, self._filter.sigma(SOC)

    @property
    def offset_c_rate(self) -> Belief:
        return self._belief(OFFSET)

    @property
    def soc_per_offset_c_rate(self) -> float:
        """How far the SOC would move if the offset proved larger."""
        return self._filter.slope_on_first(SOC)

    @property
    def soh(self) -> Belief:
        inverse, sigma = self._belief(INVERSE_SOH)
        soh = 1 / min(max(inverse, 0.5), 5.0)
        return Belief(soh, sigma * soh * soh)

    def count(
        self, c_rate: float, seconds: float, age_s: float, error_span_soc: float = ERROR_SPAN_SOC
    ) -> None:
        """Advance by a mean measured current. `age_s` is how long the network has been running."""
        hours = seconds / 3600
        moved = abs(c_rate - self._filter.mean[OFFSET]) * hours
        kept = exp(-moved / error_span_soc - seconds / (ERROR_SPAN_AGES * age_s))

        offset_walk = soh_walk = drop_walk = 0.0
        drop_kept = 1.0
        self._unwalked_s += seconds
        self._unwalked_soc += moved
        if self._unwalked_s >= _WALK_PERIOD_S:
            offset_walk = OFFSET_WALK_C_RATE * sqrt(self._unwalked_s / 3600)
            soh_walk = SOH_WALK * sqrt(self._unwalked_soc)
            drop_kept = exp(-self._unwalked_soc / DROP_SPAN_SOC)
            drop_walk = DROP_SHARE * sqrt(1 - drop_kept * drop_kept)
            self._unwalked_s = self._unwalked_soc = 0.0
        self._filter.predict(
            lambda offset, inverse_soh, _drop, _error, soc: soc - (c_rate - offset) * inverse_soh * hours,
            (drop_kept, kept),
            (offset_walk, soh_walk, drop_walk, sqrt(1 - kept * kept), SOC_WALK * sqrt(moved)),
        )

    def read(self, reading: Reading, distrust: float, weight: float) -> None:
        """Take a reading that counts as `weight` seconds of them, with its deviation times `distrust`."""
        value, sigma, removed, slope, c_rate = reading
        sigma *= distrust
        row = (slope, 0.0, slope * c_rate, sigma, 1.0)
        self._filter.update_linear(value + slope * removed, row, (WHITE_SIGMAS * sigma) ** 2 / weight)

    def read_offset(self, offset: Belief) -> None:
        self._observe(OFFSET, offset)

    def read_soc(self, soc: Belief) -> None:
        self._observe(SOC, soc)

    def widen_soh(self, sigma: float) -> None:
        self._filter.widen(INVERSE_SOH, sigma)

    def widen_soc(self, sigma: float) -> None:
        self._filter.widen(SOC, sigma)

    def set_soc(self, soc: Belief) -> None:
        self._filter.replace(SOC, *soc)
        self.forget_reading_error()

    def set_offset(self, offset_c_rate: Belief) -> None:
        self._filter.replace(OFFSET, *offset_c_rate)

    def set_soh(self, soh: Belief) -> None:
        self._filter.replace(INVERSE_SOH, 1 / soh.value, soh.sigma / soh.value**2)

    def forget_reading_error(self) -> None:
        self._filter.replace(READING_ERROR, 0.0, 1.0)

    def copy_from(self, other: "SocFilter") -> None:
        self._filter.copy_from(other._filter)

    def _observe(self, index: int, known: Belief) -> None:
        """A known value far from the estimate says little of the other states, and replaces it."""
        value, sigma = self._belief(index)
        if abs(known.value - value) > 2 * hypot(sigma, known.sigma):
            self._filter.widen(index, 3 * abs(known.value - value))
        self._filter.update(known.value, lambda *states: states[index], known.sigma**2, adapt=False)

    def _belief(self, index: int) -> Belief:
        return Belief(self._filter.mean[index], self._filter.sigma(index))
