"""A CAN log through the daemon's decoder."""

import logging
import math
from collections.abc import Iterator
from pathlib import Path

from bmsd.canbus.decoding.decoder import PackDecoder
from bmsd.canbus.frame import Frame
from bmsd.errors import InputError
from bmsd.estimation.types import Sample
from bmsd.logs.canlog.reader import CanLog
from bmsd.logs.canlog.selection import one_bus

logger = logging.getLogger(__name__)

Second = tuple[Sample, float | None]  # with the pack's own SOC


def pack_frames(
    log: CanLog, decoder: PackDecoder, bus: str | None, mapped_only: bool = True
) -> Iterator[Frame]:
    frames = log.frames(decoder.id_filters if mapped_only else None)
    return one_bus(log, frames, bus, decoder)


def decode_log(log: CanLog, decoder: PackDecoder, bus: str | None) -> Iterator[Second]:
    """The seconds that have a current, and one empty sample in each gap between them."""
    last_s: float | None = None
    has_voltage = False
    path = log.source.path
    for sample, reference_soc in _seconds(pack_frames(log, decoder, bus), decoder, path):
        if sample.current_a is None:
            continue
        if last_s is not None and sample.time_s > last_s + 1:
            yield Sample(last_s + 1, None, None, None), None
        last_s = sample.time_s
        has_voltage |= sample.voltage_v is not None
        yield sample, reference_soc
    decoder.counts["unmapped"] += log.passed_over
    if last_s is None:
        cause = decoder.why_missing("current")
        if log.stray_lines > sum(decoder.counts.values()):
            cause = (
                f"{log.stray_lines} of its lines are not frames of {log.format}; use the logger's own file"
            )
        raise InputError(f"{path}: nothing to decode: {cause}")
    for role, age_s in decoder.ages(last_s).items():
        if (age_s is None and decoder.expects(role, last_s)) or (role == "voltage" and not has_voltage):
            logger.warning("%s: %s", path, decoder.why_missing(role))


def _seconds(frames: Iterator[Frame], decoder: PackDecoder, path: Path) -> Iterator[Second]:
    end_s, feed = -math.inf, decoder.feed
    told: set[str] = set()

    def tell() -> None:
        for kind, suspicion in decoder.suspicions.items():
            if kind not in told:
                told.add(kind)
                logger.warning("%s: %s", path, suspicion)

    for frame in frames:
        if frame.time_s >= end_s:
            yield from _with_reference(decoder.advance(frame.time_s), decoder)
            tell()
            end_s = math.floor(frame.time_s) + 1
        if frame.kind:
            decoder.take(frame)
        else:
            feed(frame.time_s, frame.can_id, frame.is_extended, frame.data)
    yield from _with_reference(decoder.finish(), decoder)
    tell()


def _with_reference(samples: list[Sample], decoder: PackDecoder) -> list[Second]:
    return [(sample, decoder.reference_soc(sample.time_s)) for sample in samples]
