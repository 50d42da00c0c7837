"""Recognising the pack of a shipped profile in a recording."""

import statistics
from collections import defaultdict
from typing import NamedTuple

from bmsd.canbus.decoding.decoder import PackDecoder
from bmsd.canbus.frame import Frame, Kind
from bmsd.canbus.transport import Transport
from bmsd.config import PackConfig
from bmsd.config.profiles import about, profile_names
from bmsd.logs.canlog.reader import CanLog

_MOST_FRAMES = 30_000
_NEEDED = ("current", "voltage")
_TELLING = ("temperature", "reference_soc")


class Match(NamedTuple):
    roles: int  # how many were read
    frames: int
    profile: str
    bus: str
    voltage_v: float


def known_packs(log: CanLog, bus: str | None) -> list[Match]:
    """The profiles that the log's start suits, the best first."""
    packs = [PackConfig.model_validate({"name": "main", "profile": name}) for name in profile_names()]
    filters = [chosen for pack in packs for chosen in PackDecoder(pack).id_filters]
    buses: dict[str, list[Frame]] = defaultdict(list)
    for _, frame in zip(range(_MOST_FRAMES), log.frames(filters), strict=False):
        if frame.kind == Kind.DATA and bus in (None, frame.bus):
            buses[frame.bus].append(frame)
    matches = (_match(pack, name, frames) for name, frames in list(buses.items())[:8] for pack in packs)
    return sorted(filter(None, matches), key=lambda match: match[:2], reverse=True)


def _match(pack: PackConfig, bus: str, frames: list[Frame]) -> Match | None:
    """Identifiers are shared between makes, so the lengths, checksums and values must fit too."""
    decoder, profile = PackDecoder(pack), pack.profile or ""
    mapped = decoder.mapping.messages[0]
    own = [frame for frame in frames if decoder.maps(frame.can_id, frame.is_extended)]
    lengths = [len(frame.data) for frame in own if mapped.filter.matches(frame.can_id, frame.is_extended)]
    if not lengths or (
        mapped.transport == Transport.FRAME and statistics.median(lengths) < mapped.message.length
    ):
        return None
    # Only the order counts here, so a clock of any unit will do.
    for number, frame in enumerate(own):
        decoder.take(frame._replace(time_s=number / 20))
    volts = [sample.voltage_v for sample in decoder.finish() if sample.voltage_v is not None]
    read = {role for role, age_s in decoder.ages(0).items() if age_s is not None}
    if not (volts and read >= set(_NEEDED)) or 4 * decoder.counts["bad_crc"] > len(lengths):
        return None
    low_v, high_v = about(profile).voltage_v
    voltage_v = statistics.median(volts)
    # A broadcast on one identifier could be anything. A second message bears it out.
    is_borne_out = len({signal.message for signal in decoder.mapping.signals if signal.role in read}) > 1
    if not (low_v <= voltage_v <= high_v and (is_borne_out or read >= set(_TELLING))):
        return None
    return Match(len(read), len(lengths), profile, bus, voltage_v)
