"""SavvyCAN's CSV, also called GVRET."""

import re
from collections.abc import Sequence

from bmsd.canbus.frame import Frame
from bmsd.config.text import quoted
from bmsd.logs.canlog.lines import LineFormat, UnreadableError, data_frame, hex_bytes, number
from bmsd.logs.stamps import parse_stamp

_HEADER = re.compile(r'"?time ?stamp"?([,;\t])"?id"?\1"?extended', re.IGNORECASE)
_SCIENTIFIC = re.compile(r"\d([.,]\d+)?E\+\d+", re.IGNORECASE)
_WRAP_US = 1 << 32  # a GVRET logger's clock
_MOST_FRAMES_A_SECOND = 25_000  # more than a bus can carry
_REMEDY = "use the file as the logger wrote it"


class SavvyCan(LineFormat):
    name = "SavvyCAN CSV"

    def __init__(self, head: Sequence[str]) -> None:
        found = next(filter(None, map(_HEADER.match, head)), None)
        self._delimiter = found[1] if found else ","
        titles = self._cells(found.string.lower()) if found else []
        self._data = titles.index("d1") if "d1" in titles else 0
        self._bus = titles.index("bus") if "bus" in titles else None
        self._last_us = self._wraps_us = 0.0
        self._first_s: dict[str, float] = {}
        self._frames: dict[str, int] = {}

    def _cells(self, text: str) -> list[str]:
        return text.replace('"', "").replace(" ", "").split(self._delimiter)

    def parse(self, text: str, line: int) -> Frame | None:
        if not self._data:
            raise ValueError("no header")
        if _HEADER.match(text):
            return None
        cells = self._cells(text)
        if "+" in text and (mangled := next(filter(_SCIENTIFIC.fullmatch, cells), None)):
            raise UnreadableError(
                f"a spreadsheet has mangled this log: {quoted(mangled)} was an identifier or time; {_REMEDY}"
            )
        words, length = cells[self._data :], int(cells[self._data - 1])
        # Leading zeros are often lost. Only at the very end of a line may one digit be half of a cut byte.
        padded = len(cells[1]) == 8 and len(words) == length
        data = hex_bytes(words if padded else [word and word.zfill(2) for word in words], length)
        can_id, bus = int(cells[1], 16), "0" if self._bus is None else cells[self._bus]
        time_s = self._time_s(text.split(self._delimiter, 1)[0].strip(' "'))
        self._check_rate(bus, time_s)
        return data_frame(time_s, can_id, cells[2].lower() in ("true", "1"), data, bus, line)

    def _time_s(self, cell: str) -> float:
        if ":" in cell:
            return parse_stamp(cell)
        if not cell.lstrip("-").isdecimal():
            return number(cell)
        time_us = number(cell)
        if 0.99 * _WRAP_US < self._last_us - time_us < _WRAP_US:
            self._wraps_us += _WRAP_US
        self._last_us = time_us
        return (time_us + self._wraps_us) / 1e6

    def _check_rate(self, bus: str, time_s: float) -> None:
        """The header gives no unit, and a log in milliseconds would pass as one a thousand times shorter."""
        count = self._frames[bus] = self._frames.get(bus, 0) + 1
        span_s = time_s - self._first_s.setdefault(bus, time_s)
        if count == 200 and 0 <= span_s < count / _MOST_FRAMES_A_SECOND:
            raise UnreadableError(
                f"its times are not in microseconds: {count} frames would take {span_s:.4f} s; {_REMEDY}"
            )
