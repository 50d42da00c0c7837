"""From the bytes of one message to its signals. This runs for every frame."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

from bmsd.canbus.database.signal import within
from bmsd.canbus.decoding.derived import Combiner
from bmsd.canbus.decoding.tap import Tap
from bmsd.canbus.protection import Protection

_REMEMBERED_PAGES = 4096


class Reader(ABC):
    """What takes the frames of one identifier."""

    @abstractmethod
    def read(self, time_s: float, data: bytes | bytearray) -> str:
        """Take a frame's readings, and give its outcome."""

    def is_request(self, data: bytes | bytearray) -> bool:
        """Whether a frame is the blank with which some displays ask for the message."""
        return not data


class Route(Reader):
    def __init__(
        self, taps: Sequence[Tap], protection: Protection | None, combiners: Sequence[Combiner]
    ) -> None:
        self._taps, self._protection = taps, protection
        self._combiners = [(combiner, frozenset(combiner.parts)) for combiner in combiners]
        self._selectors = list({signal: None for tap in taps for signal, _ in tap.mapped.conditions})
        self._selector_size = max((signal.bits.size for signal in self._selectors), default=0)
        self._pages: dict[tuple[int, ...], Sequence[Tap]] = {}

    def read(self, time_s: float, data: bytes | bytearray) -> str:
        """One bad signal does not spoil the others."""
        if self._protection and (failure := self._protection.verify(data)):
            for tap in self._taps:
                tap.refuse(time_s, failure, math.nan)
            return failure
        taps = self._taps
        if self._selectors:
            if len(data) < self._selector_size:
                return "too_short"
            taps = self._page(tuple([signal.bits.get(data) for signal in self._selectors]))
        outcome = "accepted"
        for tap in taps:
            outcome = tap.read(time_s, data) or outcome
        for combiner, parts in self._combiners:
            if not parts.isdisjoint(taps):
                outcome = combiner.update(time_s) or outcome
        return outcome

    def is_request(self, data: bytes | bytearray) -> bool:
        if any(data):
            return False
        is_short = len(data) < min(tap.mapped.signal.bits.size for tap in self._taps)
        return is_short or not all(tap.could_be_blank() for tap in self._taps)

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
