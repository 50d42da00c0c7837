"""The SOC of a pack whose cell the model was trained on.

Two filters run. The main one trusts what it was given: the stored SOC and the known capacity.
The cross-check, at a tenth of the rate, trusts neither. It measures the capacity, and takes over
when it contradicts the main one.
"""

from math import hypot, inf, sqrt
from typing import Any

from bmsd.estimation.filtering.cross_check import OFFSET_PRIOR, CrossCheck, Dispute
from bmsd.estimation.filtering.offset import ANY_SENSOR, weigh_sensor
from bmsd.estimation.filtering.soc_filter import SocFilter
from bmsd.estimation.filtering.start import FOLLOW_S, Phase, Start
from bmsd.estimation.narx.bank import Bank
from bmsd.estimation.types import Belief, Reading

UNKNOWN_SOC = Belief(0.5, 0.3)
UNKNOWN_SOH_SIGMA = 0.1
SOH_DRIFT_UNSEEN = 0.004  # over a time with the gateway off
MAX_OFFSET_C_RATE = 0.1
_FOLLOW_WEIGHT = 8  # while following, each reading counts as so many
# Of a reading's deviation: the part that lasts a whole drive, and that no filter removes.
_LASTING_SHARE, _LASTING_SPAN_SOC = 0.3, 0.03
_SWAPPED_SOH_SIGMA = 0.015
_UNSAVED_SOC_SIGMA = 0.002
_OUTSIDE_SIGMA = 0.1  # of a reading outside the trained range, used only when there is nothing else
_POWER_CYCLE_C_RATE = 0.001  # how far a sensor's offset moves with each


class SocTracker:
    def __init__(self, soh: Belief, *, adaptive: bool = True) -> None:
        self._adaptive = adaptive
        self.start, self.dispute = Start(), Dispute()
        self._uncounted_s, self._uncounted_c_rate = 0, 0.0
        self._age_s = 0  # of the bank, at the last count
        # What the main filter starts from, again if a stored SOC proves wrong.
        self._offset_prior, self._soh_prior = ANY_SENSOR, soh
        self._start_main(UNKNOWN_SOC)
        self._start_check(OFFSET_PRIOR, Belief(soh.value, UNKNOWN_SOH_SIGMA))
        self._recent_c_rate = self._soc_per_c_rate = self._lasting_sigma = 0.0

    @property
    def main(self) -> SocFilter:
        """Brought up to now. Between readings the seconds are only added up, which saves most of a step."""
        if seconds := self._uncounted_s:
            self._main.count(self._uncounted_c_rate / seconds, seconds, self._age_s + 1)
            self._uncounted_s, self._uncounted_c_rate = 0, 0.0
        return self._main

    @property
    def converged(self) -> bool:
        return self.start.settled and not self.dispute.contradictions

    def soc(self) -> tuple[float, float]:
        """The SOC and its deviation."""
        soc, sigma = self._weighed_soc()
        return soc, hypot(sigma, self.dispute.doubt_sigma, self._lasting_sigma)

    def trust_soc(self, soc: Belief) -> None:
        self.main.set_soc(soc)
        self.start.from_store()

    def trust_soh(self, soh: Belief) -> None:
        self._soh_prior = soh
        self.main.set_soh(soh)

    def step(self, c_rate: float, bank: Bank, read_s: int) -> None:
        """Count one second, and take the bank's reading if it has made one, of so many seconds."""
        if read_s and bank.source_changed:
            self.main.forget_reading_error()
            self.check.filter.forget_reading_error()
            self._soc_per_c_rate = 0.0
        self.count(c_rate, bank.age_s)
        if not read_s or bank.outside or self.dispute.contradictions:
            return
        if self.start.phase is Phase.FOLLOWING:
            self._follow(bank)
        weight = _FOLLOW_WEIGHT if self.start.phase is Phase.FOLLOWING else read_s
        reading = Reading(bank.soc, bank.sigma, self.offset_c_rate, self._soc_per_c_rate, bank.c_rate)
        self.main.read(reading, self.check.fit.distrust, weight)

    def count(self, c_rate: float, age_s: int) -> None:
        self._uncounted_s, self._age_s = self._uncounted_s + 1, age_s
        self._uncounted_c_rate += c_rate
        self.check.count(c_rate)
        self._recent_c_rate += (abs(c_rate - self.offset_c_rate) - self._recent_c_rate) / 20

    def seed(self, bank: Bank) -> None:
        """Start from the bank's reading."""
        self._start_main(_first_belief(bank.soc, bank))
        self.start.from_reading()

    def hear_check(self, reading: Reading, seconds: int, bank: Bank) -> None:
        """Give the cross-check its reading, once it has caught up by `seconds`."""
        self._soc_per_c_rate += 0.2 * (reading.soc_per_c_rate - self._soc_per_c_rate)
        if not self.check.seeded:
            self.check.filter.set_soc(_first_belief(reading.soc, bank))
            self.check.seeded = True
        if not bank.outside:
            self.check.read(reading, seconds)
            # A lasting error comes in as the SOC moves, so a parked pack's vague reading adds none.
            renewed = min(self._recent_c_rate * seconds / (3600 * _LASTING_SPAN_SOC), 1.0)
            self._lasting_sigma += renewed * (_LASTING_SHARE * bank.sigma - self._lasting_sigma)

    def settle_dispute(self, bank: Bank) -> bool:
        """Let the cross-check overrule the main filter. True says that the pack changed while unseen."""
        check = self.check.filter
        if not self.dispute.overrules(
            self.main.soc, check.soc, self.start, readable=not bank.outside, age_s=bank.age_s
        ):
            return False
        if self.start.phase is not Phase.UNCONFIRMED:
            self.main.copy_from(check)
            return False
        check.widen_soh(_SWAPPED_SOH_SIGMA)
        self.seed(bank)
        return True

    def take_anchors(self, offset_c_rate: Belief | None, soc: Belief | None, soh: Belief | None) -> None:
        for each in (self.main, self.check.filter):
            if offset_c_rate:
                each.read_offset(offset_c_rate)
            if soc:
                each.read_soc(soc)
                self.start.stop_following()
            if soh:
                each.set_soh(soh)

    def offer_soh(self, soh: Belief) -> None:
        """Count with this capacity, if it is much surer than the main filter's or contradicts it."""
        own = self.main.soh
        if soh.sigma < 0.5 * own.sigma or abs(soh.value - own.value) > 2 * hypot(soh.sigma, own.sigma):
            self.trust_soh(soh)

    def skip(self, gap_s: float) -> float:
        """Widen for a gap, in which the pack may have gone on as it was going. Returns by how much."""
        unseen = min(self._recent_c_rate * gap_s / 3600, UNKNOWN_SOC.sigma) if gap_s < inf else 0.0
        self.main.widen_soc(unseen)
        if gap_s <= Bank.SHORT_GAP_S:
            self.check.filter.widen_soc(unseen)
            return unseen
        self.main.forget_reading_error()
        self.check.filter.widen_soh(SOH_DRIFT_UNSEEN)
        self._offset_prior, self._soh_prior = self.main.offset_c_rate, self.main.soh
        self.check.seeded, self._recent_c_rate = False, 0.0
        self.start.after_gap()
        return unseen

    def reread(self) -> None:
        """The recent readings were wrong. An SOC that came from them alone is read again."""
        self.main.forget_reading_error()
        self.check.seeded, self.dispute.contradictions = False, 0
        if self.start.phase is Phase.FOLLOWING:
            self._start_main(Belief(self.main.soc.value, UNKNOWN_SOC.sigma))
            self.start.from_reading()

    def widen(self, soc_sigma: float) -> None:
        for each in (self.main, self.check.filter):
            each.widen_soc(soc_sigma)

    def weigh_sensor(self) -> None:
        self.offset, self._soc_shift, self._variance_shift = weigh_sensor(
            self.main.offset_c_rate, self.main.soc_per_offset_c_rate
        )
        self.offset_c_rate = min(max(self.offset.value, -MAX_OFFSET_C_RATE), MAX_OFFSET_C_RATE)

    def snapshot(self) -> dict[str, Any]:
        return {
            # Without the doubt, which each start works out anew and would otherwise add up.
            "soc_sigma": self._weighed_soc()[1],
            "offset_c_rate": list(self._main.offset_c_rate),
            "soh": list(self._main.soh),
            "witness_offset_c_rate": list(self.check.filter.offset_c_rate),
            "witness_soh": list(self.check.filter.soh),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        def belief(name: str, drift: float) -> Belief:
            value, sigma = snapshot[name]
            return Belief(float(value), hypot(sigma, drift))

        self._offset_prior, self._soh_prior = belief("offset_c_rate", _POWER_CYCLE_C_RATE), belief("soh", 0.0)
        self._start_main(Belief(self.main.soc.value, hypot(snapshot["soc_sigma"], _UNSAVED_SOC_SIGMA)))
        self._start_check(
            belief("witness_offset_c_rate", _POWER_CYCLE_C_RATE), belief("witness_soh", SOH_DRIFT_UNSEEN)
        )

    def _start_main(self, soc: Belief) -> None:
        self._main = SocFilter(soc, self._offset_prior, self._soh_prior, adaptive=self._adaptive)
        self._uncounted_s, self._uncounted_c_rate = 0, 0.0
        self.weigh_sensor()

    def _start_check(self, offset_c_rate: Belief, soh: Belief) -> None:
        self.check = CrossCheck(SocFilter(UNKNOWN_SOC, offset_c_rate, soh, adaptive=self._adaptive))

    def _follow(self, bank: Bank) -> None:
        """Let go of a young network's earlier readings. Its latest holds all they knew; an average lags."""
        if bank.age_s >= FOLLOW_S:
            self.start.stop_following()
        forgotten = bank.sigma**2 * (1 / bank.age_s - 1 / FOLLOW_S)
        room = UNKNOWN_SOC.sigma**2 - self.main.soc.sigma**2
        self.main.widen_soc(sqrt(max(min(forgotten, room), 0.0)))

    def _weighed_soc(self) -> tuple[float, float]:
        soc, sigma = self._main.soc_after(self._uncounted_c_rate, self._uncounted_s)
        return soc + self._soc_shift, sqrt(max(sigma * sigma + self._variance_shift, 0.0))


def _first_belief(soc: float, bank: Bank) -> Belief:
    return Belief(min(max(soc, 0.0), 1.0), _OUTSIDE_SIGMA if bank.outside else UNKNOWN_SOC.sigma)
