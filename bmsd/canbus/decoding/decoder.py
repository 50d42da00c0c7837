"""Frames to one sample a second: the one path for the daemon, `decode`, `estimate` and training."""

import math
from typing import TYPE_CHECKING

from bmsd.canbus.decoding.cells import CellSummary, summarise
from bmsd.canbus.decoding.derived import Combiner
from bmsd.canbus.decoding.mapping import HIGHEST_CELL_V, ROLES, MappedMessage, MappedSignal, Mapping
from bmsd.canbus.decoding.route import Reader, Route
from bmsd.canbus.decoding.sampler import Sampler
from bmsd.canbus.decoding.senders import Senders
from bmsd.canbus.decoding.suspicion import Watch
from bmsd.canbus.decoding.tap import Tap, VoltageTap
from bmsd.canbus.decoding.unpack import ContainerRoute, FastPacketRoute, IsoTpRoute
from bmsd.canbus.decoding.wake import VoltageGate
from bmsd.canbus.frame import Frame, Kind, format_id
from bmsd.canbus.transport import BrokenTransferError, Transport
from bmsd.canbus.transport.j1939 import Transfers
from bmsd.config import PackConfig
from bmsd.config.text import printable
from bmsd.estimation.types import Sample

if TYPE_CHECKING:
    from can.typechecking import CanFilter

OUTCOMES = (
    *("accepted", "unmapped", "error_frame", "remote_frame", "too_short", "not_available"),
    *("impossible", "waking", "bad_crc", "bad_counter", "other_source", "part", "broken_transfer"),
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
        self.used_identifiers = mapping.dbc.identifiers
        self.id_filters = list(dict.fromkeys(f for mapped in mapping.messages for f in mapped.filters))
        self.fd = any(mapped.is_fd for mapped in mapping.messages)
        self.why_unasked = "" if pack.poll else "it comes only when asked for, and poll = true is not set"

        self._gate = VoltageGate()
        is_part = {part for derivation in mapping.derivations.values() for part in derivation.parts}
        taps = {mapped: Tap(mapped) if mapped in is_part else self._tap(mapped) for mapped in mapping.signals}
        self._taps = {role: [taps[mapped] for mapped in mapping.of_role(role)] for role in ROLES}
        self._current = self._taps["current"][0]  # of a derived current, its first part
        self._combiners: dict[str, Combiner] = {}
        for role, derivation in mapping.derivations.items():
            whole = self._tap(derivation.whole)
            self._combiners[role] = Combiner(derivation, self._taps[role], whole)
            self._taps[role] = [whole]
        self._channels = {role: [tap.channel for tap in self._taps[role]] for role in ROLES}
        self._sampler = Sampler(self._channels, pack.signals.constant_temperature_c, self._gate)

        readers = self._readers(taps)
        self._standard = {m.filter.can_id: r for m, r in readers.items() if not m.filter.is_extended}
        self._extended = {
            m.filter.can_id: r for m, r in readers.items() if m.filter.is_extended and m.filter.is_exact
        }
        patience_s = max(pack.stale_after_s, self._current.channel.stale_after_s, 10)
        self._groups = [
            Senders(m, reader, patience_s) for m, reader in readers.items() if not m.filter.is_exact
        ]
        self._transfers = Transfers(mapping.long_pgns) if mapping.long_pgns else None
        voltage, temperatures = self._taps["voltage"][0], self._taps["temperature"]
        self._watch = Watch(mapping, self._current, voltage, temperatures, self._groups)
        is_asked = self._current.mapped.message in mapping.replies
        self._has_patience_from_database = not (
            is_asked or pack.signals.current.stale_after_s or mapping.derivations.get("current")
        )
        self._now_s = -math.inf

    def _tap(self, mapped: MappedSignal) -> Tap:
        if mapped.role == "voltage":
            series = None if self.pack.signals.voltage.range else self.pack.series
            return VoltageTap(mapped, series, self._gate)
        return Tap(mapped)

    def _readers(self, taps: dict[MappedSignal, Tap]) -> dict[MappedMessage, Reader]:
        readers: dict[MappedMessage, Reader] = {}
        containers: dict[tuple[int, bool], dict[int | None, Route]] = {}
        for mapped in self.mapping.messages:
            message, roles = mapped.message, {signal.role for signal in mapped.signals}
            combiners = [combiner for role, combiner in self._combiners.items() if role in roles]
            route = Route([taps[s] for s in mapped.signals], self.mapping.new_protection(message), combiners)
            if mapped.transport == Transport.ISOTP:
                readers[mapped] = IsoTpRoute(route, mapped.counts_length)
            elif mapped.transport == Transport.FAST_PACKET:
                readers[mapped] = FastPacketRoute(route)
            elif mapped.transport == Transport.CONTAINER:
                containers.setdefault(message.identifier, {})[message.header_id] = route
                readers[mapped] = ContainerRoute(containers[message.identifier])
            else:
                readers[mapped] = route
        return readers

    @property
    def suspicions(self) -> dict[str, str]:
        """By kind, each sign of the last hour that a signal is misread, with its remedy."""
        return self._watch.suspicions

    @property
    def suspicion(self) -> str | None:
        return ". Also, ".join(self.suspicions.values()) or None

    @property
    def filters(self) -> "list[CanFilter]":
        """The mapped identifiers, as python-can's kernel filters."""
        return [{"can_id": f.can_id, "can_mask": f.mask, "extended": f.is_extended} for f in self.id_filters]

    def maps(self, can_id: int, is_extended: bool) -> bool:
        return any(f.matches(can_id, is_extended) for f in self.id_filters)

    def feed(self, time_s: float, can_id: int, is_extended: bool, data: bytes | bytearray) -> None:
        """Take one data frame."""
        route = (self._extended if is_extended else self._standard).get(can_id)
        if route is None:
            if (found := self._j1939(time_s, can_id, is_extended, data)) is None:
                return
            route, data = found
        if time_s < self._now_s:
            time_s = self._now_s
        elif time_s >= self._sampler.end_s:
            self._sampler.close_until(time_s)
        self._now_s = time_s
        self.counts[route.read(time_s, data)] += 1

    def _j1939(
        self, time_s: float, can_id: int, is_extended: bool, data: bytes | bytearray
    ) -> tuple[Reader, bytes | bytearray] | None:
        """The reader and message of a frame that no exact identifier matches, or None once it is counted."""
        if is_extended and self._transfers and self._transfers.takes(can_id):
            try:
                whole = self._transfers.push(time_s, can_id, data)
            except BrokenTransferError:
                self.count("broken_transfer")
                return None
            if whole is None:
                self.count("part" if self._transfers.is_open(can_id) else "unmapped")
                return None
            can_id, data = whole
            for priority in range(8):
                if exact := self._extended.get(priority << 26 | can_id):
                    return exact, data
        groups = [group for group in self._groups if group.mapped.filter.matches(can_id, is_extended)]
        for group in groups:
            if group.admit(time_s, can_id & 0xFF, data):
                return group.reader, data
        self.count("other_source" if groups else "unmapped")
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
        samples = self._sampler.take()
        self._doubt_the_cycle_time()
        self._watch.look(time_s, samples)
        return samples

    def _doubt_the_cycle_time(self) -> None:
        """A long cycle time may be a database's default. Where frames come faster, it would bridge gaps."""
        trail, usual_s = self._current.trail, self.pack.stale_after_s
        is_fast = trail and len(trail) >= 10 and trail[-1][0] - trail[-10][0] <= 3 * usual_s
        if is_fast and self._has_patience_from_database:
            self._current.channel.stale_after_s = usual_s

    def finish(self) -> list[Sample]:
        """The remaining samples at the end of a log."""
        samples = self._sampler.finish()
        self._watch.look(self._now_s + 2, samples)
        return samples

    def expects(self, role: str, time_s: float) -> bool:
        """Whether a role's silence is a fault. A profile maps cells that many of its packs never send."""
        if self.pack.profile and role in ("cell_voltages", "cell_temperatures"):
            return any(channel.fresh(time_s) is not None for channel in self._channels[role])
        return bool(self._channels[role])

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
        combiner = self._combiners.get(role)
        tap = (combiner and combiner.missing(self._now_s)) or self._taps[role][0]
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
        if self.why_unasked and any(reply.identifier == message.identifier for reply in self.mapping.replies):
            cause += f"; {self.why_unasked}"
        return f"the {role} signal {printable(tap.mapped.name)} {cause}"
