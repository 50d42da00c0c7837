"""Vector's ASC, PEAK's TRC, OVMS's CRTD, and the logs of CANHacker and BUSMASTER.

python-can reads the first two, but it stops at a cut line, and passes over symbolic names without a word.
"""

import re
from collections.abc import Sequence

from bmsd.canbus.frame import FD_LENGTHS, Frame
from bmsd.logs.canlog.clock import LoopingClock
from bmsd.logs.canlog.lines import (
    HEX,
    SECONDS,
    LineFormat,
    based_bytes,
    data_frame,
    error_frame,
    hex_bytes,
    number,
    remote_frame,
)

_ASC_HEADER = re.compile(r"(date|base|(no )?internal events|(begin|end) triggerblock)\b|//", re.IGNORECASE)
_ASC_EVENT = re.compile(r"start of|statistic|status|log trigger|j1939tp|sv:|txrq|:=", re.IGNORECASE)
_ASC_NUMBER = re.compile(r"\bID = (\d+)([xX]?)")  # always decimal
_BUSMASTER = re.compile(r"\s*(\d+):(\d+):(\d+):(\d{1,4})\s+[RT]x\s+(\d+)\s+(\w+)\s+([sx]r?)\s+(\d+)(.*)")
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
        # A log that was made with a database has a message's name first, and its number at the end.
        found = _ASC_NUMBER.search(text)
        identifier = (int(found[1]), bool(found[2])) if found else self._identifier(words[0])
        if words[2].lower() == "r":
            return remote_frame(time_s, *identifier, bus, line)
        data = based_bytes(words[4:], min(int(words[3], self._base), 8), self._base)
        return data_frame(time_s, *identifier, data, bus, line)

    def _fd(self, time_s: float, words: list[str], line: int) -> Frame:
        bus, _, identifier, *rest = words
        _, _, _, length, *rest = rest if rest[0].isdecimal() else rest[1:]  # after the message's name, if any
        data = based_bytes(rest, int(length), self._base)
        # Classic frames may be logged in this form too, and the third field after the data tells.
        flags = int(rest[len(data) + 2], 16) if len(rest) > len(data) + 2 else 0x1000
        if flags & 0x10:
            return remote_frame(time_s, *self._identifier(identifier), bus, line)
        return data_frame(time_s, *self._identifier(identifier), data, bus, line, bool(flags & 0x1000))

    def _identifier(self, word: str) -> tuple[int, bool]:
        return int(word.rstrip("xX"), self._base), word[-1] in "xX"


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


class CanHacker(LineFormat):
    name = "CANHacker trace"

    def __init__(self, head: Sequence[str]) -> None:
        # A table of bare numbers could pass for its lines.
        self._has_header = any(re.match(r"\s*Time\s+ID\s+DLC\s+Data", text) for text in head[:20])
        self._clock = LoopingClock(60)

    def parse(self, text: str, line: int) -> Frame | None:
        time, identifier, length, *words = text.split()
        if time == "Time":
            return None
        if not (self._has_header and re.fullmatch(SECONDS, time)):
            raise ValueError("not a frame")
        can_id, is_extended = int(identifier, 16), len(identifier) > 3
        if words[:1] in (["RTR"], ["Remote"]):
            return remote_frame(self._clock(number(time)), can_id, is_extended, "0", line)
        data = hex_bytes(words, int(length))
        return data_frame(self._clock(number(time)), can_id, is_extended, data, "0", line)


class Busmaster(LineFormat):
    name = "BUSMASTER log"

    def __init__(self, head: Sequence[str]) -> None:
        settings = {text.strip("* ").upper() for text in head if text.startswith("***")}
        self._base, self._deltas = 10 if "DEC" in settings else 16, "RELATIVE MODE" in settings
        self._clock, self._time_s = LoopingClock(86_400), 0.0

    def parse(self, text: str, line: int) -> Frame | None:
        if text.startswith("***"):
            return None
        if not (found := _BUSMASTER.match(text)):
            raise ValueError("not a frame")
        hours, minutes, seconds, tenths_of_ms, bus, identifier, kind, length, rest = found.groups()
        time_s = 3600 * int(hours) + 60 * int(minutes) + int(seconds) + int(tenths_of_ms) / 1e4
        self._time_s = time_s = self._time_s + time_s if self._deltas else self._clock(time_s)
        can_id, is_extended = int(identifier, 16 if "x" in identifier.lower() else self._base), "x" in kind
        if "r" in kind:
            return remote_frame(time_s, can_id, is_extended, bus, line)
        return data_frame(
            time_s, can_id, is_extended, based_bytes(rest.split(), int(length), self._base), bus, line
        )
