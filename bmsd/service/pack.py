"""One pack in the daemon: measure, update, publish. Whatever goes wrong here stays with this pack."""

import logging
import math
import time
from datetime import timedelta
from typing import NamedTuple

from bmsd.bundle import Bundle
from bmsd.canbus.decoding.cells import CellSummary
from bmsd.canbus.decoding.decoder import PackDecoder
from bmsd.canbus.link.base import Link
from bmsd.canbus.output.sender import Sender
from bmsd.config import PackConfig
from bmsd.estimation.advice.lifetime import Lifetime
from bmsd.estimation.advice.types import Advice, Extremes
from bmsd.estimation.estimator import Estimator
from bmsd.estimation.learning.curve import RestCurve, rest_curve
from bmsd.estimation.types import Estimate, Sample, Status
from bmsd.quantities import QUANTITIES
from bmsd.service.faults import Fault, Faults
from bmsd.service.history import History
from bmsd.service.state.saving import Files, Saver, State
from bmsd.service.state.store import LEARNED, STATE

log = logging.getLogger(__name__)

_DATE_IS_SET_S = 1.7e9  # an earlier Unix time is that of a gateway that has not learned the date
_PLACES = {name: (quantity.source, quantity.attribute) for name, quantity in QUANTITIES.items()}


class Role(NamedTuple):
    """The signals that are mapped to one role, such as `current`."""

    name: str
    stale_after_s: float


def _roles(decoder: PackDecoder) -> dict[str, Role]:
    roles = {}
    for role in decoder.ages(0.0):
        signals = decoder.mapping.of_role(role)
        more = f" and {len(signals) - 1} more" if len(signals) > 1 else ""
        roles[role] = Role(signals[0].name + more, max(signal.stale_after_s for signal in signals))
    return roles


def _unix_s() -> float | None:
    return unix_s if (unix_s := time.time()) > _DATE_IS_SET_S else None


def _age_s(state: State) -> float | None:
    """None unless the date was set both then and now."""
    saved_s, now_s = state.get("unix_s"), _unix_s()
    return now_s - saved_s if now_s and isinstance(saved_s, float) and saved_s <= now_s else None


def _whole(cells: CellSummary | None) -> CellSummary | None:
    """Once a cell has gone silent, nobody knows which is the lowest."""
    return cells if cells and cells.complete else None


def estimator_of(config: PackConfig, bundle: Bundle) -> Estimator:
    return Estimator(
        bundle,
        capacity_ah=config.capacity_ah,
        series=config.series,
        method=config.method,
        borrowed=config.borrowed,
        learn=config.learn,
        cathode=config.cathode,
        cutoff_v=config.cutoff_v,
        limits=config.limits.to_limits(),
    )


class Pack:
    def __init__(
        self, config: PackConfig, bundle: Bundle, decoder: PackDecoder, link: Link, sender: Sender
    ) -> None:
        self.name = config.name
        self.config = config
        self.bundle = bundle
        self.decoder = decoder
        self.roles = _roles(decoder)
        self.link = link
        self.links = list(dict.fromkeys([link, *sender.outputs.values()]))
        self.simulated = False  # the input is
        self.faults = Faults(config.name)
        self.history = History()
        self.saver: Saver | None = None
        self.sender = sender
        self.time_s = 0.0
        self.sample = Sample(0.0, None, None, None)
        self.estimate = Estimate(0.0, Status.WAITING, "no input yet")
        self._advice: Advice | None = Advice()
        self.reference_soc: float | None = None
        self.resumed_state_age_s: float | None = None
        self.cell_voltage: CellSummary | None = None
        self.cell_temperature: CellSummary | None = None
        self._estimator = estimator_of(self.config, self.bundle)
        self.learning = self._estimator.learning()
        self._last_good: State | None = None
        self._archived: object = None  # the revision that was last saved
        link.add_decoder(decoder)

    def keep_state(self, saver: Saver) -> None:
        """Resume from the saved state, and save from now on."""
        self.saver = saver
        archive: State | None = None

        def take_archive(saved: State) -> None:
            nonlocal archive
            self._restore(None, saved)
            archive = saved

        saver.load(take_archive, LEARNED)
        if saver.load(lambda state: self._restore(state, archive)):
            age_s = self.resumed_state_age_s = _age_s(self._last_good or {})
            age = "of unknown age" if age_s is None else f"{timedelta(seconds=round(age_s))} old"
            log.info("%s: resumed from the saved state, %s", self.name, age, extra={"subject": self.name})

    def tick(self, now_s: float) -> None:
        self.time_s = now_s
        before, fault_before = self.estimate.status, self.estimate.fault
        try:
            self._update(now_s)
        except Exception as error:
            self._recover(now_s, error)
        if (status := self.estimate.status) is not before:
            level = logging.WARNING if status in (Status.STALE, Status.DEGRADED) else logging.INFO
            reason = f": {self.reason}" if self.reason else ""
            log.log(level, "%s: %s%s", self.name, status, reason, extra={"subject": (self.name, status)})
        if fault_before and fault_before is not self.estimate.fault:
            self.faults.set(fault_before, None)
        if self.estimate.fault:
            self.faults.set(self.estimate.fault, self.estimate.reason)
        self.faults.set(Fault.LINK_DOWN, "; ".join(link.fault for link in self.links if link.fault) or None)
        self.faults.set(Fault.SIGNAL_SUSPECT, self.decoder.suspicion)

    def send(self, now_s: float) -> float:
        """Send the frames that are due, and return when the next one is."""
        due_s = self.sender.send_due(now_s, self.estimate.status, self.value)
        self.faults.set(Fault.OUTPUT_CONFLICT, self.sender.conflict)
        self.faults.set(Fault.TRANSMIT_BLOCKED, self.sender.blocked)
        return due_s

    @property
    def reason(self) -> str | None:
        """Why the status is not `ok`. The decoder knows best why a signal is missing."""
        if self.estimate.status in (Status.WAITING, Status.STALE):
            for role, value in (("current", self.sample.current_a), ("voltage", self.sample.voltage_v)):
                if value is None:
                    return self.decoder.why_missing(role)
        return self.estimate.reason

    @property
    def advice(self) -> Advice:
        """Worked out when it is first read after a tick, as it costs more than the tick."""
        if self._advice is None:
            try:
                self._advice = self._advise()
            except Exception as error:
                self._recover(self.time_s, error)
        return self._advice or Advice()

    @property
    def lifetime(self) -> Lifetime:
        return self._estimator.lifetime

    @property
    def curve(self) -> RestCurve:
        return rest_curve(self.bundle, self._estimator.learned_cell)

    @property
    def fit_due(self) -> bool:
        """A fit goes on only with the input."""
        return self.estimate.soc is not None and self._estimator.fit_due

    def defer_fit(self, deferred: bool) -> None:
        self._estimator.defer_fit(deferred)

    def value(self, name: str) -> float | None:
        """A published quantity, or None if it is unknown."""
        source, attribute = _PLACES[name]
        holder = self if source == "pack" else getattr(self, source)
        value: float | None = None if holder is None else getattr(holder, attribute)
        return value if value is not None and math.isfinite(value) else None

    def reset(self, soc: float | None, soh: float | None) -> None:
        """Forget all that was learned, as for a replaced pack."""
        self._estimator = estimator_of(self.config, self.bundle)
        self._estimator.resume(soc, soh)
        self._last_good, self._archived, self.learning = None, None, self._estimator.learning()
        if self.estimate.fault:
            self.faults.set(self.estimate.fault, None)
        self.estimate, self._advice = Estimate(self.time_s, Status.WAITING, "reset"), Advice()
        self.resumed_state_age_s = None
        self.faults.set(Fault.STATE_REJECTED, None)
        log.warning("%s: reset over HTTP, to SOC %s and SOH %s", self.name, soc, soh)
        if self.saver:
            self.saver.save(self.time_s, {LEARNED: None} | self._snapshot())

    def finish(self) -> None:
        if self.saver:
            self.saver.finish(self.time_s, self._snapshot)

    def _update(self, now_s: float) -> None:
        self.reference_soc = self.decoder.reference_soc(now_s)
        samples = self.decoder.advance(now_s)
        for sample in samples:
            self.sample, self.estimate = sample, self._estimator.step(sample)
            self.history.add(sample, self.estimate, self.reference_soc if sample is samples[-1] else None)
        self._estimator.note(self.estimate, _unix_s())
        if "cell_voltages" in self.roles:
            self.cell_voltage = _whole(self.decoder.cell_voltages(now_s))
        if "cell_temperatures" in self.roles:
            self.cell_temperature = _whole(self.decoder.cell_temperatures(now_s))
        self._advice = None
        self.learning = self._estimator.learning()
        if self.saver:
            self.saver.update(now_s, self.estimate, self._snapshot)
        if samples:
            self.faults.set(Fault.INTERNAL_ERROR, None)

    def _advise(self) -> Advice:
        volts, degrees, expects = self.cell_voltage, self.cell_temperature, self.decoder.expects
        return self._estimator.advise(
            self.estimate,
            Extremes(volts.lowest, volts.highest) if volts else None,
            Extremes(degrees.lowest, degrees.highest) if degrees else None,
            cells_missing=(not volts and expects("cell_voltages", self.time_s))
            or (not degrees and expects("cell_temperatures", self.time_s)),
        )

    def _recover(self, now_s: float, error: Exception) -> None:
        """A bug must not stop the other packs, nor leave this one's last value standing."""
        if Fault.INTERNAL_ERROR not in self.faults.active:
            log.error("%s: the tick failed", self.name, exc_info=error, extra={"subject": self.name})
        self.faults.set(Fault.INTERNAL_ERROR, f"the estimator failed and was restarted: {error!r}")
        self.sample, self.reference_soc = Sample(now_s, None, None, None), None
        self.estimate, self._advice = Estimate(now_s, Status.DEGRADED, "internal error"), Advice()
        self.cell_voltage = self.cell_temperature = None
        failed, self._estimator = self._estimator, estimator_of(self.config, self.bundle)
        try:
            self._restore(self._last_good, failed.archive())
        except ValueError:
            self._last_good = None

    def _snapshot(self) -> Files:
        estimator = self._estimator
        files: Files = {STATE: {"estimator": estimator.snapshot(), "unix_s": _unix_s()}}
        if estimator.archive_revision != self._archived:
            self._archived, files[LEARNED] = estimator.archive_revision, estimator.archive()
        self._last_good = files[STATE]
        return files

    def _restore(self, state: State | None, archive: State | None) -> None:
        self._estimator.restore(None if state is None else state.get("estimator") or {}, archive)
        self._last_good, self.learning = state, self._estimator.learning()
