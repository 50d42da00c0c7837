"""What the text formats share."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from bmsd.canbus.frame import EXTENDED_MASK, STANDARD_MASK, Frame, Kind

SECONDS = r"-?\d{1,11}(?:[.,]\d{1,12})?"
HEX = "[0-9A-Fa-f]"
# Frame(...) and Kind.DATA each cost a call into Python, for every line.
_new, _DATA = tuple.__new__, Kind.DATA


class UnreadableError(Exception):
    """The line shows that the whole log cannot be trusted."""


class LineFormat(ABC):
    """A format with a frame a line. It is built from the file's first lines."""

    name: str
    tick_s: float | None = None  # the unit that is assumed for a clock that states none

    def __init__(self, head: Sequence[str]) -> None:  # noqa: B027
        pass

    @abstractmethod
    def parse(self, text: str, line: int) -> Frame | None:
        """The frame on a line. None for a header, comment or event, and ValueError for stray text."""


def data_frame(
    time_s: float, can_id: int, is_extended: bool, data: bytes, bus: str, line: int, is_fd: bool = False
) -> Frame:
    if not 0 <= can_id <= EXTENDED_MASK or len(data) > 64:
        raise ValueError("not a CAN frame")
    is_extended = is_extended or can_id > STANDARD_MASK
    return _new(Frame, (time_s, can_id, is_extended, data, _DATA, is_fd or len(data) > 8, bus, line))


def error_frame(time_s: float, bus: str, line: int) -> Frame:
    return Frame(time_s, 0, False, b"", Kind.ERROR, False, bus, line)


def remote_frame(time_s: float, can_id: int, is_extended: bool, bus: str, line: int) -> Frame:
    return data_frame(time_s, can_id, is_extended, b"", bus, line)._replace(kind=Kind.REMOTE)


def hex_bytes(words: Sequence[str], length: int) -> bytes:
    """The first `length` words as bytes. A line that was cut has too few, or half a byte."""
    data = bytes.fromhex(" ".join(words[:length]))
    if len(data) != length:
        raise ValueError("too few bytes")
    return data


def based_bytes(words: Sequence[str], length: int, base: int) -> bytes:
    return hex_bytes(words if base == 16 else [f"{int(word):02x}" for word in words[:length]], length)


def number(text: str) -> float:
    value = float(text.replace(",", "."))
    if not abs(value) < 1e17:
        raise ValueError("not a time")
    return value
