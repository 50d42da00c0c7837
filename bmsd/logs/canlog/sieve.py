"""Finding the few lines of a candump log that a filter matches: little of a car's traffic is its pack's."""

import re
from binascii import unhexlify
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import NDArray

from bmsd.canbus.frame import EXTENDED_MASK, STANDARD_MASK, Frame, IdFilter, Kind

_DIGITS = b"0123456789ABCDEF"
_ALL_ZEROS = bytes.maketrans(_DIGITS, b"0" * 16)
_VALUES = np.array([_DIGITS.find(byte) & 0xFF for byte in range(256)], np.uint8)  # 255 for no digit
_SOUND_SHAPE = re.compile(
    rb"\(0{1,11}\.0{1,12}\) [!\"$-~]+ (?:000|0{8})#(?:(?:#0)?(?:00){0,64}|R0?)(?: [RT])?"
)


class Block:
    """Lines that are all frames, exactly as candump writes them."""

    def __init__(self, text: str) -> None:
        self._text, self._bytes = text, np.frombuffer(text.encode(), np.uint8)
        self._ends = np.flatnonzero(self._bytes == ord("\n"))
        self._starts = np.append(0, self._ends[:-1] + 1)
        marks = np.flatnonzero(self._bytes == ord("#"))
        self._marks = marks if len(marks) == len(self) else marks[np.searchsorted(marks, self._starts)]
        self._extended = self._bytes[self._marks - 4] != ord(" ")
        self._can_ids = self._hex_before(self._marks, 3)
        self._can_ids[self._extended] = self._hex_before(self._marks[self._extended], 8)

    def __len__(self) -> int:
        return len(self._ends)

    @staticmethod
    def suits(text: str) -> bool:
        """With all digits alike, few lines differ, so few need checking."""
        shapes = text.encode().translate(_ALL_ZEROS).split(b"\n")
        return shapes.pop() == b"" and all(map(_SOUND_SHAPE.fullmatch, set(shapes)))

    def frames(
        self, filters: Sequence[IdFilter], first_line: int, parse: Callable[[str, int], Frame | None]
    ) -> list[Frame | None]:
        """Those that match, and those whose identifier is odd. `parse` takes all but plain data frames."""
        extended, can_ids = self._extended, self._can_ids
        odd = wanted = can_ids > np.where(extended, EXTENDED_MASK, STANDARD_MASK)  # as an error frame's is
        for chosen in filters:
            wanted = wanted | (extended == chosen.is_extended) & (can_ids & chosen.mask == chosen.can_id)
        rows = np.flatnonzero(wanted)
        starts, marks, ends = self._starts[rows], self._marks[rows], self._ends[rows]
        # One to eight bytes: not FD, not remote, and with no direction after them.
        first, last = _VALUES[self._bytes[marks + 1]], _VALUES[self._bytes[ends - 1]]
        plain = ~odd[rows] & (ends - marks <= 17) & (first < 16) & (last < 16)
        columns = (rows + first_line, starts, marks, ends, can_ids[rows], extended[rows], plain)
        text, frames = self._text, list[Frame | None]()
        new, kind = tuple.__new__, Kind.DATA  # Frame(...) and Kind.DATA each cost a call into Python
        for line, start, mark, end, can_id, is_extended, is_plain in zip(
            *(column.tolist() for column in columns), strict=True
        ):
            if is_plain:
                time, bus, _ = text[start + 1 : mark].split(" ")
                data = unhexlify(text[mark + 1 : end])
                frames.append(
                    new(Frame, (float(time[:-1]), can_id, is_extended, data, kind, False, bus, line))
                )
            else:
                frames.append(parse(text[start:end], line))
        return frames

    def _hex_before(self, marks: NDArray[np.intp], digits: int) -> NDArray[np.int64]:
        numbers = np.zeros(len(marks), np.int64)
        for back in range(digits, 0, -1):
            numbers = numbers << 4 | _VALUES[self._bytes[marks - back]]
        return numbers
