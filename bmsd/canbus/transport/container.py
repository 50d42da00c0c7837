"""AUTOSAR containers with short headers: three bytes of identifier and one of length before each message."""

from collections.abc import Iterator

from bmsd.canbus.frame import FD_LENGTHS


def contents(data: bytes | bytearray) -> Iterator[tuple[int, bytes | bytearray]]:
    while len(data) >= 4 and (header_id := int.from_bytes(data[:3])):
        yield header_id, data[4 : 4 + data[3]]
        data = data[4 + data[3] :]


def container_of(header_id: int, message: bytes) -> bytes:
    data = header_id.to_bytes(3) + bytes([len(message)]) + message
    return data.ljust(next((n for n in FD_LENGTHS if n >= len(data)), 0), b"\0")
