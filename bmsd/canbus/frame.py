"""A CAN frame, and sets of identifiers."""

from enum import IntEnum
from typing import NamedTuple

STANDARD_MASK = 0x7FF
EXTENDED_MASK = 0x1FFFFFFF
FD_LENGTHS = (0, 1, 2, 3, 4, 5, 6, 7, 8, 12, 16, 20, 24, 32, 48, 64)  # by length code


class Kind(IntEnum):
    DATA = 0
    REMOTE = 1
    ERROR = 2


class Frame(NamedTuple):
    time_s: float
    can_id: int
    is_extended: bool
    data: bytes
    kind: Kind = Kind.DATA
    is_fd: bool = False
    bus: str = ""
    line: int = 0  # in a text log


class IdFilter(NamedTuple):
    """The identifiers whose bits under `mask` equal `can_id`."""

    can_id: int
    mask: int
    is_extended: bool

    @property
    def is_exact(self) -> bool:
        return self.mask == (EXTENDED_MASK if self.is_extended else STANDARD_MASK)

    def matches(self, can_id: int, is_extended: bool) -> bool:
        return self.is_extended == is_extended and can_id & self.mask == self.can_id


def exact_filter(can_id: int, is_extended: bool) -> IdFilter:
    return IdFilter(can_id, EXTENDED_MASK if is_extended else STANDARD_MASK, is_extended)


def pgn_filter(can_id: int, source_address: int | None = None) -> IdFilter:
    """A J1939 parameter group at any priority, from one source address or from all."""
    # Below PDU format 240 the second byte is a destination, and no part of the PGN.
    mask = 0x03FFFF00 if can_id >> 16 & 0xFF >= 240 else 0x03FF0000
    if source_address is None:
        return IdFilter(can_id & mask, mask, True)
    return IdFilter(can_id & mask | source_address, mask | 0xFF, True)


def format_id(can_id: int, is_extended: bool) -> str:
    return f"0x{can_id:08X}" if is_extended else f"0x{can_id:03X}"
