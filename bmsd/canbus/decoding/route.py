"""From the bytes of one message to its signals' channels. This runs for every frame."""

import math
from collections.abc import Sequence

from bmsd.canbus.database.signal import within
from bmsd.canbus.decoding.channel import Channel
from bmsd.canbus.decoding.mapping import HIGHEST_CELL_V, ROLES, MappedMessage, MappedSignal
from bmsd.canbus.decoding.wake import VoltageGate
from bmsd.canbus.protection import Protection

_REMEMBERED_PAGES = 4096
_SERIES_DOUBT_S = 5.0


class Tap:
    """One mapped signal, with all that decoding needs worked out beforehand."""

    def __init__(self, mapped: MappedSignal) -> None:
        signal = mapped.signal
        self.mapped, self.channel = mapped, Channel(mapped.stale_after_s)
        self.refused: tuple[str, float] | None = None  # the last rejection and its value, to explain it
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
            return self.refuse("too_short", len(data))
        raw = self._bits.get(data)
        if raw in self._invalid or raw > self._highest_raw:
            return self.refuse("not_available", raw)
        value = (raw if raw <= self._plain else self.mapped.signal.number(raw)) * self._scale + self._offset
        if not self.low <= value <= self.high:
            return self.outside(time_s, value)
        if self._may_wake and self.channel.is_waking(time_s, is_zero=raw == 0 or abs(value) < 1e-6):
            return self.refuse("waking", value)
        self.channel.put(time_s, value)
        return None

    def outside(self, time_s: float, value: float) -> str | None:
        return self.refuse("not_available" if math.isnan(value) else "impossible", value)

    def refuse(self, reason: str, value: float) -> str:
        self.refused = reason, value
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


class Route:
    def __init__(self, mapped: MappedMessage, taps: Sequence[Tap], protection: Protection | None) -> None:
        self.filter, self._taps, self._protection = mapped.filter, taps, protection
        self._selectors = list({signal: None for tap in taps for signal, _ in tap.mapped.conditions})
        self._selector_size = max((signal.bits.size for signal in self._selectors), default=0)
        self._pages: dict[tuple[int, ...], Sequence[Tap]] = {}

    def read(self, time_s: float, data: bytes | bytearray) -> str:
        """Take a frame's readings, and give its outcome. One bad signal does not spoil the others."""
        if self._protection and (failure := self._protection.verify(data)):
            for tap in self._taps:
                tap.refuse(failure, math.nan)
            return failure
        taps = self._taps
        if self._selectors:
            if len(data) < self._selector_size:
                return "too_short"
            taps = self._page(tuple([signal.bits.get(data) for signal in self._selectors]))
        outcome = "accepted"
        for tap in taps:
            outcome = tap.read(time_s, data) or outcome
        return outcome

    def _page(self, codes: tuple[int, ...]) -> Sequence[Tap]:
        """The signals that a frame carries when its multiplexers have these values."""
        taps = self._pages.get(codes)
        if taps is None:
            code_of = dict(zip(self._selectors, codes, strict=True))
            taps = [
                tap
                for tap in self._taps
                if all(within(code_of[s], ranges) for s, ranges in tap.mapped.conditions)
            ]
            if len(self._pages) < _REMEMBERED_PAGES:
                self._pages[codes] = taps
        return taps
