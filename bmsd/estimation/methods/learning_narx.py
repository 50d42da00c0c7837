"""The default method on a borrowed model: the NARX bank, adapted to the pack by what is learned of it."""

from math import hypot, inf
from typing import Any

from bmsd.estimation.diagnosis.findings import DISAGREES
from bmsd.estimation.diagnosis.model_fit import Lasting
from bmsd.estimation.filtering.dropout import Dropout
from bmsd.estimation.filtering.pack_tracker import PackTracker
from bmsd.estimation.filtering.start import Phase
from bmsd.estimation.health.classes import soh_class
from bmsd.estimation.health.tracker import STORED_SIGMA
from bmsd.estimation.learning.cell import HIGHEST_SOH, KNEE_SOC, LOWEST_SOH, LearnedCell
from bmsd.estimation.learning.learner import Learner
from bmsd.estimation.learning.library import load_library
from bmsd.estimation.learning.memory import STALE_S
from bmsd.estimation.learning.observer import Observer
from bmsd.estimation.learning.reader import PackReader
from bmsd.estimation.method import CONVERGED_SIGMA, Borrowing, Health, Method, Outlook, Second
from bmsd.estimation.model import Model
from bmsd.estimation.narx.bank import Bank
from bmsd.estimation.narx.loop import NO_NUMBER, ModelError
from bmsd.estimation.types import Belief, new_tuple

_POSSIBLE_SOCS = (-0.07, 1.1)
_VOLTAGE_SHARES = (0.85, 1.05)  # of the model's cut-off and full: what any cell of its chemistry stays within
_TEMPERATURES_C = (-35.0, 70.0)
_VAGUEST_OK_SIGMA = 0.2
_KNEE_SIGMA = 0.065  # the best that a flat curve tells until it has been full
_PLATEAU_SIGMA = 0.1  # a fit this vague has not found its place on the plateau, which one full charge gives
_READ_SOH_SIGMA = 0.055  # of an SOH that was saved without a learner
_SENSOR_PLATEAU_V = 0.05  # a sensor's error of 1 % moves a fitted plateau by up to 0.04
_OFF_PLATEAU = "the voltage's plateau is not where an LFP cell has it; check `series` and the voltage's scale"
_CHANGED = "the pack no longer behaves as it was learned; if that lasts, it is learned afresh"


class LearningNarx(Method):
    learner: Learner

    def __init__(self, model: Model, reader: PackReader, borrowing: Borrowing, *, adaptive: bool) -> None:
        cell, self._reader = model.cell, reader
        library = self._library = load_library(model, borrowing.cathode)
        self.learner = Learner(library, borrowing.full_v, enabled=borrowing.learn)
        self._observer = Observer(library)
        self._cell = self.learner.read_by
        reader.adopt(self._cell)
        self._tracker = PackTracker(library, self._cell, adaptive=adaptive)
        self._usual_v = (_VOLTAGE_SHARES[0] * cell.cutoff_v, _VOLTAGE_SHARES[1] * cell.full_v)
        self._outside, self._dropout = Lasting(), Dropout()
        self._stored_soh: Belief | None = None  # published until the learner has evidence
        self._evidence_age_s = self._coasted_s = 0
        self._explained, self._off_plateau = True, False
        self._unfilled_gap_s: float | None = None  # until a reading has shown what it hid

    @property
    def settled(self) -> bool:
        """The doubt of a curve not yet learned does not count: no waiting would remove it."""
        tracker, cell, unknown = self._tracker, self._cell, self._library.unknown_cell
        shape_sigma = max(cell.shape_sigma_at(tracker.soc), unknown.shape_sigma_at(1.0))
        scale_sigma = tracker.scale_sigma
        if cell.flat and not cell.full_seen:
            if hypot(tracker.filter_sigma, self.scale_sigma) > _PLATEAU_SIGMA:
                return False
            # Above the knee, a plateau that lies a little low passes for the step below it.
            scale_sigma = _KNEE_SIGMA if cell.fits or tracker.soc < KNEE_SOC else 0.0
        allowed = hypot(CONVERGED_SIGMA, 1.5 * shape_sigma, scale_sigma)
        sure = tracker.filter_sigma < allowed and tracker.sigma < _VAGUEST_OK_SIGMA
        return sure and tracker.converged and not tracker.given.disputed

    def resume(self, soc: float | None, soc_sigma: float, soh: float | None) -> None:
        if soh is not None:
            self._stored_soh = Belief(soh, STORED_SIGMA)
            self.learner.trust(self._stored_soh)
            self._use(self.learner.cell)
        if soc is not None:
            self._tracker.trust_soc(Belief(soc, soc_sigma))
            self._observer.skip(inf)
            self._unfilled_gap_s = inf
            self._reader.restart(soc)
            self._publish()

    def step(self, second: Second) -> None:
        c_rate, cell_v, temperature_c, _, seconds = second
        observer, tracker = self._observer, self._tracker
        self.widen(self._dropout.unseen_soc(c_rate))
        observer.push(c_rate, cell_v, seconds)
        self._reader.step(cell_v, temperature_c, observer)
        self._coasted_s = 0
        outside = self._outside.push(self._unusual(cell_v, temperature_c), self._reader.age_s, seconds)
        if outside and tracker.start.phase is not Phase.UNKNOWN:
            self.misfit = outside
            self._count_only(c_rate)
            return

        self._count(c_rate)
        if tracker.due(quiet=seconds > 1, hurried=observer.missing > 0):
            self.misfit = self._read() or outside or self._doubt()
        if self.held:
            self.learner.memory.count(c_rate, observer.variance, seconds)
        elif self.learner.enabled:
            self.learner.push(cell_v, temperature_c, observer, self.soc)
            if self.learner.work():
                self._evidence_age_s = 0
                self._use(self.learner.cell)
        self._publish()

    def outlook(self) -> Outlook | None:
        # A fit goes on by a slice with each step.
        if self.learner.working or (longest_s := self._tracker.longest_span_s()) == 1 or self.soc is None:
            return None
        return Outlook(longest_s, self.soc, self._tracker.offset_c_rate, self._cell.soh)

    def coast(self, c_rate: float) -> None:
        self._observer.coast(c_rate)
        self._count_only(c_rate)
        self._coasted_s += 1
        if self._coasted_s > Bank.SHORT_GAP_S:
            self._reader.restart(self.soc)

    def skip(self, gap_s: float) -> None:
        stopped = gap_s > Bank.SHORT_GAP_S
        # Over a short gap the pack most likely went on as it was going. After a long one, the voltage tells.
        seen_s = min(gap_s, Bank.SHORT_GAP_S) if gap_s < inf else 0.0
        unseen_soc = abs(self._observer.load.c_rates[1]) * seen_s / 3600
        self._tracker.skip(unseen_soc, stopped=stopped)
        self._dropout.skip(gap_s - seen_s, self._observer.load)
        self._observer.skip(gap_s)
        if not stopped:
            self.learner.memory.count(self._observer.load.c_rates[1] * gap_s, unseen_soc**2)
            return
        self._reader.restart(self.soc)
        self._unfilled_gap_s = gap_s
        self.learner.interrupt()

    def retract(self) -> None:
        if self._cell.fits:
            self._reader.restart(self.soc)
        elif not self._cell.flat:
            self._reader.restart(None)
            self._tracker.retract()
            self.learner.retract()

    def widen(self, soc_sigma: float) -> None:
        if soc_sigma and self.soc is not None:
            self._tracker.widen(soc_sigma)
            self.learner.memory.count(0.0, soc_sigma**2)
            self._publish()

    def recount(self, soc: float) -> None:
        self._tracker.recount(soc)
        self._publish()

    def trigger_progress(self) -> tuple[float, float] | None:
        return self._reader.trigger_progress()

    def snapshot_pack(self) -> dict[str, Any]:
        evidence = self._reader.evidence
        return {
            "classifier": evidence and evidence.snapshot(),
            "filter": self._tracker.snapshot(),
            "stored_soh": self._stored_soh and list(self._stored_soh),
            "evidence_age_s": self._evidence_age_s,
        }

    def restore_pack(
        self, snapshot: dict[str, Any] | None, soc: Belief | None, soh: float | None, *, same_pack: bool
    ) -> None:
        self._stored_soh = None if soh is None or soh < LOWEST_SOH else Belief(soh, _READ_SOH_SIGMA)
        if snapshot:
            if soh is not None and snapshot["stored_soh"]:
                self._stored_soh = Belief(*map(float, snapshot["stored_soh"]))
                if not self.learner.enabled and self._stored_soh.sigma <= STORED_SIGMA:
                    self.learner.trust(self._stored_soh)
            self._evidence_age_s = int(snapshot["evidence_age_s"])
            if (evidence := self._reader.evidence) and soh is not None and snapshot.get("classifier"):
                evidence.restore(snapshot["classifier"])
        self._use(self.learner.cell)
        if soc:
            self.resume(*soc, None)
            self._tracker.restore(snapshot and snapshot["filter"], same_pack=same_pack)
            self._heed()
            self._publish()

    def _read(self) -> str | None:
        """Filter a reading, or say why there is none."""
        try:
            reading = self._reader.read(self._observer)
        except ModelError:
            self._tracker.read(None)
            return NO_NUMBER
        if evidence := self._reader.evidence:
            self.soh_probabilities, self.soh_triggers = evidence.probabilities, self._reader.triggers
        if self._unfilled_gap_s and self._reader.age_s >= STALE_S:
            self._fill_gap(self._unfilled_gap_s, self._tracker.unseen_soc(reading))
        if not self.held:
            self.learner.note(reading, self._reader.age_s)
        missing = self._observer.missing
        self._tracker.read(reading, Belief(1 - missing, missing) if missing else None)
        return None

    def _fill_gap(self, gap_s: float, unseen_soc: float) -> None:
        """A pack that was charged or driven in a gap has not come to rest."""
        self._unfilled_gap_s = None
        if unseen_soc:
            self._observer.load.fill_gap(unseen_soc * self.learner.cell.soh, gap_s)
            self._reader.smooth_afresh()

    def _unusual(self, cell_v: float, temperature_c: float) -> str | None:
        if not self._usual_v[0] <= cell_v <= self._usual_v[1]:
            low, high = self._usual_v
            return f"the cell voltage is outside {low:.2f} to {high:.2f} V; check `series`"
        if not _TEMPERATURES_C[0] <= temperature_c <= _TEMPERATURES_C[1]:
            return "the temperature is outside {:.0f} to {:.0f} °C".format(*_TEMPERATURES_C)
        return None

    def _doubt(self) -> str | None:
        """These do not stop the learning, which may be the remedy."""
        if self.learner.suspicious:
            return _CHANGED
        if self._off_plateau and not self.learner.young:
            return _OFF_PLATEAU
        impossible = not _POSSIBLE_SOCS[0] < self._tracker.soc < _POSSIBLE_SOCS[1]
        unexplained = self.learner.baffled or not self._explained
        return DISAGREES.reason if impossible or unexplained else None

    def _count(self, c_rate: float) -> None:
        self._evidence_age_s += self._observer.seconds
        self._tracker.count(c_rate, self._observer.variance, self._observer.seconds)

    def _count_only(self, c_rate: float) -> None:
        if self._tracker.start.phase is Phase.UNKNOWN:
            return
        self._count(c_rate)
        self.learner.memory.count(c_rate, self._observer.variance, self._observer.seconds)
        if self._tracker.due():
            self._tracker.read(None)
        self._publish()

    def _use(self, cell: LearnedCell) -> None:
        self._explained = self._library.explains(cell)
        self._off_plateau = self._library.plateau_error_v(cell) > _SENSOR_PLATEAU_V
        if self.learner.read_by is not self._cell:
            self._cell = self.learner.read_by
            self._reader.adopt(self._cell)
            self._tracker.adopt(self._cell)
        self._heed()
        if cell.capacity_known or self.learner.swaps:
            self._stored_soh = None
        soh = Belief(cell.soh, cell.soh_sigma) if cell.capacity_known else self._stored_soh
        self.health = Health(*soh, soh_class(soh.value), None) if soh and soh.value <= HIGHEST_SOH else None

    def _heed(self) -> None:
        if self.learner.cell is not self._cell:
            self._tracker.heed(self.learner.cell, self.learner.dissent)

    def _publish(self) -> None:
        tracker = self._tracker
        if tracker.start.phase is Phase.UNKNOWN:
            return
        self.soc, self.soc_sigma, self.offset_c_rate = tracker.soc, tracker.sigma, tracker.offset_c_rate
        self.converged = tracker.converged
        self.scale_sigma = tracker.scale_sigma if self._cell.fits else 0.0
        if (health := self.health) and not self._stored_soh:
            self.health = new_tuple(Health, (health[0], health[1], health[2], self._evidence_age_s))
