"""Logs with a header and a column each for the time, the identifier and the data.

python-can's reader of its own CSV stops at a cut line, and takes damaged data without a word.
"""

import base64
import re
from collections.abc import Sequence

from bmsd.canbus.frame import Frame
from bmsd.config.text import quoted
from bmsd.config.units import conversion
from bmsd.logs.canlog.clock import LoopingClock
from bmsd.logs.canlog.lines import (
    LineFormat,
    UnreadableError,
    data_frame,
    error_frame,
    hex_bytes,
    number,
    remote_frame,
)
from bmsd.logs.stamps import has_date, parse_stamp

_TITLES = {
    "time": r"(abs|rel)?(time(stamps?)?|ts)(epoch|utc|[mun]?s(ec)?)?",
    "id": r"(can|arbitration|frame|msg|message)?id(entifier)?(hex)?",
    "data": r"(data|payload)(bytes|hex)?",
    "byte": r"(d|b|data|byte)[01]",
    "length": r"(data)?len(gth)?",
    "code": r"dlc",
    "bus": r"bus(channel)?|ch(annel)?",
    "extended": r"(is)?extended(id)?|ide|ext",
    "remote": r"(is)?remote(frame)?|rtr",
    "error": r"(is)?error(frame)?",
}
_TRUE = ("true", "1", "t", "yes")
_SCIENTIFIC = re.compile(r"\d([.,]\d+)?E\+\d+", re.IGNORECASE)
# Of GVRET's 32 bits of microseconds, of serial adapters' milliseconds, and of a second or a minute.
_PERIODS = (60_000, 1 << 16, 1_000_000, 60_000_000, 1 << 32)


def column_header(head: Sequence[str]) -> tuple[str, list[str], dict[str, int]] | None:
    """The delimiter, the titles' letters and digits, and the place of each known column."""
    for text in head[:50]:
        for delimiter in (d for d in ",;\t" if d in text):
            titles = [re.sub(r"[\W_]", "", title.lower()) for title in text.split(delimiter)]
            places = {
                name: n
                for name, pattern in _TITLES.items()
                for n, title in reversed(list(enumerate(titles)))
                if re.fullmatch(pattern, title)
            }
            is_table = any(re.search("current|volt", title) for title in titles)
            if {"time", "id"} <= set(places) and {"data", "byte"} & set(places) and not is_table:
                return delimiter, titles, places
    return None


class Columns(LineFormat):
    """SavvyCAN's CSV, also called GVRET, and other loggers' of the same kind. Numbers are hexadecimal."""

    def __init__(self, head: Sequence[str]) -> None:
        self._delimiter, titles, self._place = column_header(head) or (",", [], {})
        is_savvycan = {"timestamp", "extended", "d1"} <= set(titles)
        self._is_python_can = {"arbitrationid", "remote", "error", "data"} <= set(titles)
        self.name = "SavvyCAN CSV" if is_savvycan else "python-can CSV" if self._is_python_can else "CSV"
        numbered = ((re.fullmatch(r"(?:d|b|data|byte)(\d\d?)", title), n) for n, title in enumerate(titles))
        self._bytes = [n for _, n in sorted((int(found[1]), n) for found, n in numbered if found)]
        if self._bytes:  # CAN FD frames run on past the header's last column
            self._bytes += range(self._bytes[-1] + 1, self._bytes[-1] + 57)
        unit = conversion("time", re.sub(r"^.*?(time(stamps?)?|ts)", "", titles[self._place["time"]]))
        self._unit_s = unit[0] if unit else 1.0
        # Whole numbers without a unit are a logger's ticks. Only microseconds need 15 digits.
        cells = (self._cells(text) for text in head)
        times = [row[self._place["time"]] for row in cells if len(row) > max(self._place["time"], 2)]
        counts = [time.lstrip("-") for time in times if re.fullmatch(r"-?[\d.,:]+", time)]
        if not unit and 2 * sum(map(str.isdecimal, counts)) > len(counts):
            self.tick_s = self._unit_s = 1e-6 if is_savvycan or len(counts[-1]) > 14 else 1e-3
        self._ticks, self._day = LoopingClock(*_PERIODS), LoopingClock(86_400)

    def _cells(self, text: str) -> list[str]:
        return [cell.strip(' "\xa0') for cell in text.split(self._delimiter)]

    def parse(self, text: str, line: int) -> Frame | None:
        cells, place = self._cells(text), self._place
        identifier, time = cells[place["id"]], cells[place["time"]]
        if re.fullmatch(_TITLES["id"], re.sub(r"[\W_]", "", identifier.lower())):
            return None
        if "+" in text and (mangled := next(filter(_SCIENTIFIC.fullmatch, (identifier, time)), None)):
            cause = f"a spreadsheet has mangled this log: {quoted(mangled)} was an identifier or time"
            raise UnreadableError(f"{cause}; use the file as the logger wrote it")
        can_id, bus = int(identifier, 16), cells[place["bus"]] if "bus" in place else "0"
        is_extended = "extended" in place and cells[place["extended"]].lower() in _TRUE
        if "error" in place and cells[place["error"]].lower() in _TRUE:
            return error_frame(self._time_s(time), bus, line)
        if "remote" in place and cells[place["remote"]].lower() in _TRUE:
            return remote_frame(self._time_s(time), can_id, is_extended, bus, line)
        data = self._data(cells)
        return data_frame(self._time_s(time), can_id, is_extended, data, bus, line)

    def _data(self, cells: list[str]) -> bytes:
        place = self._place
        at = place.get("length", place.get("code"))
        length = None if at is None else int(cells[at])
        if self._bytes:
            words = [cells[n].removeprefix("0x") for n in self._bytes[: length or 8] if n < len(cells)]
            words = [word and word.zfill(2) for word in words]
            return hex_bytes(words, sum(map(bool, words)) if length is None else length)
        text = cells[place["data"]]
        if self._is_python_can:
            data = base64.b64decode(text, validate=True)
        else:
            data = bytes.fromhex(re.sub(r"0[xX]|[-:]", "", text))
        if len(data) < (length or 0):
            raise ValueError("too few bytes")
        return data[:length] if "length" in place else data

    def _time_s(self, cell: str) -> float:
        if ":" in cell:
            return parse_stamp(cell) if has_date(cell) else self._day(parse_stamp(cell))
        return (
            self._ticks(number(cell)) / round(1 / self._unit_s)
            if self.tick_s
            else number(cell) * self._unit_s
        )
