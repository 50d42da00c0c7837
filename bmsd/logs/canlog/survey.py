"""What a recording shows of a DBC's candidate signals."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

from bmsd.canbus.database.candidates import Candidate
from bmsd.canbus.database.signal import Ranges, Signal, within
from bmsd.canbus.frame import Frame, IdFilter, Kind, exact_filter, pgn_filter
from bmsd.logs.canlog.reader import CanLog
from bmsd.logs.canlog.selection import one_bus

_GAP_S = 10.0


@dataclass
class Seen:
    """In the DBC's own unit, without not-available codes."""

    low: float = math.inf
    high: float = -math.inf
    frames: int = 0
    not_available: int = 0
    _last_s: float = -math.inf
    _span_s: float = 0.0
    _steps: int = 0

    @property
    def has_values(self) -> bool:
        return self.low <= self.high

    @property
    def rate_hz(self) -> float | None:
        return self._steps / self._span_s if self._span_s else None

    def add(self, time_s: float, signal: Signal, raw: int) -> None:
        self.frames += 1
        if time_s - self._last_s <= _GAP_S:
            self._span_s += time_s - self._last_s
            self._steps += 1
        self._last_s, value = time_s, signal.to_value(raw)
        if raw in signal.not_available or raw == signal.top_of_scale or not math.isfinite(value):
            self.not_available += 1
        else:
            self.low, self.high = min(self.low, value), max(self.high, value)


def survey(log: CanLog, candidates: Sequence[Candidate], bus: str | None) -> dict[Candidate, Seen]:
    seen = {candidate: Seen() for candidate in candidates}
    readers: dict[IdFilter, list[tuple[Signal, list[tuple[Signal, Ranges]], Seen]]] = defaultdict(list)
    for candidate, record in seen.items():
        message = candidate.message
        try:
            selectors = message.selectors(candidate.signal)
        except ValueError:
            continue
        match = pgn_filter(message.can_id) if message.is_j1939 else exact_filter(*message.identifier)
        readers[match].append((candidate.signal, selectors, record))
    for frame in one_bus(log, log.frames(list(readers)), bus) if readers else ():
        if frame.kind != Kind.DATA:
            continue
        exact = readers.get(exact_filter(frame.can_id, frame.is_extended), [])
        group = readers.get(pgn_filter(frame.can_id), []) if frame.is_extended else []
        for signal, selectors, record in exact + group:
            if _carries(frame, signal, selectors):
                record.add(frame.time_s, signal, signal.bits.get(frame.data))
    return seen


def _carries(frame: Frame, signal: Signal, selectors: list[tuple[Signal, Ranges]]) -> bool:
    data = frame.data
    return len(data) >= signal.bits.size and all(
        len(data) >= selector.bits.size and within(selector.bits.get(data), ranges)
        for selector, ranges in selectors
    )
