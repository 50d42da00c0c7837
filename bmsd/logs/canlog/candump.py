"""candump's log files and its screen output."""

import re
from collections.abc import Sequence
from itertools import pairwise

from bmsd.canbus.frame import Frame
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
from bmsd.logs.stamps import parse_stamp

_ERROR_FLAG = 0x20000000
_LOGGED = re.compile(
    rf"\s*\(({SECONDS})\)\s+(\S+)\s+({HEX}{{1,8}})#(?:([Rr])\d?|(#{HEX})?({HEX}*))(?:_{HEX})?(?:\s+[RTrt])?\s*"
)
_SHOWN = rf"(\S+)\s+(?:[RT]X\s+\S\s+\S\s+)?({HEX}{{1,8}})\s+\[(\d\d?)\](.*)"
_SHOWN_WITH_TIME = re.compile(rf"\s*\(({SECONDS}|[-\d]{{10}} [\d:.]+)\)\s+{_SHOWN}")
SHOWN_WITHOUT_TIME = re.compile(rf"\s*{_SHOWN}")


class Candump(LineFormat):
    name = "candump log"

    def parse(self, text: str, line: int) -> Frame | None:
        if not (found := _LOGGED.fullmatch(text)):
            if text.lstrip().startswith("#"):
                return None
            raise ValueError("not a frame")
        time, bus, identifier, remote, fd, data = found.groups()
        can_id, is_extended = int(identifier, 16), len(identifier) > 3
        if can_id & _ERROR_FLAG:
            return error_frame(number(time), bus, line)
        if remote:
            return remote_frame(number(time), can_id, is_extended, bus, line)
        return data_frame(number(time), can_id, is_extended, bytes.fromhex(data), bus, line, bool(fd))


class CandumpScreen(LineFormat):
    name = "candump screen output"

    def __init__(self, head: Sequence[str]) -> None:
        stamps = [found[1] for text in head if (found := _SHOWN_WITH_TIME.match(text))]
        times = [number(stamp) for stamp in stamps if ":" not in stamp]
        # `candump -td` shows the time since the last frame, in the same form as `-tz` shows the time.
        falls = sum(later < earlier for earlier, later in pairwise(times))
        level = len(times) > 10 and times[0] == 0 < times[1] == times[-1]
        self._deltas = level or (falls > max(1, 0.1 * len(times)) and max(times) < 1000)
        self._time_s = 0.0

    def parse(self, text: str, line: int) -> Frame | None:
        if not (found := _SHOWN_WITH_TIME.match(text)):
            if text.startswith("\t"):
                return None  # what `candump -e` says of an error frame
            raise ValueError("not a frame")
        time, bus, identifier, length, rest = found.groups()
        time_s = parse_stamp(time) if ":" in time else number(time)
        self._time_s = time_s = self._time_s + time_s if self._deltas else time_s
        can_id, is_extended = int(identifier, 16), len(identifier) > 3
        if can_id & _ERROR_FLAG or "ERRORFRAME" in rest:
            return error_frame(time_s, bus, line)
        if "remote request" in rest:
            return remote_frame(time_s, can_id, is_extended, bus, line)
        data = hex_bytes(rest.split(), int(length))
        return data_frame(time_s, can_id, is_extended, data, bus, line, is_fd=len(length) == 2)
