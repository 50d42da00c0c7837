"""From all the frames of a log to those of one pack: one bus, mapped identifiers, in time order."""

import logging
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

from bmsd.canbus.decoding.decoder import PackDecoder
from bmsd.canbus.frame import Frame, Kind
from bmsd.canbus.transport import Transport
from bmsd.config.text import quoted
from bmsd.errors import InputError
from bmsd.logs.canlog.clock import clock_factor
from bmsd.logs.canlog.reader import CanLog

logger = logging.getLogger(__name__)

_LOOK_AHEAD_FRAMES = 20_000
_ENOUGH_TO_CHOOSE = 200
_DISORDER_S = 1.0  # loggers with several queues write frames a little out of order
_LEFTOVER_S = 5.0


def one_bus(
    log: CanLog, frames: Iterator[Frame], bus: str | None, decoder: PackDecoder | None = None
) -> Iterator[Frame]:
    """The frames of the named bus, else of the one that carries the pack, in time order."""
    ahead, currents = _look_ahead(frames, bus, decoder)
    chosen = _choose(ahead, currents, decoder) if bus is None else bus
    ahead = _without_leftovers(log, ahead, chosen)
    frames = chain(ahead, frames)
    # The current is the first role, so its message is the first.
    if decoder and log.tick_s and (mapped := decoder.mapping.messages[0]).transport == Transport.FRAME:
        times_s = [
            f.time_s for f in ahead if f.bus == chosen and mapped.filter.matches(f.can_id, f.is_extended)
        ]
        if (factor := clock_factor(log.source.path, log.tick_s, times_s, mapped.message.cycle_s)) != 1:
            frames = (frame._replace(time_s=frame.time_s * factor) for frame in frames)
    return _in_order(log, frames, chosen, was_named=bus is not None)


def _in_order(log: CanLog, frames: Iterator[Frame], chosen: str, was_named: bool) -> Iterator[Frame]:
    others: Counter[str] = Counter()
    path, last_s, lost_s = log.source.path, -math.inf, 0.0
    late: Counter[int] = Counter()
    for frame in frames:
        if frame.bus != chosen:
            if frame.kind == Kind.DATA and len(others) < 64:
                others[frame.bus] += 1
            continue
        if frame.time_s < last_s:
            if last_s - frame.time_s > _DISORDER_S:
                place = f"line {frame.line}" if frame.line else f"at {last_s:.3f} s"
                cause = f"time runs backwards by {last_s - frame.time_s:g} s; split the log here"
                raise InputError(f"{path}: {place}: {cause}")
            lost_s = max(lost_s, last_s - frame.time_s)
            late[last_s - frame.time_s > 0.25] += 1
            frame = frame._replace(time_s=last_s)
        last_s = frame.time_s
        yield frame
    names = ", ".join(map(quoted, others))
    if others and last_s == -math.inf:
        raise InputError(f"{path}: no wanted frame is on bus {quoted(chosen)}; --bus can be {names}")
    if others and not was_named:
        text = "%s: read bus %s, and left out %d frames on %s; --bus chooses"
        logger.warning(text, path, quoted(chosen), others.total(), names)
    if late[True] >= 5:
        text = (
            "%s: time runs backwards by up to %.2g s for %d frames; if the logger's clock loops, time is lost"
        )
        logger.warning(text, path, lost_s, late[True])


def _look_ahead(
    frames: Iterable[Frame], bus: str | None, decoder: PackDecoder | None
) -> tuple[list[Frame], Counter[str]]:
    """The first frames, and how many on each bus may carry the current."""
    ahead: list[Frame] = []
    currents: Counter[str] = Counter()
    filters = decoder.mapping.messages[0].filters if decoder else None
    for frame in frames:
        ahead.append(frame)
        is_current = filters is None or any(f.matches(frame.can_id, frame.is_extended) for f in filters)
        if frame.kind == Kind.DATA and is_current and bus in (None, frame.bus):
            currents[frame.bus] += 1
        if currents[frame.bus] >= _ENOUGH_TO_CHOOSE or len(ahead) >= _LOOK_AHEAD_FRAMES:
            break
    return ahead, +currents


def _choose(ahead: Sequence[Frame], currents: Counter[str], decoder: PackDecoder | None) -> str:
    if decoder is None or len(currents) < 2:
        counts = currents or Counter(frame.bus for frame in ahead)
        return max(counts, key=counts.__getitem__, default="")
    pack, mapped = decoder.pack, decoder.mapping.messages[0]
    if "channel" in pack.model_fields_set and pack.channel in currents:
        return pack.channel

    def merit(bus: str) -> tuple[bool, bool, bool, int]:
        """Another bus may use the same identifier for something else."""
        trial, own = PackDecoder(pack), [frame for frame in ahead if frame.bus == bus]
        for frame in own:
            trial.take(frame)
        faults = sum(trial.counts[outcome] for outcome in ("impossible", "too_short", "bad_crc"))
        lengths = {len(f.data) for f in own if mapped.filter.matches(f.can_id, f.is_extended)}
        has_voltage = trial.ages(0)["voltage"] is not None
        return has_voltage, mapped.message.length in lengths, 4 * faults < len(own), currents[bus]

    return max((bus for bus, _ in currents.most_common(8)), key=merit)


def _without_leftovers(log: CanLog, ahead: list[Frame], bus: str) -> list[Frame]:
    """A logger that is cleared while frames come in starts with a few that have its old clock."""
    own = [(n, frame.time_s) for n, frame in enumerate(ahead) if frame.bus == bus]
    for count in range(1, len(own) // 4 + 1):
        if own[count][1] < own[count - 1][1] - _DISORDER_S:
            if own[count - 1][1] - own[0][1] > _LEFTOVER_S:
                break
            text = "%s: left out the first %d frames, after which the logger's clock starts again"
            logger.warning(text, log.source.path, count)
            return ahead[own[count][0] :]
    return ahead
