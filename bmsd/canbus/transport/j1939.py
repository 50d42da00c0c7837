"""J1939's transport protocol, broadcast or overheard, and NMEA 2000's fast packets."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

from bmsd.canbus.frame import Frame, pgn_filter
from bmsd.canbus.transport import BrokenTransferError

_CONTROL, _DATA = 0x1CEC0000, 0x1CEB0000
_REQUEST_TO_SEND, _CLEAR_TO_SEND, _BROADCAST, _ABORT = 16, 17, 32, 255
_PART_WITHIN_S = 1.25
_MOST_TRANSFERS = 64
TRANSFER_FILTERS = (pgn_filter(_CONTROL), pgn_filter(_DATA))
LONGEST_TRANSFER, LONGEST_FAST_PACKET = 1785, 223


def pgn_of(can_id: int) -> int:
    return pgn_filter(can_id).can_id >> 8


def is_nmea(can_id: int) -> bool:
    return 0x1ED00 <= pgn_of(can_id) <= 0x1FFFF


@dataclass(slots=True)
class _Transfer:
    size: int
    heard_s: float
    data: bytes = b""
    parts: int = 0
    pgn: int = 0

    def add(self, time_s: float, part: bytes | bytearray) -> bool:
        """Whether the message is now whole."""
        self.data, self.parts, self.heard_s = self.data + part, self.parts + 1, time_s
        return len(self.data) >= self.size

    def expects(self, time_s: float, number: int, part: bytes | bytearray) -> bool:
        is_full = len(part) >= min(7, self.size - len(self.data))
        return number == self.parts + 1 and is_full and time_s - self.heard_s <= _PART_WITHIN_S


class Transfers:
    """Every transfer of some parameter groups, between any two nodes. It never answers."""

    def __init__(self, pgns: Collection[int]) -> None:
        self._pgns = pgns
        self._open: dict[tuple[int, int], _Transfer] = {}

    @staticmethod
    def takes(can_id: int) -> bool:
        return any(chosen.matches(can_id, True) for chosen in TRANSFER_FILTERS)

    def is_open(self, can_id: int) -> bool:
        return (can_id & 0xFF, can_id >> 8 & 0xFF) in self._open

    def concerns(self, frame: Frame) -> bool:
        """Take a frame, and say whether it is a part of a wanted message."""
        try:
            return bool(self.push(frame.time_s, frame.can_id, frame.data)) or self.is_open(frame.can_id)
        except BrokenTransferError:
            return False

    def push(self, time_s: float, can_id: int, data: bytes | bytearray) -> tuple[int, bytes] | None:
        """The message that this frame completes, with the identifier that it would have at priority 0."""
        nodes = source, destination = can_id & 0xFF, can_id >> 8 & 0xFF
        if pgn_of(can_id) == pgn_of(_CONTROL):
            self._control(time_s, nodes, data)
            return None
        if (transfer := self._open.pop(nodes, None)) is None:
            return None
        if not (data and transfer.expects(time_s, data[0], data[1:8])):
            raise BrokenTransferError
        if not transfer.add(time_s, data[1:8]):
            self._open[nodes] = transfer
            return None
        addressed = destination if transfer.pgn >> 8 & 0xFF < 240 else 0
        return (transfer.pgn | addressed) << 8 | source, transfer.data[: transfer.size]

    def _control(self, time_s: float, nodes: tuple[int, int], data: bytes | bytearray) -> None:
        if len(data) < 8:
            return
        size, pgn = int.from_bytes(data[1:3], "little"), pgn_of(int.from_bytes(data[5:8], "little") << 8)
        if data[0] in (_REQUEST_TO_SEND, _BROADCAST):
            self._open.pop(nodes, None)
            if pgn in self._pgns and 0 < size <= LONGEST_TRANSFER:
                if len(self._open) >= _MOST_TRANSFERS:
                    del self._open[next(iter(self._open))]  # the one that was heard longest ago
                self._open[nodes] = _Transfer(size, time_s, pgn=pgn)
        elif data[0] == _CLEAR_TO_SEND and (held := self._open.get(nodes[::-1])):
            held.heard_s = time_s
        elif data[0] == _ABORT:
            for pair in (nodes, nodes[::-1]):
                if pair in self._open and self._open[pair].pgn == pgn:
                    del self._open[pair]


class FastPackets:
    """One sender's messages of one parameter group."""

    def __init__(self) -> None:
        self._open: dict[int, _Transfer] = {}  # by the counter of messages, which has three bits

    def push(self, time_s: float, data: bytes | bytearray) -> bytes | None:
        if len(data) < 2:
            raise BrokenTransferError
        counter, number = data[0] >> 5, data[0] & 0x1F
        transfer, part = self._open.pop(counter, None), data[1:]
        if number == 0 and len(data) >= min(8, 2 + data[1]):
            transfer, part = _Transfer(data[1], time_s, parts=-1), data[2:]
            # What is left of a message from half a round ago must not be joined to a later one's tail.
            self._open.pop(counter ^ 4, None)
        elif not (transfer and transfer.expects(time_s, number, part)):
            raise BrokenTransferError
        if transfer.add(time_s, part):
            return transfer.data[: transfer.size]
        self._open[counter] = transfer
        return None


def broadcast_parts(can_id: int, message: bytes) -> Iterator[tuple[int, bytes]]:
    to_all, starts = 0xFF00 | can_id & 0xFF, range(0, len(message), 7)
    size, pgn = len(message).to_bytes(2, "little"), pgn_of(can_id).to_bytes(3, "little")
    yield _CONTROL | to_all, bytes([_BROADCAST, *size, len(starts), 0xFF, *pgn])
    for number, start in enumerate(starts, 1):
        yield _DATA | to_all, (bytes([number]) + message[start : start + 7]).ljust(8, b"\xff")


def fast_packet_parts(message: bytes, count: int) -> Iterator[bytes]:
    whole = bytes([len(message)]) + message
    for number, start in enumerate(range(0, len(whole), 7)):
        yield (bytes([count % 8 << 5 | number]) + whole[start : start + 7]).ljust(8, b"\xff")
