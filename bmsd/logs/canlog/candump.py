"""candump's log files and its screen output."""

import re
from collections.abc import Sequence
from itertools import pairwise

from bmsd.canbus.frame import Frame, IdFilter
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
_SOUND_ID = "[0-7][0-9A-F]{2}|[01][0-9A-F]{7}"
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


def sifter(filters: Sequence[IdFilter]) -> re.Pattern[str]:
    """Matches a run of sound lines that no filter can match, and then one more line.

    Most of a car's traffic is not the battery's, and this passes over it without a call into Python.
    The groups are the run; the time, bus, identifier and data of a plain data frame; or any other line.
    """
    wanted = []
    for chosen in filters:
        width = 8 if chosen.is_extended else 3
        digits = zip(f"{chosen.can_id:0{width}X}", f"{chosen.mask:0{width}X}", strict=True)
        wanted.append("".join(d if m == "F" or chosen.is_exact else "." for d, m in digits))
    identifier = rf"(?!(?:{'|'.join(wanted)})#)(?:{_SOUND_ID})"
    # Atomic groups, as a possessive repeat of a group is broken before Python 3.11.5.
    data = "(?>(?:#[0-9A-F])?)(?>(?:[0-9A-F][0-9A-F]){0,64})"
    time, end = r"[0-9]{1,11}+\.[0-9]{1,12}+", r"(?>(?: [RT])?)\n"
    # Most frames have 8 bytes, and a repeated character is matched far faster than a repeated group.
    unwanted = rf"\({time}\) [!-~]++ {identifier}#(?:[0-9A-F]{{16}}\n|{data}{end})"
    plain = rf"\(({time})\) ([!-~]++) ({_SOUND_ID})#([0-9A-F]{{16}}|(?>(?:[0-9A-F][0-9A-F]){{0,7}})){end}"
    return re.compile(rf"((?>(?:{unwanted})*))(?:{plain}|(.*)\n?)")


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
