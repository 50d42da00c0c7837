"""SavvyCAN's CSV, also called GVRET."""

import re
from collections.abc import Sequence

from bmsd.canbus.frame import Frame
from bmsd.config.text import quoted
from bmsd.logs.canlog.lines import LineFormat, UnreadableError, data_frame, hex_bytes, number
from bmsd.logs.stamps import parse_stamp

_SCIENTIFIC = re.compile(r"\d([.,]\d+)?E\+\d+", re.IGNORECASE)
_WRAP_US = 1 << 32  # a GVRET logger's clock
_MOST_FRAMES_A_SECOND = 25_000  # more than a bus can carry
_REMEDY = "use the file as the logger wrote it"


def savvycan_header(head: Sequence[str]) -> tuple[str, list[str]] | None:
    """The delimiter and the titles, in lower case and without spaces."""
    for text in (re.sub(r'[ _"\xa0]', "", text.lower()) for text in head[:50]):
        for delimiter in ",;\t":
            titles = text.split(delimiter)
            if {"timestamp", "id", "extended", "d1"} <= set(titles) and {"len", "dlc"} & set(titles):
                return delimiter, titles
    return None


class SavvyCan(LineFormat):
    name = "SavvyCAN CSV"

    def __init__(self, head: Sequence[str]) -> None:
        self._delimiter, titles = savvycan_header(head) or (",", [])
        self._place = place = {"len" if title == "dlc" else title: n for n, title in enumerate(titles)}
        # CAN FD frames run on past the header's D8.
        self._data = [place[f"d{n}"] for n in range(1, 9) if f"d{n}" in place]
        self._data += range(self._data[-1] + 1, self._data[-1] + 57)
        self._last_us = self._wraps_us = 0.0
        self._first_s: dict[str, float] = {}
        self._frames: dict[str, int] = {}

    def parse(self, text: str, line: int) -> Frame | None:
        cells, place = [cell.strip(' "') for cell in text.split(self._delimiter)], self._place
        identifier, time = cells[place["id"]], cells[place["timestamp"]]
        if identifier.lower() == "id":
            return None
        if "+" in text and (mangled := next(filter(_SCIENTIFIC.fullmatch, (identifier, time)), None)):
            cause = f"a spreadsheet has mangled this log: {quoted(mangled)} was an identifier or time"
            raise UnreadableError(f"{cause}; {_REMEDY}")
        length = int(cells[place["len"]])
        words = [cells[n] for n in self._data[:length]]
        data = hex_bytes([word and word.zfill(2) for word in words], length)
        can_id, bus = int(identifier, 16), cells[place["bus"]] if "bus" in place else "0"
        time_s = self._time_s(time)
        self._check_rate(bus, time_s)
        return data_frame(time_s, can_id, cells[place["extended"]].lower() in ("true", "1"), data, bus, line)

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
