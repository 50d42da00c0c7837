"""A current that leaves one end of its field and comes back at the other."""

import math
from itertools import pairwise

from bmsd.canbus.decoding.suspicion.evidence import ENOUGH, Evidence, Second
from bmsd.canbus.decoding.tap import Reading

_ANSWER_S = 1.0  # by then a filtered voltage has followed a step
_UNSIGNED = "it is unsigned, so it may overflow; if the pack sends two's complement, add signed = true to it"
_OVERFLOW = "it seems to overflow and wrap round, so check its length and whether it is signed"


class Wraps:
    def __init__(self, evidence: Evidence, may_be_signed: bool) -> None:
        self._evidence, self._may_be_signed = evidence, may_be_signed
        signal = evidence.current.mapped.signal
        self._span_a = math.inf if signal.is_float else evidence.resolution_a * signal.bits.mask
        self._jumps: list[tuple[Reading, Reading]] = []
        # Seconds near the top of the field, while it has been nowhere else. Packs do fill a single byte.
        self._high_s: int | None = 0 if may_be_signed and signal.bits.length > 8 else None

    def __call__(self, second: Second) -> str | None:
        name, values = self._evidence.name, [reading[1] for reading in second.readings]
        if values and max(values) - min(values) > (least_a := 0.45 * self._span_a):
            self._jumps += [(a, b) for a, b in pairwise(second.readings) if abs(b[1] - a[1]) > least_a][:8]
        due = [jump for jump in self._jumps if second.time_s - jump[1][0] > _ANSWER_S]
        self._jumps = self._jumps[len(due) :]
        for before, after in due:
            if not self._is_real(before, after):
                cause = _UNSIGNED if self._may_be_signed else _OVERFLOW
                jump = f"jumps from {before[1]:g} to {after[1]:g} A, but the voltage does not follow"
                return f"{name} {jump}; {cause}"
        # A charge from the start has no jump.
        if values and self._high_s is not None:
            is_high = min(map(abs, values)) > 0.8 * self._span_a
            self._high_s = self._high_s + 1 if is_high else None
            if (self._high_s or 0) >= ENOUGH:
                return f"{name} stays near the end of its range, at {values[-1]:g} A; {_UNSIGNED}"
        return None

    def _is_real(self, before: Reading, after: Reading) -> bool:
        evidence, step_a = self._evidence, after[1] - before[1]
        current = evidence.current
        if after[0] - before[0] > current.channel.stale_after_s:
            return True  # anything may happen in a gap
        if abs(step_a) > 0.9 * self._span_a or not current.low <= after[1] <= current.high:
            return False
        earlier = [value for time_s, value, _ in evidence.volts if time_s <= before[0]]
        later = [(time_s, value) for time_s, value, _ in evidence.volts if time_s >= after[0]]
        soon = [value for time_s, value in later if time_s <= later[0][0] + _ANSWER_S]
        return not (earlier and soon) or any(evidence.answers(step_a, earlier[-1], value) for value in soon)
