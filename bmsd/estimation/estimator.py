"""The estimator: a Sample each second in, an Estimate out. Live, replay and offline runs all use this."""

from collections.abc import Callable, Iterable
from functools import partial
from math import hypot, inf, isfinite, sqrt
from typing import Any

import numpy as np

from bmsd.errors import InputError
from bmsd.estimation.advice.advisor import Advisor
from bmsd.estimation.advice.last_full import LastFull
from bmsd.estimation.advice.lifetime import Lifetime
from bmsd.estimation.advice.types import Advice, Extremes, Limits
from bmsd.estimation.bias import bias_of
from bmsd.estimation.circuit import PART as CIRCUIT_PART
from bmsd.estimation.diagnosis.diagnosis import Diagnosis
from bmsd.estimation.diagnosis.inputs import Inputs, Unusable
from bmsd.estimation.diagnosis.reference import Reference
from bmsd.estimation.display import Display
from bmsd.estimation.learning.cell import LearnedCell
from bmsd.estimation.learning.library import load_library
from bmsd.estimation.learning.progress import Progress, describe
from bmsd.estimation.method import Borrowing, Method, Second
from bmsd.estimation.methods.registry import DEFAULT_METHOD, build_method
from bmsd.estimation.model import Model
from bmsd.estimation.saved import Archive, Snapshot, in_short
from bmsd.estimation.span import Estimates, News, Span
from bmsd.estimation.types import Belief, Estimate, InputFault, Sample, Status

STORED_SOC_SIGMA = 0.002
_COAST_S = 3  # how long the SOC is published on the current alone
_OFF_S = 60
_MOST_OK_DOUBT = 0.1
_OF_THE_CURRENT = (InputFault.CURRENT_STUCK, InputFault.CURRENT_REVERSED, InputFault.FRAMES_REPEATED)


class Estimator:
    """Scales a pack to the model's cell, guards the method against gaps and bad values, and gives the status.

    `borrowed` says that the model is of another maker's cell. By default a shipped model is taken as
    borrowed on any pack but its own. The default method then learns the pack, unless `learn` is false.
    """

    def __init__(
        self,
        model: Model,
        *,
        capacity_ah: float | None = None,
        series: int | None = None,
        method: str | Callable[[Model, Borrowing | None], Method] = DEFAULT_METHOD,
        borrowed: bool | None = None,
        learn: bool = True,
        cathode: str | None = None,
        cutoff_v: float | None = None,
        limits: Limits | None = None,
    ) -> None:
        cell = model.cell
        if cutoff_v and cutoff_v > 0.9 * cell.full_v:
            raise InputError(
                f"{model.source}: cutoff_v = {cutoff_v:g} is too high for a cell full at {cell.full_v:g} V"
            )
        self._model = model
        self.capacity_ah = capacity_ah or cell.capacity_ah
        self.series = series or cell.series
        self._own_pack = (self.capacity_ah, self.series) == (cell.capacity_ah, cell.series)
        self.borrowed = model.shipped and not self._own_pack if borrowed is None else borrowed
        self._method_name = method if isinstance(method, str) else ""
        limits = limits or Limits()
        build = partial(build_method, method) if isinstance(method, str) else method
        borrowing = Borrowing(learn, limits.max_cell_v, cathode) if self.borrowed else None
        self._build = partial(build, model, borrowing)
        self._method = self._build()
        self._bias = bias_of(model, borrowed=self.borrowed, learns=self._method.learner is not None)
        self._inputs = Inputs(cell, self.capacity_ah, self.series)
        self.lifetime, self.last_full = Lifetime(), LastFull()
        self.advisor = (
            Advisor(model, self.capacity_ah, self.series, limits, cutoff_v or cell.cutoff_v)
            if Advisor.suits(model)
            else None
        )
        self._diagnosis = Diagnosis(self._reference(), self.capacity_ah, self.series)
        self._display = Display(cutoff_v or cell.cutoff_v, cell.full_v)
        self._cell: LearnedCell | None = None  # that the display and the advice know of
        self._news = News(self.capacity_ah, self.series)
        self._span: Span | None = None
        self._latest: Estimate | None = None  # of the last step
        self._seconds_without_voltage = 0
        self._last_time_s: float | None = None
        self._stored: tuple[float | None, float] = (None, STORED_SOC_SIGMA)

    def resume(self, soc: float | None = None, soh: float | None = None) -> None:
        """Start from known values. They are trusted until the measurements contradict them."""
        self._end_span()
        self._stored, self._latest = (soc, STORED_SOC_SIGMA), None
        self._method.resume(soc, STORED_SOC_SIGMA, soh)
        self._diagnosis.given_soh = soh or self._diagnosis.given_soh

    def step(self, sample: Sample) -> Estimate:
        standing = self._advance(sample)
        return self._span.estimate() if self._span else standing

    def run(self, samples: Iterable[Sample]) -> Estimates:
        """As `step` for each, without an Estimate for each second of a span."""
        standing, socs = [], []
        for sample in samples:
            standing.append(estimate := self._advance(sample))
            socs.append((self._span or estimate).soc)
        return Estimates(standing, np.array(socs, float).clip(0, 1))

    def note(self, estimate: Estimate, unix_s: float | None = None) -> None:
        """Add the latest estimate to the dated records, and to it the time since the last full charge."""
        self._record_span()
        if estimate.soh is not None and estimate.status is Status.OK:
            self.lifetime.note_soh(estimate.soh, unix_s, estimate.soh_sigma)
        learner = self._method.learner
        if estimate.status is Status.OK and (learner is None or learner.cell.full_seen):
            self.last_full.note(estimate, unix_s)
        estimate.since_full_charge_s = self.last_full.since_s(estimate.time_s, unix_s)

    def advise(
        self,
        estimate: Estimate,
        cells: Extremes | None = None,
        temperatures: Extremes | None = None,
        *,
        cells_missing: bool = False,
    ) -> Advice:
        """Energy, time and power limits at the latest estimate. They cost several steps."""
        self._record_span()
        if self.advisor is None:
            return Advice(limits_withheld="the model has no circuit; train it again")
        # The labels' scale, like a learned one, moves the SOC and the curve's ends together.
        scale_sigma = self._method.scale_sigma if self.borrowed else self._bias.soc_sigma(estimate.soc or 0.0)
        sigma = sqrt(max((estimate.soc_sigma or 0.0) ** 2 - scale_sigma**2, 0.0))
        return self.advisor.advise(estimate, sigma, cells, temperatures, cells_missing)

    def learning(self) -> Progress | None:
        """None unless the method learns a borrowed model's pack, or could."""
        learner = self._method.learner
        return describe(learner, self.capacity_ah) if learner else None

    @property
    def learned_cell(self) -> LearnedCell | None:
        """None until a fit of this pack has been adopted."""
        learner = self._method.learner
        return learner.cell if learner and learner.cell.fits else None

    @property
    def fit_due(self) -> bool:
        learner = self._method.learner
        return learner is not None and learner.due

    def defer_fit(self, deferred: bool) -> None:
        """The pack's rows are still remembered meanwhile."""
        if learner := self._method.learner:
            learner.deferred = deferred

    def snapshot(self) -> dict[str, Any]:
        """What to keep over a restart, as JSON values."""
        method = self._method
        soc, soc_sigma = self._stored if self._last_time_s is None else (method.soc, method.soc_sigma)
        soc = self._span.soc if self._span else soc
        learned, health = self._diagnosis.sound or (method.snapshot(), method.health)
        snapshot = Snapshot.model_construct(
            version=8,
            model=self._model.digest,
            method=self._method_name,
            capacity_ah=self.capacity_ah,
            series=self.series,
            soc=None if soc is None else min(max(soc, 0.0), 1.0),
            soc_sigma=soc_sigma,
            soc_display=self._display.value,
            soh=health.soh if health else None,
            learned=learned,
            pack=method.snapshot_pack(),
            learner=method.learner.snapshot() if method.learner else None,
            diagnosis=self._diagnosis.snapshot(soc_sigma or 0.0),
            last_full_unix_s=self.last_full.unix_s,
            lifetime=self.lifetime.snapshot(),
            drive=self.advisor.usage.snapshot() if self.advisor else None,
        )
        return dict(snapshot)

    @property
    def archive_revision(self) -> object:
        """Changes when `archive` is worth saving again. None if there is nothing to save."""
        learner = self._method.learner
        return learner.revision if learner and learner.enabled else None

    def archive(self) -> dict[str, Any] | None:
        """What was learned of the pack, as JSON values. It is a hundred times the size of a snapshot."""
        if (learner := self._method.learner) is None or not learner.enabled:
            return None
        return dict(
            Archive(version=1, capacity_ah=self.capacity_ah, series=self.series, learner=learner.archive())
        )

    def restore(self, snapshot: dict[str, Any] | None, archive: dict[str, Any] | None = None) -> None:
        """Take these back before the first step. A malformed one raises ValueError, changing nothing."""
        untouched = self._method, self._stored
        self._method = self._build()
        try:
            self._restore(
                None if snapshot is None else Snapshot(**snapshot),
                None if archive is None else Archive(**archive),
            )
        except (LookupError, AttributeError, TypeError, ValueError, ArithmeticError) as error:
            self._method, self._stored = untouched
            raise ValueError(f"the estimator's state is malformed: {in_short(error)}") from error

    def _restore(self, saved: Snapshot | None, archive: Archive | None) -> None:
        method, pack = self._method, (self.capacity_ah, self.series)
        if method.learner and method.learner.enabled:
            method.learner.restore(*(each.for_learner(*pack) if each else None for each in (archive, saved)))
        if saved is None:
            method.restore_pack(None, None, None, same_pack=False)
            return
        # SOC is the pack's and outlives a new model. SOH is a share of `capacity_ah`, and goes with it.
        same_capacity = saved.capacity_ah == self.capacity_ah
        same_voltages = saved.series == self.series or not saved.pack
        self._stored = (saved.soc, max(saved.soc_sigma or 0.0, STORED_SOC_SIGMA))
        soc = None if saved.soc is None else Belief(saved.soc, self._stored[1])
        same_pack = same_capacity and same_voltages
        method.restore_pack(saved.pack, soc, saved.soh if same_pack else None, same_pack=same_pack)
        same_model = (saved.model, saved.method) == (self._model.digest, self._method_name)
        if same_model and (saved.capacity_ah, saved.series) == pack and not saved.pack:
            method.restore(saved.learned)
        lifetime = Lifetime.from_snapshot(saved.lifetime)
        if self.advisor and same_capacity and saved.drive:
            self.advisor.usage.restore(saved.drive)
        if method.learner:
            self._adopt(method.learner.cell)
        self._diagnosis.restore(
            saved.diagnosis, method, same_pack=same_model and (saved.capacity_ah, saved.series) == pack
        )
        self.lifetime, self.last_full = lifetime, LastFull(saved.last_full_unix_s)
        self._display.value = saved.soc_display
        self._display.wake(saved.soc)

    def _reference(self) -> Reference | None:
        if CIRCUIT_PART not in self._model.parts:
            return None
        if self.borrowed:
            return Reference.of_pack(load_library(self._model).unknown_cell)
        return Reference.of_model(self._model, trained_pack=self._own_pack and not self._model.shipped)

    def _adopt(self, cell: LearnedCell) -> None:
        if self._cell:
            self._display.follow(self._method.soc)
        self._cell = cell
        self._diagnosis.follow(Reference.of_pack(cell))
        if self.advisor:
            self.advisor.follow(cell)

    def _advance(self, sample: Sample) -> Estimate:
        """In a span, this gives the estimate from before it."""
        news = self._news.is_in(sample)
        if span := self._span:
            if not news and span.seconds < span.longest_s:
                return span.add(sample)
            self._end_span()
            # A sender that has been slow will be so again, and its next reading begins the next span.
            news = news and span.seconds == 1
        time_s, second = sample.time_s, self._inputs.scale(sample)
        if isinstance(second, Unusable):
            self._diagnosis.leaps.drop()
            return self._without_voltage(time_s, *second)
        self._seconds_without_voltage = 0
        if self._holds_back(second):
            return self._estimate(time_s, None)
        self._pass_gap(time_s)
        if not news and (span := self._begin_span(second)):
            return span.add(sample)
        second, estimate = self._take(second)
        self._record(second, estimate, self._method.soc)
        return estimate

    def _holds_back(self, second: Second) -> bool:
        """Whether it may be a glitch. If not, the steps that were held back are taken first."""
        leaps = self._diagnosis.leaps
        for earlier in leaps.push(second, self._inputs.doubtful):
            if earlier.seconds > 1:
                self._take_span(earlier)
            else:
                self._pass_gap(earlier.sample.time_s)
                self._record(*self._take(earlier), self._method.soc)
        return leaps.holding

    def _take(self, second: Second) -> tuple[Second, Estimate]:
        """One step. Gives what was believed of it."""
        second = self._diagnosis.feed(second, self._method, self._inputs.finding)
        if (learner := self._method.learner) and learner.cell is not self._cell:
            self._adopt(learner.cell)
        estimate = self._latest = self._estimate(second.sample.time_s, second)
        return second, estimate

    def _begin_span(self, first: Second) -> Span | None:
        calm = self._diagnosis.calm and self._inputs.calm and self._display.calm
        calm = calm and self._diagnosis.passes_signals  # a span is published and recorded as it comes
        if calm and self._latest and self._latest.soc is not None and (outlook := self._method.outlook()):
            self._span = Span(first, self._latest, outlook, self.capacity_ah, self.series)
        return self._span

    def _end_span(self) -> None:
        if span := self._span:
            self._record_span()
            self._span, mean = None, span.mean()
            self._inputs.hold(span.seconds - 1)
            # Its first second has passed already.
            if span.seconds == 1 or not self._holds_back(mean):
                self._take_span(mean)

    def _take_span(self, mean: Second) -> None:
        self._last_time_s = mean.sample.time_s
        self._take(mean)

    def _record_span(self) -> None:
        if self._span and self._latest and (second := self._span.unrecorded()):
            self._record(second, self._latest, self._span.soc)

    def _record(self, second: Second, estimate: Estimate, unclipped_soc: float | None) -> None:
        """For the lifetime's totals and the advice, which the estimate does not depend on."""
        c_rate, cell_v, _, sample, seconds = second
        advisor, believed = self.advisor, self._diagnosis.believed
        if estimate.soc is not None and estimate.fault not in _OF_THE_CURRENT:
            c_rate -= self._method.offset_c_rate or 0.0
            soc = None if estimate.status is Status.CONVERGING else estimate.soc
            self.lifetime.push(
                c_rate * self.capacity_ah, cell_v * self.series, sample.temperature_c, c_rate, soc, seconds
            )
            if advisor and believed:
                advisor.push(second, c_rate, unclipped_soc or 0.0)
            elif advisor:
                advisor.usage.skip(1.0)
        if advisor and estimate.fault and not believed:
            advisor.usage.forget_steps()

    @property
    def _current_believed(self) -> bool:
        finding = self._diagnosis.finding
        return finding is None or finding.fault not in _OF_THE_CURRENT

    def _pass_gap(self, time_s: float) -> None:
        last, self._last_time_s = self._last_time_s, time_s
        if last is not None and not 0 <= time_s - last < 1.5:
            gap_s = time_s - last - 1 if time_s > last else inf
            if gap_s > _OFF_S:
                self._display.wake(self._method.soc)
            self._method.skip(gap_s)
            self._latest = None
            if self.advisor:
                self.advisor.usage.skip(gap_s)
            self._diagnosis.interrupt(gap_s, self._method)

    def _without_voltage(self, time_s: float, reason: str, c_rate: float | None) -> Estimate:
        if c_rate is None or self._last_time_s is None or not self._current_believed:
            return self._without_soc(time_s, reason)
        self._pass_gap(time_s)
        self._diagnosis.interrupt(1.0, self._method)
        self._method.coast(c_rate)
        self._seconds_without_voltage += 1
        if self._seconds_without_voltage == _COAST_S + 1:
            self._display.wake(self._method.soc)
        if self._seconds_without_voltage > _COAST_S:
            return self._without_soc(time_s, reason)
        return self._estimate(time_s, None)

    def _without_soc(self, time_s: float, reason: str) -> Estimate:
        status = Status.WAITING if self._last_time_s is None else Status.STALE
        return self._with_health(Estimate(time_s, status, reason))

    def _estimate(self, time_s: float, second: Second | None) -> Estimate:
        method, diagnosis = self._method, self._diagnosis
        soc, sigma, finding = method.soc, method.soc_sigma, diagnosis.finding
        reason = finding.reason if finding else self._inputs.assumption or method.misfit
        if soc is None or sigma is None or diagnosis.blind or not isfinite(soc + sigma):
            reason = reason if finding else method.misfit or "the method has no SOC"
            return self._with_health(
                Estimate(time_s, Status.DEGRADED, reason, fault=finding.fault if finding else None)
            )
        soc = 0.0 if soc < 0 else 1.0 if soc > 1 else soc
        status = Status.DEGRADED if reason else Status.OK if method.settled else Status.CONVERGING
        if diagnosis.doubt_sigma > _MOST_OK_DOUBT and not reason:
            status, reason = Status.CONVERGING, diagnosis.doubt_reason

        display, resistance = self._display.value, diagnosis.response.resistance_v_per_c
        if second:
            display = self._display.step(soc, method.converged, second, resistance or 0.0)
        estimate = Estimate(
            time_s,
            status,
            reason,
            soc,
            hypot(sigma, self._bias.soc_sigma(soc), diagnosis.doubt_sigma),
            display,
        )
        estimate.fault = finding.fault if finding else None
        if method.offset_c_rate is not None:
            estimate.current_offset_a = method.offset_c_rate * self.capacity_ah
        if progress := method.trigger_progress():
            estimate.soh_window_progress, estimate.soh_trigger_progress = progress
        if resistance:
            estimate.resistance_ohm = resistance * self.series / self.capacity_ah
            estimate.voltage_lag_s = diagnosis.lag.mean_s
        return self._with_health(estimate)

    def _with_health(self, estimate: Estimate) -> Estimate:
        """Health changes over months, so it stays known while the input is not."""
        method = self._method
        sound = self._diagnosis.sound
        if health := sound.health if sound else method.health:
            estimate.soh, sigma, estimate.soh_class, estimate.soh_evidence_age_s = health
            estimate.soh_sigma = hypot(sigma, self._bias.soh_sigma, self._diagnosis.soh_doubt)
            estimate.capacity_ah = health.soh * self.capacity_ah
        elif method.learner and method.learner.cell.capacity_known and not sound:
            # Too far above the rating for an SOH.
            estimate.capacity_ah = method.learner.cell.soh * self.capacity_ah
        estimate.soh_probabilities, estimate.soh_triggers = method.soh_probabilities, method.soh_triggers
        return estimate
