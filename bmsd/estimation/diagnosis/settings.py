"""Whether the count of cells, the capacity, the sign and the temperature suit signals that are alive."""

from math import inf, log

from bmsd.estimation.diagnosis import findings
from bmsd.estimation.diagnosis.agreement import SHORT_GAP_S, Agreement, Verdict
from bmsd.estimation.diagnosis.findings import Finding
from bmsd.estimation.diagnosis.jitter import Jitter
from bmsd.estimation.diagnosis.reference import Reference
from bmsd.estimation.diagnosis.sensors import StepResponse
from bmsd.estimation.diagnosis.sign import CurrentSign
from bmsd.estimation.method import Method
from bmsd.estimation.types import InputFault

_RAISED, _CLEARED, _DOUBTED = 0.9, 0.5, 0.12  # chances
_FRESH_STEPS, _STALE_STEPS, _MOST_BLOCK_RATIO = 10, 100, 1.7
_STUCK_TEMPERATURE_S, _OTHER_SEASON = 1200, log(1.8)


class Settings:
    """It is given means over some seconds. Without a reference it finds nothing."""

    def __init__(
        self,
        reference: Reference | None,
        capacity_ah: float,
        series: int,
        response: StepResponse,
        sign: CurrentSign,
        jitter: Jitter,
    ) -> None:
        self.reference, self._capacity_ah, self._series = reference, capacity_ah, series
        self._response, self._sign, self._jitter = response, sign, jitter
        self._agreement = Agreement(reference, series) if reference else None
        self._block_response = StepResponse()
        self._scaled_steps = self._same_temperature_s = 0
        self._temperature_c = 0.0

        self.verdict = Verdict()
        self.finding: Finding | None = None
        self.raised: InputFault | None = None  # its code, which outlives a restart
        self.scale: float | None = None  # the pack's resistance over the reference's
        self.flattest_v = 0.0  # of the reference, near the SOC of the last verdict

    @property
    def count_is_doubted(self) -> bool:
        """A curve that was learned on the wrong voltages would hide them."""
        return self.verdict.miscounted > _DOUBTED

    def follow(self, reference: Reference) -> None:
        self.reference, self.scale = reference, None
        if self._agreement:
            self._agreement.follow(reference)

    def interrupt(self, gap_s: float, recent_c_rate: float) -> None:
        self._block_response.interrupt()
        if gap_s > SHORT_GAP_S:
            self._same_temperature_s = 0
        if self._agreement:
            self._agreement.skip(gap_s, recent_c_rate)

    def pause(self) -> None:
        """While a signal is faulty."""
        if self._agreement:
            self._agreement.skip(inf, 0.0)

    def retract(self, longest_s: float = inf) -> None:
        """Forget the readings since the last gap or pause, unless that was longer ago."""
        if self._agreement:
            self._agreement.retract(longest_s)

    def forget_steps(self) -> None:
        self._block_response.forget()
        self.scale = None

    def watch(self, seconds: int, c_rate: float, cell_v: float, temperature_c: float) -> None:
        """Take a block, whether or not it can be believed."""
        self._block_response.push(c_rate, cell_v)
        same = temperature_c == self._temperature_c
        self._same_temperature_s = (self._same_temperature_s + seconds) * same
        self._temperature_c = temperature_c

    def judge(self, seconds: int, c_rate: float, cell_v: float, method: Method, soh: float) -> None:
        """After `watch`, on a sound block."""
        reference, agreement = self.reference, self._agreement
        if not (reference and agreement):
            return
        due = agreement.push(seconds, c_rate, cell_v, self._temperature_c, self._telling_scale)
        fresh_steps = self._response.steps - self._scaled_steps
        if fresh_steps >= (_FRESH_STEPS if due or self.scale is None else _STALE_STEPS):
            self._measure_scale(reference, method)
        if not due:
            return
        soc = 0.5 if method.soc is None else method.soc
        self.flattest_v = reference.flattest_v(soc, self._temperature_c)
        verdict = self.verdict = agreement.judge(
            soc, soh, method.offset_c_rate or 0.0, self._telling_scale, sign_is_right=self._sign.is_right
        )
        self.finding = self._wrong_setting(verdict, reference, soc, method)
        self.raised = self.finding.fault if self.finding else None
        method.held = self.count_is_doubted
        if verdict.soc and self.raised is InputFault.SERIES_MISMATCH:
            method.resume(*verdict.soc, None)
            self.verdict = verdict._replace(series_doubt=0.0, capacity_doubt=0.0)

    def snapshot(self) -> list[float]:
        return self._agreement.snapshot() if self._agreement else []

    def restore(self, evidence: list[float], raised: InputFault | None, verdict: Verdict) -> None:
        if self._agreement:
            self._agreement.restore(evidence)
            self.raised, self.verdict = raised, verdict

    @property
    def _telling_scale(self) -> float | None:
        """Against a circuit that has seen no steps, a healthy pack's can look twice too large."""
        return self.scale if self.reference and self.reference.knows_steps else None

    def _measure_scale(self, reference: Reference, method: Method) -> None:
        self._scaled_steps = self._response.steps
        measured, of_blocks = self._response.resistance_v_per_c, self._block_response.resistance_v_per_c
        # A second's answer is too small where one signal is filtered, slower or noisy.
        if self._jitter.noisy or not (measured and of_blocks and of_blocks < _MOST_BLOCK_RATIO * measured):
            self.scale = None
        elif method.soc is not None:
            self.scale = measured / reference.step_resistance(method.soc, self._temperature_c)

    def _wrong_setting(
        self, verdict: Verdict, reference: Reference, soc: float, method: Method
    ) -> Finding | None:
        def shows(chance: float, fault: InputFault) -> bool:
            return chance > (_CLEARED if self.raised is fault else _RAISED)

        if shows(verdict.miscounted, InputFault.SERIES_MISMATCH):
            return findings.series_mismatch(verdict.series, self._series)
        if shows(verdict.reversed, InputFault.CURRENT_REVERSED):
            return findings.CURRENT_REVERSED
        if shows(verdict.impossible_capacity, InputFault.CAPACITY_MISMATCH):
            learned = method.learner and method.learner.cell
            expected = learned.soh if learned and learned.capacity_known else 1.0
            return findings.capacity_mismatch(verdict.soh * self._capacity_ah, expected * self._capacity_ah)
        if verdict.unexplained:
            return findings.DISAGREES
        other_season = abs(log(self.scale or 1.0)) > _OTHER_SEASON and soc > 0.2 and reference.knows_seasons
        if (
            other_season
            and self._same_temperature_s >= _STUCK_TEMPERATURE_S
            and verdict.unusual_capacity < _CLEARED
        ):
            return findings.TEMPERATURE_STUCK
        return None
