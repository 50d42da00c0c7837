"""Vector's ASC, PEAK's TRC and OVMS's CRTD.

python-can reads the first two, but it stops at a cut line, and cannot say what it skipped.
"""

import re
from collections.abc import Sequence

from bmsd.canbus.frame import FD_LENGTHS, Frame
from bmsd.logs.canlog.lines import (
    HEX,
    SECONDS,
    LineFormat,
    data_frame,
    error_frame,
    hex_bytes,
    number,
    remote_frame,
)

_ASC_HEADER = re.compile(r"(date|base|(no )?internal events|(begin|end) triggerblock)\b|//", re.IGNORECASE)
_ASC_EVENT = re.compile(r"start of|statistic|status|log trigger|j1939tp|sv:|txrq|:=", re.IGNORECASE)
_CRTD = re.compile(rf"\s*({SECONDS})\s+(\d{{0,3}})(?:[RT](11|29)\s+({HEX}{{1,8}})\b|(C[A-Z]{{2}})\b)(.*)")


class Asc(LineFormat):
    name = "Vector ASC"

    def __init__(self, head: Sequence[str]) -> None:
        settings = next((text.lower() for text in head if text.lstrip().lower().startswith("base ")), "")
        self._base = 10 if "base dec" in settings else 16
        times = [number(word) for text in head for word in text.split()[:1] if re.fullmatch(SECONDS, word)]
        # Some tools write `relative` above times that count from the start.
        self._deltas = "relative" in settings and (times != sorted(times) or len(set(times)) < len(times) / 4)
        self._time_s = 0.0

    def parse(self, text: str, line: int) -> Frame | None:
        if _ASC_HEADER.match(text.lstrip()):
            return None
        time, bus, *words = text.split()
        self._time_s = time_s = number(time) + (self._time_s if self._deltas else 0)
        if "errorframe" in text.lower():
            return error_frame(time_s, words[0] if bus == "CANFD" else bus, line)
        if bus == "CANFD":
            return self._fd(time_s, words, line)
        if len(words) < 3 or words[1].lower() not in ("rx", "tx"):
            if _ASC_EVENT.search(text):
                return None
            raise ValueError("not a frame")
        if words[2].lower() == "r":
            return remote_frame(time_s, *self._identifier(words[0]), bus, line)
        data = self._data(words[4:], min(int(words[3], self._base), 8))
        return data_frame(time_s, *self._identifier(words[0]), data, bus, line)

    def _fd(self, time_s: float, words: list[str], line: int) -> Frame:
        bus, _, identifier, *rest = words
        _, _, _, length, *rest = rest if rest[0].isdecimal() else rest[1:]  # after the message's name, if any
        data = self._data(rest, int(length))
        # Classic frames may be logged in this form too, and the third field after the data tells.
        flags = int(rest[len(data) + 2], 16) if len(rest) > len(data) + 2 else 0x1000
        if flags & 0x10:
            return remote_frame(time_s, *self._identifier(identifier), bus, line)
        return data_frame(time_s, *self._identifier(identifier), data, bus, line, bool(flags & 0x1000))

    def _identifier(self, word: str) -> tuple[int, bool]:
        return int(word.rstrip("xX"), self._base), word[-1] in "xX"

    def _data(self, words: list[str], length: int) -> bytes:
        return hex_bytes(
            words if self._base == 16 else [f"{int(word):02x}" for word in words[:length]], length
        )


class Trc(LineFormat):
    name = "PEAK TRC"
    # In PEAK's letters: number, offset, type, bus, identifier, direction, reserved, length, its code, data.
    _COLUMNS = (("1.1", "NOTILD"), ("1.2", "NOBTILD"), ("1.3", "NOBTIRLD"), ("2.0", "NOTIdlD"))

    def __init__(self, head: Sequence[str]) -> None:
        settings = {found[1]: found[2] for text in head if (found := re.match(r";\$(\w+)=(\S*)", text))}
        usual = dict(self._COLUMNS).get(settings.get("FILEVERSION", ""), "NOILD")
        self._columns = settings.get("COLUMNS", "").replace(",", "") or usual

    def parse(self, text: str, line: int) -> Frame | None:
        if text.lstrip().startswith(";"):
            return None
        words = text.split()
        cells = dict(zip(self._columns, words, strict=False))
        if not (self._columns.endswith("D") and cells.get("N", "0").rstrip(")").isdecimal()):
            raise ValueError("not a frame")
        time_s, kind, bus = number(cells["O"]) / 1000, cells.get("T", "Rx"), cells.get("B", "1")
        if kind in ("ER", "Error"):
            return error_frame(time_s, bus, line)
        if kind in ("ST", "EC", "EV", "Warng") or cells["I"] == "FFFFFFFF":
            return None
        can_id, is_extended = int(cells["I"], 16), len(cells["I"]) > 4
        if kind == "RR" or cells.get("D") == "RTR":
            return remote_frame(time_s, can_id, is_extended, bus, line)
        is_fd = kind in ("FD", "FB", "FE", "BI")
        if not is_fd and kind not in ("DT", "Rx", "Tx"):
            raise ValueError("not a frame")
        length = int(cells["l"]) if "l" in cells else FD_LENGTHS[min(int(cells["L"]), 15 if is_fd else 8)]
        data = hex_bytes(words[len(self._columns) - 1 :], length)
        return data_frame(time_s, can_id, is_extended, data, bus, line, is_fd)


class Crtd(LineFormat):
    name = "CRTD"

    def parse(self, text: str, line: int) -> Frame | None:
        if not (found := _CRTD.match(text)):
            raise ValueError("not a frame")
        time, bus, width, identifier, comment, rest = found.groups()
        if comment:
            return error_frame(number(time), bus or "1", line) if comment == "CER" else None
        data = bytes(int(word, 16) for word in rest.split())
        return data_frame(number(time), int(identifier, 16), width == "29", data, bus or "1", line)
