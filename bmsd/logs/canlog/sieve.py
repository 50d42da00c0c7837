"""Finding the few lines of a candump log that a filter matches: little of a car's traffic is its pack's."""

import re
from binascii import unhexlify
from collections.abc import Iterable, Sequence
from itertools import compress, repeat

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
    """Whole lines. They can be sieved if all are frames, exactly as candump writes them."""

    def __init__(self, text: str) -> None:
        self._text, self._encoded = text, text.encode()
        self._bytes = np.frombuffer(self._encoded, np.uint8)
        self._ends = np.flatnonzero(self._bytes == ord("\n"))
        self._starts = np.append(0, self._ends[:-1] + 1)
        self._marks = np.flatnonzero(self._bytes == ord("#"))

    def __len__(self) -> int:
        return len(self._ends)

    def is_sound(self) -> bool:
        """With all digits alike, few lines differ, so few need checking."""
        if self._all_like_the_first():
            return bool(_SOUND_SHAPE.fullmatch(self._encoded[: self._ends[0]].translate(_ALL_ZEROS)))
        shapes = set(self._encoded[:-1].translate(_ALL_ZEROS).split(b"\n"))
        return all(map(_SOUND_SHAPE.fullmatch, shapes))

    def sieve(
        self, filters: Sequence[IdFilter], first_line: int
    ) -> tuple[list[Frame], list[tuple[str, int]]]:
        """The plain data frames that match, and the text and number of each other line that may be wanted."""
        marks = self._marks
        if len(marks) > len(self):  # an FD frame has two
            marks = marks[np.searchsorted(marks, self._starts)]
        extended, can_ids = self._bytes[marks - 4] != ord(" "), self._hex_before(marks, 3)
        if extended.any():
            can_ids[extended] = self._hex_before(marks[extended], 8)
        odd = wanted = can_ids > np.where(extended, EXTENDED_MASK, STANDARD_MASK)  # as an error frame's is
        for chosen in filters:
            wanted = wanted | (extended == chosen.is_extended) & (can_ids & chosen.mask == chosen.can_id)
        rows = np.flatnonzero(wanted)
        starts, marks, ends = self._starts[rows], marks[rows], self._ends[rows]
        # One to eight bytes: not FD, not remote, and with no direction after them.
        first, last = _VALUES[self._bytes[marks + 1]], _VALUES[self._bytes[ends - 1]]
        plain = ~odd[rows] & (ends - marks <= 17) & (first < 16) & (last < 16)
        texts = [self._text[start:end] for start, end in zip(starts.tolist(), ends.tolist(), strict=True)]
        lines = rows + first_line
        try:
            columns = (lines[plain], can_ids[rows[plain]], extended[rows[plain]])
            frames = _data_frames(compress(texts, plain.tolist()), *(each.tolist() for each in columns))
        except ValueError:
            frames, plain = [], np.zeros_like(plain)
        return frames, [(texts[place], lines.item(place)) for place in np.flatnonzero(~plain).tolist()]

    def _all_like_the_first(self) -> bool:
        """Whether each line starts like the first, but for digits, and ends in an identifier and bytes."""
        if len(self._marks) != len(self):
            return False
        lead = self._encoded[: self._marks[0]].rpartition(b" ")[0] + b" "
        signs = {place: sign for place, sign in enumerate(lead) if sign not in _DIGITS}
        id_digits, data_digits = self._marks - self._starts - len(lead), self._ends - self._marks - 1
        not_digits = np.count_nonzero((self._bytes - ord("0") > 9) & (self._bytes - ord("A") > 5))
        return bool(
            not_digits == (len(signs) + len("#\n")) * len(self)
            and (((id_digits == 3) | (id_digits == 8)) & (data_digits & 1 == 0) & (data_digits <= 16)).all()
            and all((self._bytes[place:].take(self._starts) == sign).all() for place, sign in signs.items())
        )

    def _hex_before(self, marks: NDArray[np.intp], digits: int) -> NDArray[np.int64]:
        numbers = np.zeros(len(marks), np.int64)
        for back in range(digits, 0, -1):
            numbers = numbers << 4 | _VALUES.take(self._bytes.take(marks - back))
        return numbers


def _data_frames(
    texts: Iterable[str], lines: list[int], can_ids: list[int], extended: list[bool]
) -> list[Frame]:
    """A column at a time. Raises ValueError for a letter in a time, which a line's shape allows."""
    words = " ".join(texts).replace("#", " ").split()
    times = "".join(words[0::4]).replace("(", "")
    if times.isupper():
        raise ValueError("not a time")
    times_s, data = map(float, times.split(")")[:-1]), map(unhexlify, words[3::4])
    columns = (times_s, can_ids, extended, data, repeat(Kind.DATA), repeat(False), words[1::4], lines)
    # Frame(...) would cost a call into Python.
    return list(map(tuple.__new__, repeat(Frame), zip(*columns, strict=False)))
