"""The default method: the NARX bank, filtered.

Two filters run. The main one trusts what it was given: the stored SOC and the known capacity.
The witness, at a tenth of the rate, trusts neither. It measures the capacity, and takes over
when it contradicts the main one.
"""

from dataclasses import dataclass
from math import hypot, inf, sqrt
from typing import Any

from bmsd.estimation.diagnosis.model_fit import MISFIT
from bmsd.estimation.filtering.anchors import ANCHOR_SIGMA, Anchors
from bmsd.estimation.filtering.cross_check import OFFSET_PRIOR, Dispute, Witness
from bmsd.estimation.filtering.offset import ANY_SENSOR, weigh_sensor
from bmsd.estimation.filtering.soc_filter import SocFilter
from bmsd.estimation.health.tracker import STORED_SIGMA, HealthTracker
from bmsd.estimation.method import Health, Method, Second
from bmsd.estimation.narx.bank import Bank
from bmsd.estimation.narx.loop import ModelError
from bmsd.estimation.types import Belief, Reading

UNKNOWN_SOC_SIGMA = 0.3
SAME_AGE_SOH_SIGMA = 0.003
UNKNOWN_SOH_SIGMA = 0.1
SOH_DRIFT_UNSEEN = 0.004  # over a time with the gateway off
_SETTLE_S = 60
_FOLLOW_S, _FOLLOW_WEIGHT = 600, 8  # with no stored SOC, each reading this early counts as so many
# Of a reading's deviation: the part that lasts a whole drive, and that no filter removes.
_LASTING_SHARE, _LASTING_SPAN_SOC = 0.4, 0.03
_COUNTED_SOH_WALK = 0.002  # for each square root of the capacity moved
_SWAPPED_SOH_SIGMA = 0.015
_UNSAVED_SOC_SIGMA = 0.002
_OUTSIDE_SIGMA = 0.1  # of a reading outside the trained range, used only when there is nothing else
_MAX_OFFSET_C_RATE = 0.1
_ALWAYS_NEW = Health(1.0, 0.0, 1, None)


@dataclass(frozen=True)
class Ablation:
    """Parts that can be switched off, to measure what each is worth."""

    adaptation: bool = True
    witness: bool = True
    classifier: bool = True
    capacity_tracking: bool = True
    bank: bool = True  # off: always the class 1 network, with no doubt


class NarxAwsckf(Method):
    def __init__(self, bank: Bank, trained_soh: float, parts: Ablation = Ablation()) -> None:
        self._bank, self._parts = bank, parts
        self._health = HealthTracker(classified=bank.evidence is not None and parts.classifier)
        self._anchors = Anchors(bank.parameters.full, bank.parameters.empty)
        # What the main filter starts from, again if a stored SOC proves wrong.
        self._offset_prior = ANY_SENSOR
        self._soh_prior = Belief(trained_soh, UNKNOWN_SOH_SIGMA if bank.aged else SAME_AGE_SOH_SIGMA)
        self._main = self._new_main(Belief(0.5, UNKNOWN_SOC_SIGMA))
        self._witness = self._new_witness(OFFSET_PRIOR, Belief(trained_soh, UNKNOWN_SOH_SIGMA))
        self._dispute = Dispute()
        self._seeded = self._following = False
        self._soh = trained_soh
        self._recent_c_rate = self._soc_per_c_rate = self._lasting_sigma = 0.0
        self._unsettled_s = self._coasted_s = 0
        self._sound_soh, self._sound_health = self._witness.filter.soh, self.health
        self._weigh_sensor()
        self._select()

    def resume(self, soc: float | None, soc_sigma: float, soh: float | None) -> None:
        if soh is not None:
            self._health.trust(soh)
            self._soh_prior = Belief(soh, STORED_SIGMA if self._bank.aged else SAME_AGE_SOH_SIGMA)
            self._main.set_soh(self._soh_prior)
            self._soh = soh
            self._select()
        if soc is not None:
            self._main.set_soc(Belief(soc, soc_sigma))
            self._bank.restart(soc)
            self._seeded = self._dispute.on_probation = True
            self.soc, self.soc_sigma = soc, soc_sigma

    def step(self, second: Second) -> None:
        c_rate, bank, witness = second.c_rate, self._bank, self._witness
        try:
            bank.step(c_rate, second.cell_v, second.temperature_c, self._offset_c_rate, self._soh)
            opinion = bank.second_opinion(witness.filter.offset_c_rate.value) if witness.due() else None
        except ModelError:
            self.coast(c_rate)
            self.misfit = "the model's output is not a number; counting charge"
            return
        self._coasted_s = 0
        if not self._seeded:
            self._seed()
        if bank.source_changed:
            self._main.forget_reading_error()
            witness.filter.forget_reading_error()
            self._soc_per_c_rate = 0.0
        self._count(c_rate)
        if not bank.outside and not self._dispute.contradictions:
            reading = (bank.soc, bank.sigma, self._offset_c_rate, self._soc_per_c_rate)
            if self._following:
                self._follow()
            self._main.read(reading, witness.fit.distrust, _FOLLOW_WEIGHT if self._following else 1)
        if opinion:
            self._hear_witness(opinion)
        if self._anchors.push(c_rate, second.cell_v, second.temperature_c, self._offset):
            self._take_anchors()
        self._publish()
        self.misfit = witness.fit.verdict(bank.outside, bank.age_s) or bank.caution
        if abs(self._offset_c_rate) >= _MAX_OFFSET_C_RATE:
            self.misfit = MISFIT

    def coast(self, c_rate: float) -> None:
        if not self._seeded:
            return
        self._count(c_rate)
        self._anchors.count(c_rate)
        self._weigh_sensor()
        self._publish()
        self._coasted_s += 1
        if self._coasted_s > Bank.SHORT_GAP_S:
            self._flush_witness()
            self._restart_bank()

    def trigger_progress(self) -> tuple[float, float] | None:
        return self._bank.trigger_progress()

    def skip(self, gap_s: float) -> None:
        self._flush_witness()
        # The pack may have gone on as it was going.
        unseen = min(self._recent_c_rate * gap_s / 3600, UNKNOWN_SOC_SIGMA) if gap_s < inf else 0.0
        self._main.widen_soc(unseen)
        if gap_s <= Bank.SHORT_GAP_S:
            self._witness.filter.widen_soc(unseen)
            if unseen > ANCHOR_SIGMA:
                self._anchors.drop_count()
            return
        self._main.forget_reading_error()
        self._witness.filter.widen_soh(SOH_DRIFT_UNSEEN)
        self._anchors.interrupt()
        self._health.drift(SOH_DRIFT_UNSEEN)
        self._restart_bank()
        self._offset_prior, self._soh_prior = self._main.offset_c_rate, self._main.soh
        self._witness.seeded, self._dispute.on_probation = False, self._seeded
        self._recent_c_rate = 0.0

    def snapshot(self) -> dict[str, Any]:
        return {
            # Without the doubt, which each start works out anew and would otherwise add up.
            "soc_sigma": self._weighed_soc()[1],
            "offset_c_rate": list(self._main.offset_c_rate),
            "soh": list(self._main.soh),
            "witness_offset_c_rate": list(self._witness.filter.offset_c_rate),
            "witness_soh": list(self._witness.filter.soh),
            "health": self._health.snapshot(),
            "classifier": self._bank.evidence and self._bank.evidence.snapshot(),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        def belief(name: str, drift: float) -> Belief:
            value, sigma = snapshot[name]
            return Belief(float(value), hypot(sigma, drift))

        # A sensor's offset moves a little with each power cycle.
        self._offset_prior, self._soh_prior = belief("offset_c_rate", 0.001), belief("soh", 0.0)
        self._soh = self._soh_prior.value
        soc_sigma = hypot(snapshot["soc_sigma"], _UNSAVED_SOC_SIGMA)
        self._main = self._new_main(Belief(self._main.soc.value, soc_sigma))
        self._weigh_sensor()
        self._witness = self._new_witness(
            belief("witness_offset_c_rate", 0.001), belief("witness_soh", SOH_DRIFT_UNSEEN)
        )
        self._health.restore(snapshot["health"])
        if self._bank.evidence and snapshot["classifier"]:
            self._bank.evidence.restore(snapshot["classifier"])
        self._select()
        self._sound_soh, self._sound_health = self._witness.filter.soh, self.health

    def _new_main(self, soc: Belief) -> SocFilter:
        return SocFilter(soc, self._offset_prior, self._soh_prior, adaptive=self._parts.adaptation)

    def _new_witness(self, offset_c_rate: Belief, soh: Belief) -> Witness:
        unknown = Belief(0.5, UNKNOWN_SOC_SIGMA)
        return Witness(SocFilter(unknown, offset_c_rate, soh, adaptive=self._parts.adaptation))

    def _restart_bank(self) -> None:
        self._bank.restart(self.soc)
        self._following = False

    def _first_belief(self, soc: float) -> Belief:
        return Belief(min(max(soc, 0.0), 1.0), _OUTSIDE_SIGMA if self._bank.outside else UNKNOWN_SOC_SIGMA)

    def _seed(self) -> None:
        self._anchors.drop_count()
        self._main = self._new_main(self._first_belief(self._bank.soc))
        self._seeded, self._dispute.on_probation, self._unsettled_s = True, False, _SETTLE_S
        self._following = True
        self._weigh_sensor()

    def _follow(self) -> None:
        """Let go of a young network's earlier readings. Its latest holds all they knew; an average lags."""
        age_s = self._bank.age_s
        self._following = age_s < _FOLLOW_S
        forgotten = self._bank.sigma**2 * (1 / age_s - 1 / _FOLLOW_S)
        room = UNKNOWN_SOC_SIGMA**2 - self._main.soc.sigma**2
        self._main.widen_soc(sqrt(max(min(forgotten, room), 0.0)))

    def _count(self, c_rate: float) -> None:
        self._main.count(c_rate, 1, self._bank.age_s + 1)
        self._witness.count(c_rate)
        self._recent_c_rate += (abs(c_rate - self._offset_c_rate) - self._recent_c_rate) / 20

    def _flush_witness(self) -> int:
        seconds, drawn = self._witness.catch_up(self._bank.age_s + 1)
        self._health.drift(_COUNTED_SOH_WALK * sqrt(abs(drawn)))
        return seconds

    def _hear_witness(self, reading: Reading) -> None:
        seconds = self._flush_witness()
        self._soc_per_c_rate += 0.2 * (reading.soc_per_c_rate - self._soc_per_c_rate)
        if not self._witness.seeded:
            self._witness.filter.set_soc(self._first_belief(reading.soc))
            self._witness.seeded = True
        if not self._bank.outside:
            self._witness.read(reading, seconds)
            # A lasting error comes in as the SOC moves, so a parked pack's vague reading adds none.
            renewed = min(self._recent_c_rate * seconds / (3600 * _LASTING_SPAN_SOC), 1.0)
            self._lasting_sigma += renewed * (_LASTING_SHARE * self._bank.sigma - self._lasting_sigma)
        if self._parts.witness:
            self._cross_examine()
        if self.misfit == MISFIT:
            # What a faulty sensor or the wrong model makes of the capacity must not be kept.
            self._witness.filter.set_soh(self._sound_soh)
            self._health.health = self._sound_health
            self._select()
        else:
            self._update_health(seconds)
            if self._witness.fit.distrust == 1 and not self._dispute.contradictions:
                self._sound_soh, self._sound_health = self._witness.filter.soh, self.health
        self._soh = self._main.soh.value
        self._weigh_sensor()

    def _weigh_sensor(self) -> None:
        self._offset, self._soc_shift, self._variance_shift = weigh_sensor(
            self._main.offset_c_rate, self._main.soc_per_offset_c_rate
        )
        self._offset_c_rate = min(max(self._offset.value, -_MAX_OFFSET_C_RATE), _MAX_OFFSET_C_RATE)

    def _weighed_soc(self) -> tuple[float, float]:
        soc, sigma = self._main.soc_and_sigma()
        return soc + self._soc_shift, sqrt(max(sigma * sigma + self._variance_shift, 0.0))

    def _take_anchors(self) -> None:
        anchors, seconds = self._anchors, self._flush_witness()
        for tracker in (self._main, self._witness.filter):
            if anchors.offset_c_rate:
                tracker.read_offset(anchors.offset_c_rate)
            if anchors.soc:
                tracker.read_soc(anchors.soc)
                self._following = False
            if anchors.soh and self._parts.capacity_tracking:
                tracker.set_soh(anchors.soh)
        if anchors.soh and self._parts.capacity_tracking:
            self._health.count(anchors.soh)
        self._update_health(seconds)
        self._weigh_sensor()

    def _cross_examine(self) -> None:
        bank, witness = self._bank, self._witness.filter
        if not self._dispute.overrules(
            self._main.soc, witness.soc, readable=not bank.outside, age_s=bank.age_s
        ):
            return
        if self._dispute.on_probation:
            # It was charged while the gateway was off, or it is another pack.
            witness.widen_soh(_SWAPPED_SOH_SIGMA)
            if bank.evidence:
                bank.evidence.fade()
            self._seed()
        else:
            self._main.copy_from(witness)

    def _update_health(self, seconds: int) -> None:
        bank, parts = self._bank, self._parts
        if bank.triggers != self.soh_triggers:
            self.soh_triggers = bank.triggers
            self._health.note_evidence()
        self._health.update(
            self._witness.filter.soh if parts.capacity_tracking else None,
            bank.evidence.belief if bank.evidence and parts.classifier else None,
            seconds,
        )
        self._select()
        if health := self.health:
            counting = self._main.soh
            surer = health.sigma < 0.5 * counting.sigma
            if surer or abs(health.soh - counting.value) > 2 * hypot(health.sigma, counting.sigma):
                self._soh_prior = Belief(health.soh, health.sigma)
                self._main.set_soh(self._soh_prior)

    def _select(self) -> None:
        health = self.health = self._health.health
        self.soh_probabilities = self._bank.evidence.probabilities if self._bank.evidence else None
        if self._bank.select(health if self._parts.bank else _ALWAYS_NEW):
            # The new network's error is another: let that state, not the SOC, take up the difference.
            self._main.forget_reading_error()

    def _publish(self) -> None:
        soc, sigma = self._weighed_soc()
        self.soc, self.soc_sigma = soc, hypot(sigma, self._dispute.doubt_sigma, self._lasting_sigma)
        self.offset_c_rate = self._offset_c_rate
        if self._unsettled_s:
            self._unsettled_s -= 1
        self.converged = not (self._unsettled_s or self._dispute.contradictions)
