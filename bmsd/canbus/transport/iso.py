"""ISO-TP (ISO 15765-2), by can-isotp."""

import logging
import math
from collections.abc import Callable, Iterator

from bmsd.canbus.libraries import import_python_can
from bmsd.canbus.transport import BrokenTransferError

PART_WITHIN_S = 1.0
NEGATIVE_REPLY = 0x7F
_NEVER_MS = 10**12  # the library's timers run on the wall clock, and ours on the frames' times

_logger = logging.getLogger("bmsd-isotp")
_logger.disabled = True  # broken transfers are counted instead


class IsoTp:
    """One sender's messages. With `send` this is its peer, and otherwise it only overhears."""

    def __init__(self, send: Callable[[bytes], None] | None = None, padding: int = 0) -> None:
        import_python_can()
        import isotp

        self._frame = isotp.CanMessage
        self._inbox: list[isotp.CanMessage] = []
        self._errors: list[Exception] = []
        self._heard_s = -math.inf
        self._layer = isotp.TransportLayerLogic(
            rxfn=lambda _: self._inbox.pop() if self._inbox else None,
            txfn=lambda frame: send(bytes(frame.data)) if send else None,
            address=isotp.Address(txid=1, rxid=0),  # the caller has already matched the identifier
            error_handler=self._errors.append,
            params={
                "listen_mode": send is None,
                "blocksize": 0,
                "tx_padding": padding,
                "rx_consecutive_frame_timeout": _NEVER_MS,
                "logger_name": _logger.name,
            },
        )

    def push(self, time_s: float, data: bytes | bytearray) -> bytes | None:
        """The message that this frame completes, if any."""
        if time_s - self._heard_s > PART_WITHIN_S:
            self.reset()
        self._heard_s = time_s
        self._errors.clear()
        self._inbox.append(self._frame(0, len(data), bytes(data)))
        self._layer.process()
        if (message := self._layer.recv()) is not None:
            return bytes(message)
        if self._errors:
            raise BrokenTransferError
        return None

    def ask(self, request: bytes) -> None:
        self.reset()
        self._layer.send(request)
        self._layer.process()

    def reset(self) -> None:
        self._layer.reset()


def isotp_parts(message: bytes) -> Iterator[bytes]:
    """As a pack would send it, but without waiting for a peer's flow control."""
    if len(message) < 8:
        yield (bytes([len(message)]) + message).ljust(8, b"\0")
        return
    yield (0x1000 | len(message)).to_bytes(2) + message[:6]
    for number, start in enumerate(range(6, len(message), 7), 1):
        yield (bytes([0x20 | number & 0xF]) + message[start : start + 7]).ljust(8, b"\0")
