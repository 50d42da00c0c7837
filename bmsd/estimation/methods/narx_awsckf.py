"""The default method on the cell that the model was trained on: the NARX bank, filtered."""

from math import sqrt
from typing import Any

from bmsd.estimation.diagnosis.model_fit import MISFIT
from bmsd.estimation.filtering.anchors import ANCHOR_SIGMA, Anchors
from bmsd.estimation.filtering.start import FOLLOW_S, Phase
from bmsd.estimation.filtering.tracker import (
    MAX_OFFSET_C_RATE,
    SOH_DRIFT_UNSEEN,
    UNKNOWN_SOH_SIGMA,
    SocTracker,
)
from bmsd.estimation.health.tracker import STORED_SIGMA, HealthTracker
from bmsd.estimation.method import Ablation, Health, Method, Second
from bmsd.estimation.narx.bank import Bank
from bmsd.estimation.narx.loop import NO_NUMBER, ModelError
from bmsd.estimation.types import Belief, Reading

SAME_AGE_SOH_SIGMA = 0.003
_COUNTED_SOH_WALK = 0.002  # for each square root of the capacity moved
_GROWN_PERIOD_S = 5  # of the readings, whose errors last far longer
_ALWAYS_NEW = Health(1.0, 0.0, 1, None)


class NarxAwsckf(Method):
    def __init__(self, bank: Bank, trained_soh: float, parts: Ablation, capacity_distrust: float) -> None:
        self._bank, self._parts = bank, parts
        soh = Belief(trained_soh, UNKNOWN_SOH_SIGMA if bank.aged else SAME_AGE_SOH_SIGMA)
        self._tracker = SocTracker(soh, adaptive=parts.adaptation)
        self._anchors = Anchors(bank.parameters.full, bank.parameters.empty)
        classified = bank.evidence is not None and parts.classifier
        self._health = HealthTracker(classified=classified, distrust=capacity_distrust)
        self._soh = trained_soh  # that the bank counts with
        self._coasted_s = 0
        self._mark_sound()
        self._select()

    def resume(self, soc: float | None, soc_sigma: float, soh: float | None) -> None:
        if soh is not None:
            self._health.trust(soh)
            self._tracker.trust_soh(Belief(soh, STORED_SIGMA if self._bank.aged else SAME_AGE_SOH_SIGMA))
            self._soh = soh
            self._select()
        if soc is not None:
            self._tracker.trust_soc(Belief(soc, soc_sigma))
            self._bank.restart(soc)
            self.soc, self.soc_sigma = soc, soc_sigma

    def step(self, second: Second) -> None:
        c_rate, cell_v, temperature_c, _, _ = second
        bank, tracker, check = self._bank, self._tracker, self._tracker.check
        period_s = _GROWN_PERIOD_S if bank.age_s > FOLLOW_S else 1
        try:
            read_s = bank.step(c_rate, cell_v, temperature_c, tracker.offset_c_rate, self._soh, period_s)
            opinion = bank.second_opinion(check.filter.offset_c_rate.value) if check.due() else None
        except ModelError:
            self.coast(c_rate)
            self.misfit = NO_NUMBER
            return
        self._coasted_s = 0
        if tracker.start.phase is Phase.UNKNOWN:
            self._anchors.drop_count()
            tracker.seed(bank)
        tracker.step(c_rate, bank, read_s)
        if opinion:
            self._cross_check(opinion)
        if self._anchors.push(c_rate, cell_v, temperature_c, tracker.offset):
            self._take_anchors()
        self._publish()
        self.misfit = check.fit.verdict(bank.outside, bank.age_s) or bank.caution
        if abs(tracker.offset_c_rate) >= MAX_OFFSET_C_RATE:
            self.misfit = MISFIT

    def coast(self, c_rate: float) -> None:
        if self._tracker.start.phase is Phase.UNKNOWN:
            return
        self._tracker.count(c_rate, self._bank.age_s)
        self._anchors.count(c_rate)
        self._tracker.weigh_sensor()
        self._publish()
        self._coasted_s += 1
        if self._coasted_s > Bank.SHORT_GAP_S:
            self._catch_up()
            self._bank.restart(self.soc)
            self._tracker.start.stop_following()

    def skip(self, gap_s: float) -> None:
        self._catch_up()
        unseen_soc = self._tracker.skip(gap_s)
        if gap_s > Bank.SHORT_GAP_S:
            self._anchors.interrupt()
            self._health.drift(SOH_DRIFT_UNSEEN)
            self._bank.restart(self.soc)
        elif unseen_soc > ANCHOR_SIGMA:
            self._anchors.drop_count()

    def retract(self) -> None:
        self.realign()

    def realign(self) -> None:
        self._catch_up()
        self._tracker.reread()
        self._bank.restart(None)

    def widen(self, soc_sigma: float) -> None:
        if soc_sigma and self.soc is not None:
            self._tracker.widen(soc_sigma)
            self._anchors.widen(soc_sigma)
            self.soc, self.soc_sigma = self._tracker.soc()

    def trigger_progress(self) -> tuple[float, float] | None:
        return self._bank.trigger_progress()

    def snapshot(self) -> dict[str, Any]:
        evidence = self._bank.evidence
        return self._tracker.snapshot() | {
            "health": self._health.snapshot(),
            "classifier": evidence and evidence.snapshot(),
        }

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._tracker.restore(snapshot)
        self._soh = float(snapshot["soh"][0])
        self._health.restore(snapshot["health"])
        if self._bank.evidence and snapshot["classifier"]:
            self._bank.evidence.restore(snapshot["classifier"])
        self._select()
        self._mark_sound()

    def _catch_up(self) -> int:
        seconds, drawn = self._tracker.check.catch_up(self._bank.age_s + 1)
        self._health.drift(_COUNTED_SOH_WALK * sqrt(abs(drawn)))
        return seconds

    def _cross_check(self, reading: Reading) -> None:
        bank, tracker, seconds = self._bank, self._tracker, self._catch_up()
        tracker.hear_check(reading, seconds, bank)
        if self._parts.cross_check and tracker.settle_dispute(bank):
            # It was charged while the gateway was off, or it is another pack.
            self._anchors.drop_count()
            if bank.evidence:
                bank.evidence.fade()
        if self.misfit == MISFIT:
            # What a faulty sensor or the wrong model makes of the capacity must not be kept.
            soh, self._health.health = self._sound
            tracker.check.filter.set_soh(soh)
            self._select()
        else:
            self._update_health(seconds)
            if tracker.check.fit.distrust == 1 and not tracker.dispute.contradictions:
                self._mark_sound()
        self._soh = tracker.main.soh.value
        tracker.weigh_sensor()

    def _take_anchors(self) -> None:
        anchors, seconds = self._anchors, self._catch_up()
        soh = anchors.soh if self._parts.capacity_tracking else None
        self._tracker.take_anchors(anchors.offset_c_rate, anchors.soc, soh)
        if soh:
            self._health.count(soh)
        self._update_health(seconds)
        self._tracker.weigh_sensor()

    def _update_health(self, seconds: int) -> None:
        bank, parts = self._bank, self._parts
        if bank.triggers != self.soh_triggers:
            self.soh_triggers = bank.triggers
            self._health.note_evidence()
        self._health.update(
            self._tracker.check.filter.soh if parts.capacity_tracking else None,
            bank.evidence.belief if bank.evidence and parts.classifier else None,
            seconds,
        )
        self._select()
        if health := self.health:
            self._tracker.offer_soh(Belief(health.soh, health.sigma))

    def _mark_sound(self) -> None:
        self._sound = self._tracker.check.filter.soh, self.health

    def _select(self) -> None:
        health = self.health = self._health.health
        self.soh_probabilities = self._bank.evidence.probabilities if self._bank.evidence else None
        if self._bank.select(health if self._parts.bank else _ALWAYS_NEW):
            # The new network's error is another: let that state, not the SOC, take up the difference.
            self._tracker.main.forget_reading_error()

    def _publish(self) -> None:
        tracker = self._tracker
        tracker.start.pass_seconds()
        self.soc, self.soc_sigma = tracker.soc()
        self.offset_c_rate, self.converged = tracker.offset_c_rate, tracker.converged
