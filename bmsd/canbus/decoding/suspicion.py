"""Signs that a signal is read wrongly, though its frames decode. They are reported, and never acted on.

Nearly all rest on one fact: a battery's voltage falls when its current rises.
"""

import math
import re
from collections import Counter, deque
from collections.abc import Iterator, Sequence
from itertools import pairwise, takewhile

from bmsd.canbus.database.directions import charge_codes, direction_signals
from bmsd.canbus.decoding.mapping import Mapping
from bmsd.canbus.decoding.senders import Senders
from bmsd.canbus.decoding.tap import Reading, Tap
from bmsd.config.text import printable
from bmsd.estimation.types import Sample

KEPT_S = 3600.0  # after the last sign of it
_TRAIL = 512
_TURNS = 24  # readings that are searched for two senders
_ENOUGH = 3  # times that a sign must be seen where once may be a glitch
_SAG_PER_C = 0.002  # of the voltage, for a step of 1 C: less than any cell has
_ANSWER_S = 1.0  # by then a filtered voltage has followed a step
_RISING_S = 240
_UNSIGNED = "the database calls it unsigned, so add signed = true to it if the pack sends two's complement"
_INSTANCE = re.compile(
    r"instance|(pack|batt?(ery)?|bank|string|bms)_?(id|no|nr|num(ber)?|index|idx|addr\w*)$"
)

Finding = tuple[str, str]  # its kind and its message


class Watch:
    """Looks once a second at the latest readings of the current and the voltage."""

    def __init__(
        self, mapping: Mapping, current: Tap, voltage: Tap, others: Sequence[Tap], groups: Sequence[Senders]
    ) -> None:
        self.suspicions: dict[str, str] = {}  # by kind
        self._seen_s: dict[str, float] = {}
        self._current, self._taps, self._groups = current, [current, *others], groups
        self._capacity_ah = mapping.pack.capacity_ah
        self._amps: deque[Reading] = deque(maxlen=_TRAIL)
        self._volts: deque[Reading] = deque(maxlen=_TRAIL)
        current.trail, voltage.trail = self._amps, self._volts
        self._checked_s = self._read_s = -math.inf
        self._counts: Counter[str] = Counter()
        self._jumps: list[tuple[Reading, Reading]] = []
        self._instances: dict[str, int] = {}
        self._last: Sample | None = None
        self._steady_since: Sample | None = None

        mapped = current.mapped
        signal, message = mapped.signal, mapped.message
        self._name = f"the current {printable(mapped.name)}"
        self._step_a = abs(signal.scale * mapped.scale)
        self._span_a = math.inf if signal.is_float else self._step_a * signal.bits.mask
        self._is_size = not (signal.is_signed or signal.is_float or signal.offset or mapped.offset)
        self._may_be_signed = self._is_size and mapping.pack.signals.current.signed is None
        self._is_size &= "current" not in mapping.derivations
        chosen = {selector for selector, _ in mapped.conditions}
        beside = [s for s in message.signals if not (s.fault or s.multiplexer_values or s in chosen)]
        self._instance_signals = [
            s for s in beside if _INSTANCE.search(s.name.lower()) and s.bits.length <= 8
        ]
        directions = direction_signals(mapping.dbc, message) if self._is_size else []
        self._directions = [(s, charge_codes(s)) for _, s in directions if s in beside]
        self._direction_name = next((f"{m.name}.{s.name}" for m, s in directions), "Message.Signal")

    def check(self, time_s: float, samples: Sequence[Sample]) -> None:
        fresh = sum(1 for _ in takewhile(lambda r: r[0] > self._checked_s, reversed(self._amps)))
        readings = list(self._amps)[-fresh - 1 :] if fresh else []
        findings = [
            *self._two_senders(readings),
            *self._wraps(time_s, readings),
            *self._no_direction(readings, samples),
            *self._impossible(),
            *self._too_slow(),
        ]
        self._checked_s = max([self._checked_s, *(tap.refused_s for tap in self._taps), self._read_s])
        for kind, message in findings:
            self.suspicions.setdefault(kind, message)
            self._seen_s[kind] = time_s
        for kind in [kind for kind in self.suspicions if KEPT_S < time_s - self._seen_s[kind] < math.inf]:
            del self.suspicions[kind]

    def _answers(self, step_a: float, before_v: float, after_v: float) -> bool:
        """Whether the voltage moved as it would for such a step of current."""
        sag = (before_v - after_v) / max(before_v, 1e-3) * math.copysign(1, step_a)
        return _SAG_PER_C * abs(step_a) / (self._capacity_ah or math.inf) < sag < 0.35

    def _is_step(self, step_a: float) -> bool:
        return abs(step_a) > max(0.04 * (self._capacity_ah or 50), 4 * self._step_a)

    def _wraps(self, time_s: float, readings: list[Reading]) -> Iterator[Finding]:
        """A code that leaves one end of its field and comes back at the other."""
        values = [reading[1] for reading in readings]
        if not values:
            return
        if max(values) - min(values) > 0.45 * self._span_a:
            pairs = pairwise(readings)
            self._jumps += [(a, b) for a, b in pairs if abs(b[1] - a[1]) > 0.45 * self._span_a][:8]
        elif self._may_be_signed and self._current.mapped.signal.bits.length > 8:
            # A charge from the start has no jump, but no pack is drained so near its sensor's end for long.
            is_high = min(map(abs, values)) > max(0.8 * self._span_a, 2 * (self._capacity_ah or 0))
            self._counts["high"] += is_high
            self._counts["lower"] += not is_high
            if self._counts["high"] >= _ENOUGH and is_high and not self._counts["lower"]:
                yield "wraps", f"{self._name} stays near {values[-1]:g} A; {_UNSIGNED}"
        due = [jump for jump in self._jumps if time_s - jump[1][0] > _ANSWER_S]
        self._jumps = self._jumps[len(due) :]
        for before, after in due:
            if self._is_real(before, after):
                continue
            jump = f"{self._name} jumps from {before[1]:g} to {after[1]:g} A, but the voltage does not follow"
            cause = "it seems to overflow and wrap round, so check its length and whether it is signed"
            yield (
                "wraps",
                f"{jump}; {f'{_UNSIGNED}; otherwise it overflows' if self._may_be_signed else cause}",
            )

    def _is_real(self, before: Reading, after: Reading) -> bool:
        step_a = after[1] - before[1]
        earlier = [value for time_s, value, _ in self._volts if time_s <= before[0]][-1:]
        later = [(time_s, value) for time_s, value, _ in self._volts if time_s >= after[0]]
        if after[0] - before[0] > self._current.channel.stale_after_s:
            return True  # anything may happen in a gap
        if abs(step_a) > 0.9 * self._span_a or not self._current.low <= after[1] <= self._current.high:
            return False
        soon = [value for time_s, value in later if time_s <= later[0][0] + _ANSWER_S]
        return not (earlier and soon) or any(self._answers(step_a, earlier[0], value) for value in soon)

    def _no_direction(self, readings: list[Reading], samples: Sequence[Sample]) -> Iterator[Finding]:
        """A current that cannot be negative, while the pack is charged."""
        if not self._is_size:
            return
        seen = [self._is_charging(sample) for sample in samples]
        if readings and self._is_step(readings[-1][1]):
            data = readings[-1][2]
            for signal, codes in self._directions:
                if len(data) >= signal.bits.size:
                    code = signal.bits.get(data)
                    first = self._instances.setdefault(signal.name, code)
                    seen.append(code in codes if codes else code != first)
        if any(seen) and "wraps" not in self.suspicions:
            remedy = f'direction = {{ name = "{printable(self._direction_name)}", charge = [CODE] }}'
            cause = "has a magnitude but no direction, and the pack seems to be both charged and discharged"
            yield "direction", f"{self._name} {cause}; add {remedy} to it, or sum it with the charge current"

    def _is_charging(self, sample: Sample) -> bool:
        """Whether the voltage moves as if the current had the other sign."""
        last, since = self._last, self._steady_since
        if sample.current_a is None or sample.voltage_v is None:
            self._last = self._steady_since = None
            return False
        self._last = sample
        if not (last and since and last.voltage_v and since.voltage_v):
            self._steady_since = sample
            return False
        step_a = sample.current_a - (last.current_a or 0)
        if self._is_step(sample.current_a - (since.current_a or 0)):
            self._steady_since = sample
            # A voltage that lags can move the wrong way once, in a second after the opposite step.
            was_steady = last.time_s - since.time_s >= 2
            moved = abs(sample.voltage_v / last.voltage_v - 1) > 0.001
            return was_steady and moved and self._answers(-step_a, last.voltage_v, sample.voltage_v)
        if sample.time_s - since.time_s < _RISING_S:
            return False
        self._steady_since = sample
        rise = (sample.voltage_v / since.voltage_v - 1) * math.copysign(1, sample.current_a)
        # Once may be the recovery from a heavier load.
        self._counts["rising"] = (self._counts["rising"] + 1) * (
            self._is_step(sample.current_a) and rise > 0.001
        )
        return self._counts["rising"] >= 2

    def _two_senders(self, readings: list[Reading]) -> Iterator[Finding]:
        for group in self._groups:
            if group.rival and group.rival[1] > self._checked_s:
                addresses = (
                    f"source address 0x{group.address:02X}, which is followed, and 0x{group.rival[0]:02X}"
                )
                name = printable(group.mapped.message.name)
                yield "source", f"{name} has two senders, {addresses}; choose one with source_address"
        message = printable(self._current.mapped.message.name)
        for signal in self._instance_signals:
            codes = {signal.bits.get(data) for _, _, data in readings if len(data) >= signal.bits.size}
            if len(codes) > 1:
                remedy = f"choose an instance with where = {{ {printable(signal.name)} = {min(codes)} }}"
                yield "senders", f"{message} holds two batteries or more; {remedy} on each of its signals"
        if readings and self._alternates():
            cause = "alternates between readings, as if two packs sent it or it held two batteries"
            remedy = "give each pack its own bus or identifier, or choose an instance with `where`"
            yield "senders", f"{message} {cause}; {remedy}"

    def _alternates(self) -> bool:
        amps, volts = (
            [trail[n] for n in range(-min(len(trail), _TURNS), 0)] for trail in (self._amps, self._volts)
        )
        if len(amps) < _TURNS // 2:
            return False
        period_s, cycle_s = (amps[-1][0] - amps[0][0]) / (len(amps) - 1), self._current.mapped.message.cycle_s
        a_turns = _turns(amps, max(0.02 * (self._capacity_ah or 50), 4 * self._step_a))
        v_turns = _turns(volts, 0.004 * volts[-1][1]) if volts else []
        if (a_turns or v_turns) and cycle_s and period_s < 0.65 * cycle_s:
            return True
        if any(abs(b[1] - a[1]) > 0.35 * max(a[1], b[1]) for a, b in v_turns):
            return True
        # In faster frames, a charger's ripple can look the same.
        if period_s < 0.04:
            return False
        together = [reading[0] for reading in amps] == [reading[0] for reading in volts]
        if not together:
            return max(len(a_turns), len(v_turns)) >= len(amps) - 3
        amps_at, volts_at = ({time_s: value for time_s, value, _ in trail} for trail in (amps, volts))
        steps = [(a[0], b[0]) for a, b in a_turns or v_turns]
        answered = sum(
            self._is_step(step_a := amps_at[b] - amps_at[a])
            and self._answers(step_a, volts_at[a], volts_at[b])
            for a, b in steps
        )
        return len(steps) >= len(amps) - 3 or 2 * answered < len(steps)

    def _impossible(self) -> Iterator[Finding]:
        for tap in self._taps:
            if not (tap.refused and tap.refused[0] == "impossible" and tap.refused_s > self._checked_s):
                continue
            mapped = tap.mapped
            self._counts[mapped.role] += 1
            if self._counts[mapped.role] >= _ENOUGH:
                signed = "" if mapped.signal.is_signed else "add signed = true if it is two's complement, "
                cause = f"reads {tap.refused[1]:g}, which is impossible and is left out"
                remedy = f"{signed}check its scale, or list a not-available code under invalid"
                yield mapped.role, f"the {mapped.role} {printable(mapped.name)} {cause}; {remedy}"

    def _too_slow(self) -> Iterator[Finding]:
        """Each reading stands alone between two gaps."""
        channel = self._current.channel
        if channel.read_s == self._read_s:
            return
        step_s, self._read_s = channel.read_s - self._read_s, channel.read_s
        is_alone = channel.stale_after_s < step_s < 300 and channel.first_s == channel.read_s
        self._counts["slow"] = (self._counts["slow"] + 1) * is_alone
        if self._counts["slow"] >= _ENOUGH:
            cause = f"comes only every {step_s:.3g} s, so each silence is taken as a gap"
            yield "slow", f"{self._name} {cause}; set stale_after_s = {math.ceil(2.5 * step_s)}"


def _turns(readings: list[Reading], least: float) -> list[tuple[Reading, Reading]]:
    """The jumps of a series that keeps leaving a value and coming back to it; otherwise none."""
    values = [reading[1] for reading in readings]
    jumps = [n for n in range(1, len(values) - 1) if abs(values[n] - values[n - 1]) > least]
    back = [
        n
        for n in jumps
        if any(
            8 * abs(later - values[n - 1]) < abs(values[n] - values[n - 1]) for later in values[n + 1 : n + 6]
        )
    ]
    is_regular = len(back) >= max(0.75 * len(jumps), 0.25 * len(values), 6)
    return [(readings[n - 1], readings[n]) for n in back] if is_regular else []
