"""Frames to one sample a second: the one path for the daemon, `decode`, `estimate` and training."""

import math
from typing import TYPE_CHECKING

from bmsd.canbus.decoding.cells import CellSummary, summarise
from bmsd.canbus.decoding.mapping import HIGHEST_CELL_V, ROLES, MappedSignal, Mapping
from bmsd.canbus.decoding.route import Route, Tap, VoltageTap
from bmsd.canbus.decoding.sampler import Sampler
from bmsd.canbus.decoding.wake import VoltageGate
from bmsd.canbus.frame import Frame, Kind, format_id
from bmsd.config import PackConfig
from bmsd.config.text import printable
from bmsd.estimation.types import Sample

if TYPE_CHECKING:
    from can.typechecking import CanFilter

OUTCOMES = (
    *("accepted", "unmapped", "error_frame", "remote_frame", "too_short", "not_available"),
    *("impossible", "waking", "bad_crc", "bad_counter", "other_source"),
)
_REFUSALS = {
    "too_short": "comes in frames of {value:.0f} bytes, too short to hold it",
    "not_available": "reads not available",
    "impossible": "reads {value:g}, which is impossible; if the pack is awake, check its scale",
    "waking": "reads {value:g}, as a BMS does while it wakes",
    "bad_crc": "comes in frames that fail their CRC",
    "bad_counter": "comes in frames whose counter does not rise by one",
}


class PackDecoder:
    """Has no clock: the caller's times must not run backwards, and seconds end on their whole numbers."""

    def __init__(self, pack: PackConfig) -> None:
        self.pack = pack
        self.mapping = mapping = Mapping(pack)
        self.counts = dict.fromkeys(OUTCOMES, 0)  # each frame has one outcome
        self.suspicion: str | None = None  # that a signal is misread, and the remedy
        self.used_identifiers = mapping.dbc.identifiers
        self.id_filters = [mapped.filter for mapped in mapping.messages]
        self.fd = any(mapped.message.is_fd for mapped in mapping.messages)

        self._gate = VoltageGate()
        taps = {mapped: self._tap(mapped) for mapped in mapping.signals}
        self._taps = {role: [taps[mapped] for mapped in mapping.of_role(role)] for role in ROLES}
        self._channels = {role: [tap.channel for tap in self._taps[role]] for role in ROLES}
        self._sampler = Sampler(self._channels, pack.signals.constant_temperature_c, self._gate)
        routes = [
            Route(mapped, [taps[signal] for signal in mapped.signals], mapping.new_protection(mapped.message))
            for mapped in mapping.messages
        ]
        self._standard = {r.filter.can_id: r for r in routes if not r.filter.is_extended}
        self._extended = {r.filter.can_id: r for r in routes if r.filter.is_extended and r.filter.is_exact}
        # For each J1939 group, the source address that is followed and when it was last heard.
        self._groups = {route: (-1, -math.inf) for route in routes if not route.filter.is_exact}
        self._now_s = -math.inf

    def _tap(self, mapped: MappedSignal) -> Tap:
        if mapped.role == "voltage":
            return VoltageTap(
                mapped, None if self.pack.signals.voltage.range else self.pack.series, self._gate
            )
        return Tap(mapped)

    @property
    def filters(self) -> "list[CanFilter]":
        """The mapped identifiers, as python-can's kernel filters."""
        return [{"can_id": f.can_id, "can_mask": f.mask, "extended": f.is_extended} for f in self.id_filters]

    def maps(self, can_id: int, is_extended: bool) -> bool:
        return any(f.matches(can_id, is_extended) for f in self.id_filters)

    def feed(self, time_s: float, can_id: int, is_extended: bool, data: bytes | bytearray) -> None:
        """Take one data frame."""
        route = (self._extended if is_extended else self._standard).get(can_id)
        if route is None and (route := self._group(time_s, can_id, is_extended)) is None:
            return
        if time_s < self._now_s:
            time_s = self._now_s
        elif time_s >= self._sampler.end_s:
            self._sampler.close_until(time_s)
        self._now_s = time_s
        self.counts[route.read(time_s, data)] += 1

    def _group(self, time_s: float, can_id: int, is_extended: bool) -> Route | None:
        """Two packs may send the same group, and mixing them would be worse than following one."""
        outcome = "unmapped"
        for route, (address, heard_s) in self._groups.items():
            if route.filter.matches(can_id, is_extended):
                if can_id & 0xFF == address or time_s - heard_s > max(self.pack.stale_after_s, 10):
                    self._groups[route] = can_id & 0xFF, time_s
                    return route
                outcome = "other_source"
        self.counts[outcome] += 1
        return None

    def count(self, outcome: str) -> None:
        """Count a frame that has no data to feed: an `error_frame` or a `remote_frame`."""
        self.counts[outcome] += 1

    def take(self, frame: Frame) -> None:
        if frame.kind == Kind.DATA:
            self.feed(frame.time_s, frame.can_id, frame.is_extended, frame.data)
        else:
            self.count("error_frame" if frame.kind == Kind.ERROR else "remote_frame")

    def advance(self, time_s: float) -> list[Sample]:
        """The samples of the seconds that have ended by then and were not given before.

        A second without a current frame is held back until the silence proves short. If it proves a gap,
        one sample without a current stands for all its seconds so far.
        """
        self._sampler.close_until(time_s)
        self._now_s = max(self._now_s, self._sampler.end_s - 1)
        return self._sampler.take()

    def finish(self) -> list[Sample]:
        """The remaining samples at the end of a log."""
        return self._sampler.finish()

    def reference_soc(self, time_s: float) -> float | None:
        return next((channel.fresh(time_s) for channel in self._channels["reference_soc"]), None)

    def ages(self, time_s: float) -> dict[str, float | None]:
        """For each mapped role, the seconds since its last good reading."""
        read_s = {role: max(c.read_s for c in group) for role, group in self._channels.items() if group}
        return {role: max(time_s - at_s, 0.0) if at_s > -math.inf else None for role, at_s in read_s.items()}

    def cell_voltages(self, time_s: float) -> CellSummary | None:
        return self._cells("cell_voltages", time_s)

    def cell_temperatures(self, time_s: float) -> CellSummary | None:
        return self._cells("cell_temperatures", time_s)

    def _cells(self, role: str, time_s: float) -> CellSummary | None:
        return summarise(self._channels[role], [tap.mapped.name for tap in self._taps[role]], time_s)

    def why_missing(self, role: str) -> str:
        """Why a mapped role has no value, for a person to read."""
        tap = self._taps[role][0]
        message, series = tap.mapped.message, self.pack.series
        if tap.refused is None and tap.channel.read_s == -math.inf:
            cause = f"is not heard (identifier {format_id(*message.identifier)})"
        elif tap.refused is None:
            cause = "has not settled" if role == "voltage" and not self._gate.is_open else "is silent"
        else:
            reason, value = tap.refused
            cause = _REFUSALS[reason].format(value=value)
            if role == "voltage" and reason == "impossible" and series and value > series * HIGHEST_CELL_V:
                cause = f"reads {value:g} V, too much for series = {series}; check the count and the scale"
        return f"the {role} signal {printable(tap.mapped.name)} {cause}"
