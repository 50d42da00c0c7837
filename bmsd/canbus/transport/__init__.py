"""Messages that are not one frame each. Times are the caller's, so a log reads as the live bus does."""

from enum import StrEnum


class Transport(StrEnum):
    FRAME = "frame"
    ISOTP = "isotp"
    J1939 = "j1939"
    FAST_PACKET = "fast-packet"
    CONTAINER = "container"


class BrokenTransferError(Exception):
    """A part does not follow the one before it, so its message is lost."""
