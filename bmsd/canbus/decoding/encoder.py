"""Samples to frames through a pack's DBC: the decoder's inverse, for replay and simulation."""

from bmsd.canbus.database.signal import Signal, within
from bmsd.canbus.decoding.mapping import MappedMessage, MappedSignal, Mapping
from bmsd.canbus.frame import FD_LENGTHS, Frame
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
        frames = []
        for mapped, pages, protection in self._messages:
            message, length = (
                mapped.message,
                next(n for n in FD_LENGTHS if n >= min(mapped.message.length, 64)),
            )
            payloads = [data for page in pages if (data := self._encode(page, length, values)) is not None]
            is_fast = any(signal.role in ("current", "voltage") for signal in mapped.signals)
            repeats = _CURRENT_FRAMES_A_SECOND if is_fast else 1
            address = self._mapping.pack.source_address
            can_id = (
                message.can_id & ~0xFF | address
                if address is not None and message.is_extended
                else message.can_id
            )
            for repeat in range(repeats):
                for data in payloads:
                    if protection:
                        protection.stamp(data)
                    time_s = sample.time_s - 1 + repeat / repeats
                    frames.append(
                        Frame(time_s, can_id, message.is_extended, bytes(data), is_fd=message.is_fd)
                    )
        frames.sort(key=lambda frame: frame.time_s)
        return frames

    def _encode(self, page: _Page, length: int, values: dict[str, float | None]) -> bytearray | None:
        data, readings = bytearray(length), 0
        for mapped in page.signals:
            raw = self._raw(mapped, values.get(mapped.role))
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
