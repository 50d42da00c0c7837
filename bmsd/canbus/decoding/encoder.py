"""Samples to frames through a pack's DBC: the decoder's inverse, for replay and simulation."""

import math
from itertools import count

from bmsd.canbus.database.signal import Signal, within
from bmsd.canbus.decoding.mapping import Derivation, MappedMessage, MappedSignal, Mapping
from bmsd.canbus.frame import FD_LENGTHS, Frame
from bmsd.canbus.transport import Transport
from bmsd.canbus.transport.container import container_of
from bmsd.canbus.transport.iso import isotp_parts
from bmsd.canbus.transport.j1939 import broadcast_parts, fast_packet_parts
from bmsd.config import PackConfig
from bmsd.estimation.types import Sample

_CURRENT_FRAMES_A_SECOND = 10


class _Page:
    """One frame of a message: the signals that can share a setting of its multiplexers."""

    def __init__(self) -> None:
        self.codes: dict[Signal, int] = {}
        self.signals: list[MappedSignal] = []

    def admit(self, mapped: MappedSignal) -> bool:
        codes = {signal: self.codes.get(signal, ranges[0][0]) for signal, ranges in mapped.conditions}
        if not all(within(codes[signal], ranges) for signal, ranges in mapped.conditions):
            return False
        self.codes |= codes
        self.signals.append(mapped)
        return True


class InputEncoder:
    """A missing value is sent as its not-available code. Without such a code, its frame is not sent."""

    def __init__(self, pack: PackConfig) -> None:
        self._mapping = mapping = Mapping(pack)
        self._messages = [(m, _pages(m), mapping.new_protection(m.message)) for m in mapping.messages]
        self._packets = count()
        self.unsendable = 0  # values that their signal could not hold

    def frames(self, sample: Sample, reference_soc: float | None = None) -> list[Frame]:
        """The frames of the second that ends at the sample's time, in order."""
        values = {
            "current": sample.current_a,
            "voltage": sample.voltage_v,
            "temperature": sample.temperature_c,
            "cell_temperatures": sample.temperature_c,
            "speed": sample.speed_kmh,
            "motor_load": sample.motor_load,
            "reference_soc": reference_soc,
        }
        shares = {mapped: values.get(mapped.role) for mapped in self._mapping.signals}
        for role, derivation in self._mapping.derivations.items():
            if (value := values[role]) is not None:
                shares |= zip(derivation.parts, _shares(derivation, value), strict=True)
        frames = []
        for mapped, pages, protection in self._messages:
            payloads = [data for page in pages if (data := self._encode(page, _length(mapped), shares))]
            is_fast = any(signal.role in ("current", "voltage") for signal in mapped.signals)
            repeats = _CURRENT_FRAMES_A_SECOND if is_fast else 1
            for repeat in range(repeats):
                for data in payloads:
                    if protection:
                        protection.stamp(data)
                    time_s = sample.time_s - 1 + repeat / repeats
                    frames += [
                        Frame(time_s, can_id, mapped.message.is_extended, part, is_fd=mapped.is_fd)
                        for can_id, part in self._parts(mapped, bytes(data))
                    ]
        frames.sort(key=lambda frame: frame.time_s)
        return frames

    def _parts(self, mapped: MappedMessage, data: bytes) -> list[tuple[int, bytes]]:
        message, address = mapped.message, self._mapping.pack.source_address
        can_id = message.can_id
        if address is not None and message.is_extended:
            can_id = can_id & ~0xFF | address
        match mapped.transport:
            case Transport.J1939:
                return list(broadcast_parts(can_id, data))
            case Transport.ISOTP:
                return [(can_id, part) for part in isotp_parts(data[mapped.counts_length :])]
            case Transport.FAST_PACKET:
                return [(can_id, part) for part in fast_packet_parts(data, next(self._packets))]
            case Transport.CONTAINER:
                return [(can_id, container_of(message.header_id or 0, data))]
        return [(can_id, data)]

    def _encode(self, page: _Page, length: int, values: dict[MappedSignal, float | None]) -> bytearray | None:
        data, readings = bytearray(length), 0
        for mapped in page.signals:
            raw = self._raw(mapped, values[mapped])
            readings += raw is not None
            if raw is None and (raw := _no_reading(mapped)) is None:
                return None
            mapped.signal.bits.put(data, raw)
        for signal, code in page.codes.items():
            signal.bits.put(data, code)
        return data if readings else None

    def _raw(self, mapped: MappedSignal, value: float | None) -> int | None:
        if value is None:
            return None
        raw = mapped.signal.to_raw((value - mapped.offset) / mapped.scale)
        if raw is None or raw in mapped.invalid or raw > mapped.highest_raw:
            self.unsendable += 1
            return None
        return raw


def _length(mapped: MappedMessage) -> int:
    needed = max(signal.signal.bits.size for signal in mapped.signals)
    length = max(mapped.message.length, needed)
    if mapped.transport == Transport.FRAME:
        return next(n for n in FD_LENGTHS if n >= min(length, 64))
    return min(length, max(needed, 223))  # which every transport can carry


def _shares(derivation: Derivation, value: float) -> list[float]:
    """Values for the parts that give the whole."""
    if codes := derivation.charge_codes:
        taken = (*codes, *derivation.parts[1].invalid)
        return [abs(value), codes[0] if value < 0 else next(raw for raw in count() if raw not in taken)]
    left, shares = (value - derivation.offset) / derivation.scale, {}
    # The coarsest parts go first, and equal ones share evenly, so that rounding is made up for.
    steps = {part: abs(part.signal.scale * part.scale) for part in derivation.parts}
    for part in sorted(steps, key=steps.__getitem__, reverse=True):
        peers = [p for p in steps if p not in shares and steps[p] == steps[part] and _holds(p, left)]
        share = left / max(len(peers), 1) if _holds(part, left) else 0.0
        is_coarse = steps[part] > min(steps.values())
        shares[part] = (math.floor if is_coarse else round)(share / steps[part]) * steps[part]
        left -= shares[part]
    return [shares[part] for part in derivation.parts]


def _holds(mapped: MappedSignal, value: float) -> bool:
    """Whether it can have that sign."""
    signal = mapped.signal
    return (
        bool(signal.is_signed or signal.offset or mapped.offset) or value * signal.scale * mapped.scale >= 0
    )


def _pages(mapped: MappedMessage) -> list[_Page]:
    pages: list[_Page] = []
    for signal in (signal for signal in mapped.signals if signal.conditions):
        if not any(page.admit(signal) for page in pages):
            pages.append(_Page())
            pages[-1].admit(signal)
    pages = pages or [_Page()]
    for page in pages:
        page.signals += [signal for signal in mapped.signals if not signal.conditions]
    return pages


def _no_reading(mapped: MappedSignal) -> int | None:
    """A raw code that the decoder rejects."""
    mask = mapped.signal.bits.mask
    if mapped.invalid:
        return mapped.invalid[0]
    low, high = mapped.possible
    for raw in (mask, mask >> 1, 0):
        if (
            raw > mapped.highest_raw
            or not low <= mapped.signal.to_value(raw) * mapped.scale + mapped.offset <= high
        ):
            return raw
    # The pack's own SOC is only compared with, so its absence must not silence the current beside it.
    return mask if mapped.role == "reference_soc" else None
