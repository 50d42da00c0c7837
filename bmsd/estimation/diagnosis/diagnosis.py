"""Which of the current, the voltage and the settings to believe, and how to carry on without the rest."""

from math import exp, hypot, inf
from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

from bmsd.estimation.diagnosis import findings
from bmsd.estimation.diagnosis.agreement import SHORT_GAP_S, Verdict
from bmsd.estimation.diagnosis.blocks import Blocks
from bmsd.estimation.diagnosis.checkpoint import Checkpoint, Sound
from bmsd.estimation.diagnosis.findings import Finding
from bmsd.estimation.diagnosis.first_readings import FirstReadings
from bmsd.estimation.diagnosis.gauge import Gauge
from bmsd.estimation.diagnosis.idle import Idle
from bmsd.estimation.diagnosis.jitter import Jitter
from bmsd.estimation.diagnosis.lag import Lag
from bmsd.estimation.diagnosis.leaps import Leaps
from bmsd.estimation.diagnosis.liveness import StillCurrent, StillVoltage
from bmsd.estimation.diagnosis.recount import Recount
from bmsd.estimation.diagnosis.reference import Reference
from bmsd.estimation.diagnosis.sensors import Resolution, StepResponse
from bmsd.estimation.diagnosis.settings import Settings
from bmsd.estimation.diagnosis.sign import CurrentSign
from bmsd.estimation.diagnosis.timing import MAX_FILTER_S, MAX_HOLD_S, MAX_LAG_S, Timing
from bmsd.estimation.method import Method, Second
from bmsd.estimation.types import InputFault, new_tuple

_RECENT_S, _STEADY_S = 120, 3
_LONGEST_HOLD_S = 900  # as between a table's rows
_UNKNOWN_SIGMA, _MOST_DOUBT = 0.3, 0.5
_REVERSED_UNSEEN_S = 90
_REALIGNED_S = 1.0


class Saved(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)

    doubt_sigma: Annotated[float, Field(ge=0, le=1)] = 0.0
    setting: InputFault | None = None
    lag_s: Annotated[float, Field(ge=-MAX_LAG_S, le=MAX_LAG_S)] = 0.0
    filter_s: Annotated[float, Field(ge=-MAX_FILTER_S, le=MAX_FILTER_S)] = 0.0
    hold_s: Annotated[int, Field(ge=-MAX_HOLD_S, le=MAX_HOLD_S)] = 0
    other_series: int = 0  # that would fit too
    series_doubt: Annotated[float, Field(ge=0, le=1)] = 0.0  # that this puts on the SOC
    evidence: list[float] = Field(default_factory=list)


class Diagnosis:
    """Stands between the samples and the method. Without a reference, only the signals are judged."""

    def __init__(self, reference: Reference | None, capacity_ah: float, series: int) -> None:
        self._capacity_ah = capacity_ah
        self.lag = Lag(reference.step_answer()) if reference else Lag()
        self.response, self._resolution = StepResponse(), Resolution(series)
        self._sign = CurrentSign(self.response)
        self._voltage = StillVoltage(self.response, self._resolution)
        self._current = StillCurrent(self.response, self._resolution)
        self.leaps = Leaps(self.response, self._resolution, self.lag)
        self.jitter = Jitter(self.response, reference.step_resistance(0.5, 25.0) if reference else None)
        self._first, self._blocks = FirstReadings(), Blocks()
        self._idle, self._checkpoint, self._recount = Idle(), Checkpoint(), Recount()
        self._settings = Settings(reference, capacity_ah, series, self.response, self._sign, self.jitter)
        self._gauge: Gauge | None = None
        self._signal: Finding | None = None
        self._uncounted_sigma = 0.0  # of the charge that a faulty signal hid
        self._flip_sigma = 0.0  # of the charge that may have been counted the wrong way
        self._recent_c_rate = self._recent_size = 0.0
        self._live_c_rate = 0.0  # the likeliest, since the voltage last moved

        self.given_soh = 1.0  # with which a method counts that has none of its own
        self.finding: Finding | None = None
        self.sound: Sound | None = None  # under a fault, what is published and saved in place of the method's
        self.calm = True  # nothing is suspected, so the next step may be a span
        self.blind = False  # nothing is left to carry on with
        self.believed = True  # both the current and the voltage of the last second
        self.doubt_sigma = self.soh_doubt = 0.0

    @property
    def doubt_reason(self) -> str:
        verdict = self._settings.verdict
        if self._flip_sigma > max(self._idle.doubt_sigma, verdict.soc_doubt):
            return "the current's sign may have flipped"
        if self._idle.doubt_sigma >= verdict.soc_doubt:
            return findings.DRAIN_OR_OFFSET
        if verdict.series_doubt > verdict.capacity_doubt:
            return (
                f"{verdict.series} cells in series would fit too; check `series`, or wait for a longer drive"
            )
        return "the capacity may be far from `capacity_ah`; check it, or wait for a longer drive"

    @property
    def passes_signals(self) -> bool:
        """Whether the method is given them as they come."""
        return not (self.jitter.noisy or self.lag.needed)

    def follow(self, reference: Reference) -> None:
        self._recount.interrupt()
        self._settings.follow(reference)

    def feed(self, second: Second, method: Method, given: Finding | None) -> Second:
        """Give the method what can be believed of a step, and return that. `given` was found before."""
        voltage, current = self._voltage, self._current
        c_rate, cell_v, temperature_c, sample, seconds = second
        if self._first.disproved(c_rate, cell_v, seconds):
            self._retract(method)
        lag_s = self.lag.mean_s
        c_rate, cell_v = self.lag.align(c_rate, cell_v, seconds)
        if abs(self.lag.mean_s - lag_s) >= _REALIGNED_S:
            method.realign()
        noise = self.jitter.noise(c_rate, cell_v, seconds)
        c_rate -= noise
        voltage.push(c_rate if noise else second.c_rate, second.cell_v, seconds)
        if voltage.suspect or self._signal:
            self.jitter.forget()  # a faulty signal leaves real turns unanswered
        if noise or self.lag.needed:
            second = new_tuple(Second, (c_rate, cell_v, temperature_c, sample, seconds))
        current.push(c_rate, cell_v, seconds)
        if voltage.seconds <= seconds:
            # One instant of a drive, which may be of braking, says less than the minutes before it.
            self._live_c_rate = c_rate if current.seconds - seconds >= _STEADY_S else self._recent_c_rate
        if voltage.seconds:
            self._recount.push(c_rate, seconds, voltage.seconds, method)
        if voltage.suspect or voltage.repeated:
            self._settings.pause()
            self._sign.drop_count()
        elif block := self._blocks.push(seconds, c_rate, cell_v):
            self._take_block(*block, temperature_c, method)
        suspect = voltage.suspect or voltage.repeated or current.stuck or current.blind_side or given
        self.calm = not (
            suspect or self.finding or self._idle.unmeasured or self._sign.reversed or self._settings.finding
        )
        # A fault that shows in a span is acted on from the second after it.
        if not self.calm and seconds == 1:
            return self._carry_on(second, method, given)
        self.believed = True
        self.response.push(c_rate, cell_v)
        method.step(second)
        return second

    def interrupt(self, gap_s: float, method: Method) -> None:
        """Note seconds without a current or a voltage."""
        for part in (self.lag, self.response, self._sign, self._voltage, self._current, self._recount):
            part.interrupt()
        self._blocks.interrupt()
        if gap_s > SHORT_GAP_S:
            method.widen(self._idle.doubt_sigma)
            self._idle.interrupt()
            self._sign.drop_count()
            self._first = FirstReadings()
        self._settings.interrupt(gap_s, self._recent_c_rate)
        self._recent_c_rate *= exp(-gap_s / _RECENT_S)

    def snapshot(self, soc_sigma: float) -> dict[str, Any]:
        settings, verdict = self._settings, self._settings.verdict
        # The checkpoint's deviation of the SOC is out of date.
        sigma = hypot(self._uncounted_sigma, self._flip_sigma, self._idle.doubt_sigma, verdict.capacity_doubt)
        series_doubt = min(round(verdict.series_doubt, 4), _MOST_DOUBT)
        return Saved.model_construct(
            doubt_sigma=min(hypot(min(sigma, _MOST_DOUBT), soc_sigma if self.sound else 0.0), 1.0),
            setting=settings.raised,
            other_series=verdict.series if series_doubt else 0,
            series_doubt=series_doubt,
            evidence=settings.snapshot(),
            **self.lag.timing._asdict(),
        ).model_dump(exclude_defaults=True)  # a gateway's flash wears by the byte

    def restore(self, saved: Saved, method: Method, *, same_pack: bool) -> None:
        if same_pack:
            # It stays a doubt, which the next readings may clear. In the SOC's deviation it would last.
            verdict = Verdict(series=saved.other_series, series_doubt=saved.series_doubt)
            self._settings.restore(saved.evidence, saved.setting, verdict)
            self._add_doubts()
        method.widen(hypot(saved.doubt_sigma, saved.series_doubt - self._settings.verdict.series_doubt))
        self.lag.adopt(Timing(round(2 * saved.lag_s) / 2, saved.filter_s, saved.hold_s))

    def _retract(self, method: Method) -> None:
        self.response.interrupt()
        self._blocks.interrupt()
        # The readings would linger in its filter. Until a lag is known, they may be what shows it.
        if self.lag.needed:
            self.lag.interrupt()
        method.retract()
        self._settings.retract(2 * SHORT_GAP_S)

    def _carry_on(self, second: Second, method: Method, given: Finding | None) -> Second:
        signal = self._signal_fault()
        finding = signal or self._settings.finding or given
        if self.sound and not finding:
            self._checkpoint.roll_back(method)
        self.sound = (self.sound or self._checkpoint.sound(method)) if finding else None
        if signal and not self._signal:
            self._uncounted_sigma = self._missed_soc(signal.fault)
        elif self._signal and not signal:
            method.widen(self._uncounted_sigma)
            # The steps just before the fault showed were already under it.
            self.response.forget()
            self._settings.forget_steps()
            self._uncounted_sigma, self._gauge = 0.0, None
        self._signal, self.finding = signal, finding
        fault = self.finding and self.finding.fault
        # To a learner a strange capacity is news, and it has its own guards.
        method.held = fault not in (None, InputFault.CAPACITY_MISMATCH) or self._settings.count_is_doubted
        self.believed, self.blind = False, False

        c_rate, cell_v = second.c_rate, second.cell_v
        if fault is InputFault.FRAMES_REPEATED:
            self.blind = self._voltage.seconds > _LONGEST_HOLD_S
            self._uncounted_sigma += max(abs(c_rate), self._recent_size) / 3600
            method.coast(0.0 if self.blind else self._live_c_rate)
        elif fault is InputFault.CURRENT_REVERSED:
            self.blind = not self._sign.was_right
            method.coast(-c_rate)
        elif fault is InputFault.CURRENT_STUCK:
            second = self._infer(second, method, -inf, inf)
            method.coast(second.c_rate)
        elif fault is InputFault.SERIES_MISMATCH:
            method.coast(c_rate)
        elif self._voltage.suspect:
            method.coast(c_rate)
            self._recount.impose(method)
        else:
            if fault is InputFault.CURRENT_CLIPPED:
                second = self._unclip(second, method)
            else:
                self.believed = True
                self.response.push(c_rate, cell_v)
            method.step(second)
        if not self.believed:
            self.response.interrupt()
        self._add_doubts()
        return second

    def _signal_fault(self) -> Finding | None:
        voltage, current = self._voltage, self._current
        if voltage.repeated:
            return findings.FRAMES_REPEATED
        if self._sign.reversed:
            return findings.CURRENT_REVERSED
        if current.stuck or self._idle.unmeasured:
            return findings.CURRENT_STUCK
        if voltage.frozen:
            return findings.VOLTAGE_FROZEN
        if current.blind_side:
            return findings.current_clipped(current.rail_c_rate * self._capacity_ah, current.blind_side)
        return None

    def _missed_soc(self, fault: InputFault) -> float:
        """What may have been miscounted before the fault showed."""
        seconds = {
            InputFault.FRAMES_REPEATED: self._voltage.seconds,
            InputFault.CURRENT_REVERSED: 2 * _REVERSED_UNSEEN_S,
            InputFault.CURRENT_STUCK: min(self._current.seconds, 300),
            InputFault.CURRENT_CLIPPED: 60,
        }.get(fault, 0)
        return seconds * max(self._recent_size, 0.3) / 3600 + 0.03 * self._idle.unmeasured

    def _unclip(self, second: Second, method: Method) -> Second:
        c_rate, current = second.c_rate, self._current
        if current.at_rail(c_rate):
            return self._infer(second, method, *((c_rate, inf) if current.blind_side > 0 else (-inf, c_rate)))
        if gauge := self._started_gauge(method):
            gauge.follow(c_rate, second.cell_v, second.temperature_c, method.soc or 0.0)
        return second

    def _infer(self, second: Second, method: Method, low: float, high: float) -> Second:
        if (gauge := self._started_gauge(method)) is None:
            self.blind = low == -high
            self._uncounted_sigma += max(self._recent_size, 0.3) / 3600
            return second
        c_rate, self._uncounted_sigma = gauge.infer(
            second.cell_v, second.temperature_c, method.soc or 0.0, self._uncounted_sigma, low, high
        )
        return second._replace(c_rate=c_rate + (method.offset_c_rate or 0.0))

    def _started_gauge(self, method: Method) -> Gauge | None:
        if self._gauge is None and (reference := self._settings.reference) and method.soc is not None:
            self._gauge = Gauge(reference, self._settings.scale or 1.0, self._recent_c_rate)
        return self._gauge

    def _take_block(
        self, seconds: int, c_rate: float, cell_v: float, temperature_c: float, method: Method
    ) -> None:
        settings, soh = self._settings, self._soh(method)
        if (soc := self._sign.push(c_rate, cell_v, seconds, method.soc, soh)) is not None:
            method.recount(soc)
            settings.retract()
        self._flip_sigma = self._sign.doubt_sigma(method.soc)
        settings.watch(seconds, c_rate, cell_v, temperature_c)
        self._recent_c_rate += (c_rate - self._recent_c_rate) * seconds / _RECENT_S
        self._recent_size += (abs(c_rate) - self._recent_size) * seconds / _RECENT_S
        if not (self.finding or settings.verdict.soc_doubt):
            self._checkpoint.renew(method, seconds)
        if not (reference := settings.reference):
            return
        if left := self._idle.push(
            seconds, c_rate, cell_v, temperature_c, reference, self._resolution.cell_v
        ):
            method.widen(left)
        if self._signal:
            settings.pause()
        else:
            settings.judge(seconds, c_rate, cell_v, method, soh)
            self._voltage.flattest_v = settings.flattest_v
        self._add_doubts()

    def _soh(self, method: Method) -> float:
        """With which the method counts."""
        if method.learner:
            return method.learner.cell.soh
        return method.health.soh if method.health else self.given_soh

    def _add_doubts(self) -> None:
        self._uncounted_sigma = min(self._uncounted_sigma, _UNKNOWN_SIGMA)
        verdict = self._settings.verdict
        doubt = hypot(self._uncounted_sigma, self._flip_sigma, self._idle.doubt_sigma, verdict.soc_doubt)
        self.doubt_sigma, self.soh_doubt = min(doubt, _MOST_DOUBT), verdict.soh_doubt
