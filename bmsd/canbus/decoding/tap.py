"""From the bytes of a message to one signal's channel. This runs for every frame."""

import math
from collections import deque

from bmsd.canbus.decoding.channel import Channel
from bmsd.canbus.decoding.mapping import HIGHEST_CELL_V, ROLES, MappedSignal
from bmsd.canbus.decoding.wake import VoltageGate

_SERIES_DOUBT_S = 5.0

Reading = tuple[float, float, bytes | bytearray]  # time, value and the message's bytes


class Tap:
    """One mapped signal, with all that decoding needs worked out beforehand."""

    def __init__(self, mapped: MappedSignal) -> None:
        signal = mapped.signal
        self.mapped, self.channel = mapped, Channel(mapped.stale_after_s)
        self.refused: tuple[str, float] | None = None  # the last rejection and its value, to explain it
        self.refused_s = -math.inf
        self.trail: deque[Reading] | None = None  # the latest readings, impossible ones too, if it is watched
        self.low, self.high = mapped.possible
        self._bits, self._size = signal.bits, signal.bits.size
        self._invalid, self._highest_raw = frozenset(mapped.invalid), mapped.highest_raw
        # Codes up to this one are their own number, which spares most frames a call.
        self._plain = -1 if signal.is_float else signal.bits.mask >> signal.is_signed
        self._scale, self._offset = signal.scale * mapped.scale, signal.offset * mapped.scale + mapped.offset
        self._may_wake = ROLES[mapped.role].quantity == "temperature"

    def read(self, time_s: float, data: bytes | bytearray) -> str | None:
        """Take the signal from a frame, or say why not."""
        if len(data) < self._size:
            return self.refuse(time_s, "too_short", len(data))
        raw = self._bits.get(data)
        if raw in self._invalid or raw > self._highest_raw:
            return self.refuse(time_s, "not_available", raw)
        value = (raw if raw <= self._plain else self.mapped.signal.number(raw)) * self._scale + self._offset
        if self.trail is not None:
            self.trail.append((time_s, value, data))
        if not self.low <= value <= self.high:
            return self.outside(time_s, value)
        if self._may_wake and self.channel.is_waking(time_s, is_zero=raw == 0 or abs(value) < 1e-6):
            return self.refuse(time_s, "waking", value)
        self.channel.put(time_s, value)
        return None

    def accept(self, time_s: float, value: float) -> str | None:
        """Take a value that was worked out from other signals."""
        if not self.low <= value <= self.high:
            return self.outside(time_s, value)
        self.channel.put(time_s, value)
        return None

    def could_be_blank(self) -> bool:
        """Whether bytes that are all zero would be a possible reading."""
        return self.low <= self._offset <= self.high

    def outside(self, time_s: float, value: float) -> str | None:
        return self.refuse(time_s, "not_available" if math.isnan(value) else "impossible", value)

    def refuse(self, time_s: float, reason: str, value: float) -> str:
        self.refused, self.refused_s = (reason, value), time_s
        return reason


class VoltageTap(Tap):
    """Also knows what the series count allows, and tells the gate of 0 V."""

    def __init__(self, mapped: MappedSignal, series: int | None, gate: VoltageGate) -> None:
        super().__init__(mapped)
        self.gate = gate
        self.too_high_since_s = math.inf
        if series:
            self.high = min(self.high, series * HIGHEST_CELL_V)

    def outside(self, time_s: float, value: float) -> str | None:
        if abs(value) < self.low:
            self.gate.zero_s = time_s
        elif self.high < value <= self.mapped.possible[1] and not self.channel.value <= self.high:
            # If no reading ever suits the series count, the count may be what is wrong.
            # The estimator can say so, once it is shown the voltage.
            self.too_high_since_s = min(self.too_high_since_s, time_s)
            if time_s - self.too_high_since_s >= _SERIES_DOUBT_S:
                self.channel.put(time_s, value)
                return None
        return super().outside(time_s, value)
