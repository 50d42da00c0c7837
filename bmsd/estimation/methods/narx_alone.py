"""The NARX bank with no filter, as Bonfitto has it: the classifier alone selects the network."""

from math import hypot
from typing import Any

from bmsd.estimation.health.tracker import HealthTracker
from bmsd.estimation.method import Method, Second
from bmsd.estimation.narx.bank import Bank
from bmsd.estimation.narx.loop import ModelError

_OUTSIDE_SIGMA = 0.1


class NarxAlone(Method):
    def __init__(self, bank: Bank, trained_soh: float) -> None:
        self._bank = bank
        self._trained_soh = trained_soh
        self._health = HealthTracker()

    def resume(self, soc: float | None, soc_sigma: float, soh: float | None) -> None:
        if soh is not None:
            self._health.trust(soh)
            self._select()
        self._bank.restart(soc)

    def step(self, second: Second) -> None:
        bank = self._bank
        soh = self.health.soh if self.health else self._trained_soh
        try:
            bank.step(second.c_rate, second.cell_v, second.temperature_c, 0.0, soh)
        except ModelError:
            self.soc = self.soc_sigma = None
            self.misfit = "the model's output is not a number"
            return
        self.soc, self.soc_sigma = bank.soc, hypot(bank.sigma, _OUTSIDE_SIGMA if bank.outside else 0.0)
        self.misfit = bank.outside or bank.caution
        if bank.evidence:
            if bank.triggers != self.soh_triggers:
                self.soh_triggers = bank.triggers
                self._health.note_evidence()
            self._health.update(None, bank.evidence.belief, 1)
            self._select()

    def trigger_progress(self) -> tuple[float, float] | None:
        return self._bank.trigger_progress()

    def skip(self, gap_s: float) -> None:
        if gap_s > Bank.SHORT_GAP_S:
            self._bank.restart(self.soc)

    def snapshot(self) -> dict[str, Any]:
        evidence = self._bank.evidence
        return {"health": self._health.snapshot(), "classifier": evidence and evidence.snapshot()}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._health.restore(snapshot["health"])
        if self._bank.evidence and snapshot["classifier"]:
            self._bank.evidence.restore(snapshot["classifier"])
        self._select()

    def _select(self) -> None:
        self.health = self._health.health
        self.soh_probabilities = self._bank.evidence.probabilities if self._bank.evidence else None
        self._bank.select(self.health)
