"""From all the frames of a log to those of one pack: one bus, mapped identifiers, in time order."""

import logging
import math
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain

from bmsd.canbus.frame import Frame, IdFilter, Kind
from bmsd.config.text import quoted
from bmsd.errors import InputError
from bmsd.logs.canlog.reader import CanLog

logger = logging.getLogger(__name__)

_LOOK_AHEAD_FRAMES = 20_000
_ENOUGH_TO_CHOOSE = 200
_DISORDER_S = 1.0  # loggers with several queues write frames a little out of order


def mapped_frames(log: CanLog, filters: list[IdFilter]) -> Iterator[Frame]:
    """The frames that match a filter, and error frames."""
    exact = {(f.can_id, f.is_extended) for f in filters if f.is_exact}
    groups = [f for f in filters if not f.is_exact]
    for frame in log.frames(filters):
        key = frame[1:3]
        if key in exact or frame.kind == Kind.ERROR or (groups and any(f.matches(*key) for f in groups)):
            yield frame
        else:
            log.passed_over += 1


def one_bus(
    log: CanLog, frames: Iterator[Frame], bus: str | None, current: IdFilter | None, channel: str | None
) -> Iterator[Frame]:
    """The frames of the named bus, else of the one that carries the current, in time order."""
    ahead: list[Frame] = []
    chosen = _choose(frames, ahead, current, channel) if bus is None else bus
    others: Counter[str] = Counter()
    last_s = -math.inf
    for frame in chain(ahead, frames):
        if frame.bus != chosen:
            if frame.kind == Kind.DATA and len(others) < 64:
                others[frame.bus] += 1
            continue
        if frame.time_s < last_s:
            if last_s - frame.time_s > _DISORDER_S:
                place = f"line {frame.line}" if frame.line else f"at {last_s:.3f} s"
                cause = f"time runs backwards by {last_s - frame.time_s:g} s; split the log here"
                raise InputError(f"{log.source.path}: {place}: {cause}")
            frame = frame._replace(time_s=last_s)
        last_s = frame.time_s
        yield frame
    names = ", ".join(map(quoted, others))
    if others and last_s == -math.inf:
        raise InputError(
            f"{log.source.path}: no wanted frame is on bus {quoted(chosen)}; --bus can be {names}"
        )
    if others and bus is None:
        text = "%s: read bus %s, and left out %d frames on %s; --bus chooses"
        logger.warning(text, log.source.path, quoted(chosen), others.total(), names)


def _choose(
    frames: Iterable[Frame], ahead: list[Frame], current: IdFilter | None, channel: str | None
) -> str:
    carriers: Counter[str] = Counter()
    for frame in frames:
        ahead.append(frame)
        if frame.kind == Kind.DATA and (current is None or current.matches(frame.can_id, frame.is_extended)):
            carriers[frame.bus] += 1
        if carriers.total() >= _ENOUGH_TO_CHOOSE or len(ahead) >= _LOOK_AHEAD_FRAMES:
            break
    if channel in carriers:
        return str(channel)
    carriers = carriers or Counter(frame.bus for frame in ahead)
    return max(carriers, key=carriers.__getitem__, default="")
