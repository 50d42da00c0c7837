"""Captures of SocketCAN by tcpdump and Wireshark: pcap and pcapng."""

import struct
from collections.abc import Callable, Iterator

from bmsd.canbus.frame import EXTENDED_MASK, Frame, Kind
from bmsd.errors import InputError
from bmsd.logs.source import Source

# Each magic number gives the byte order, and the ticks in a second.
_PCAP = {
    b"\xd4\xc3\xb2\xa1": ("<", 1e6),
    b"\xa1\xb2\xc3\xd4": (">", 1e6),
    b"\x4d\x3c\xb2\xa1": ("<", 1e9),
    b"\xa1\xb2\x3c\x4d": (">", 1e9),
}
_SECTION = b"\x0a\x0d\x0d\x0a"
PCAP_MAGICS = (*_PCAP, _SECTION)
_SOCKETCAN, _COOKED, _COOKED_2 = 227, 113, 276  # link types
_CAN_PROTOCOLS = (b"\x00\x0c", b"\x00\x0d")
_INTERFACE, _PACKET, _NAME, _RESOLUTION = 1, 6, 2, 9
_LONGEST_RECORD = 1 << 24

Packet = tuple[float, int, str, str, bytes]  # time, link type, bus, the file's byte order and the bytes
Read = Callable[[int], bytes]


def pcap_frames(source: Source) -> Iterator[Frame]:
    read, start = _reader(source), source.head[:4]
    try:
        for packet in _pcapng(read) if start == _SECTION else _pcap(read, *_PCAP[start]):
            if frame := _frame(*packet):
                yield frame
    except EOFError:
        pass
    except (struct.error, IndexError, ValueError) as error:
        raise InputError(f"{source.path}: damaged pcap: {error}") from error


def _reader(source: Source) -> Read:
    data, place = source.head, 0

    def read(size: int) -> bytes:
        nonlocal data, place
        if not 0 <= size <= _LONGEST_RECORD:
            raise ValueError(f"a record of {size} bytes")
        while len(data) - place < size:
            if not (more := source.read()):
                source.truncated |= place < len(data)
                raise EOFError
            data, place = data[place:] + more, 0
        place += size
        return data[place - size : place]

    return read


def _pcap(read: Read, order: str, ticks: float) -> Iterator[Packet]:
    link = struct.unpack(f"{order}20xI", read(24))[0] & 0xFFFF
    while True:
        seconds, fraction, size, _ = struct.unpack(f"{order}4I", read(16))
        yield seconds + fraction / ticks, link, "0", order, read(size)


def _pcapng(read: Read) -> Iterator[Packet]:
    order = "<"
    interfaces: list[tuple[int, str, float]] = []
    while True:
        head = read(12)
        if head.startswith(_SECTION):
            order, interfaces = "<" if head[8] == 0x4D else ">", []
        kind, size = struct.unpack_from(f"{order}II", head)
        body = head[8:] + read(size - 12)
        if kind == _INTERFACE:
            options = dict(_options(body[8:-4], order))
            power = options.get(_RESOLUTION, b"\6")[0]
            ticks = 2.0 ** (power & 0x7F) if power & 0x80 else 10.0**power
            name = options.get(_NAME, b"").rstrip(b"\0").decode(errors="replace") or str(len(interfaces))
            interfaces.append((struct.unpack_from(f"{order}H", body)[0], name, ticks))
        elif kind == _PACKET:
            number, high, low, size = struct.unpack_from(f"{order}4I", body)
            link, name, ticks = interfaces[number]
            yield (high << 32 | low) / ticks, link, name, order, body[20 : 20 + size]


def _options(data: bytes, order: str) -> Iterator[tuple[int, bytes]]:
    while len(data) >= 4:
        code, size = struct.unpack_from(f"{order}HH", data)
        yield code, data[4 : 4 + size]
        data = data[4 + (size + 3 & ~3) :]


def _frame(time_s: float, link: int, bus: str, order: str, data: bytes) -> Frame | None:
    """A cooked capture, as of `any`, has the identifier in the capturing machine's byte order."""
    if link == _COOKED and data[14:16] in _CAN_PROTOCOLS:
        data = data[16:]
    elif link == _COOKED_2 and data[:2] in _CAN_PROTOCOLS:
        bus, data = str(int.from_bytes(data[4:8])), data[20:]
    elif link == _SOCKETCAN:
        order = ">"
    else:
        return None
    word, length = struct.unpack_from(f"{order}IB", data)
    if length > 64:  # CAN XL
        return None
    kind = Kind.ERROR if word & 0x20000000 else Kind.REMOTE if word & 0x40000000 else Kind.DATA
    payload = data[8 : 8 + length] if kind == Kind.DATA else b""
    return Frame(time_s, word & EXTENDED_MASK, bool(word >> 31), payload, kind, len(data) > 16, bus)
