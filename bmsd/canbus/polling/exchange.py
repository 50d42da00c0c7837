"""One request and its reply."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

from bmsd.canbus.database.model import Message
from bmsd.canbus.frame import STANDARD_MASK, IdFilter, format_id
from bmsd.canbus.transport import BrokenTransferError
from bmsd.canbus.transport.iso import NEGATIVE_REPLY, PART_WITHIN_S, IsoTp
from bmsd.config.polling import RequestConfig

REPLY_WITHIN_S = 2.0
PENDING_S = 5.0  # after each "pending", as ISO 14229 allows
LONGEST_S = 30.0
ALL_NODES = (0x7DF, 0x18DB33F1)
_BUSY, _PENDING = 0x21, 0x78
_REASONS = {
    0x11: "service not supported",
    0x12: "sub-function not supported",
    0x22: "conditions not correct",
    0x31: "request out of range",
    0x33: "security access denied",
}

Send = Callable[[int, bytes], None]


@dataclass(eq=False)
class Request:
    config: RequestConfig
    reply: Message
    reply_filter: IdFilter
    due_s: float = 0.0
    failures: int = 0  # in a row
    misses: int = 0  # failures since the pack last answered anything
    was_answered: bool = False
    refusal: str | None = None

    @property
    def identifier(self) -> tuple[int, bool]:
        return self.config.id, self.config.id > STANDARD_MASK

    @property
    def name(self) -> str:
        data = self.config.read or self.config.frame or b""
        return f"{data.hex(' ').upper() or 'an empty frame'} on {format_id(*self.identifier)}"

    def is_echoed_in(self, message: bytes) -> bool:
        """A positive reply starts with the service plus 0x40, and the first identifier that was asked for."""
        read = self.config.read or b"\0"
        return message.startswith(bytes([read[0] + 0x40]) + read[1 : 3 if read[0] == 0x22 else 2])


class Result(Enum):
    ANSWERED = auto()
    REFUSED = auto()
    UNANSWERED = auto()


class Exchange:
    """Sends the request when it is made. Flow control goes out only for the reply to it."""

    def __init__(self, request: Request, now_s: float, send: Send) -> None:
        self.request, self._send = request, send
        self.result: Result | None = None
        self._deadline_s, self._last_s = now_s + REPLY_WITHIN_S, now_s + LONGEST_S
        self._to = request.config.id
        self._isotp: IsoTp | None = None
        if request.config.read:
            self._isotp = IsoTp(lambda data: send(self._to, data), request.config.padding)
            self._isotp.ask(request.config.read)
        else:
            send(self._to, request.config.frame or b"")
        if self._to in ALL_NODES:  # the rest is said to the node that answers
            reply = request.reply.can_id
            self._to = (
                reply & ~0xFFFF | (reply & 0xFF) << 8 | 0xF1 if request.reply.is_extended else reply - 8
            )

    def hear(self, time_s: float, data: bytes) -> None:
        """Take a frame with the reply's identifier."""
        if self._isotp is None:
            self.result = Result.ANSWERED
            return
        if data and data[0] >> 4 == 1 and not self.request.is_echoed_in(data[2:]):
            return
        try:
            message = self._isotp.push(time_s, data)
        except BrokenTransferError:
            return
        if message is None:
            self._deadline_s = max(self._deadline_s, time_s + PART_WITHIN_S)
        elif self.request.is_echoed_in(message):
            self.result = Result.ANSWERED
        elif len(message) == 3 and message[:2] == bytes(
            [NEGATIVE_REPLY, (self.request.config.read or b"\0")[0]]
        ):
            self._negative(time_s, message[2])

    def _negative(self, time_s: float, code: int) -> None:
        if code == _PENDING:
            self._deadline_s = time_s + PENDING_S
        elif code == _BUSY:
            self.result = Result.UNANSWERED
        else:
            self.result = Result.REFUSED
            self.request.refusal = f"code 0x{code:02X}" + (f", {_REASONS[code]}" if code in _REASONS else "")

    def outcome(self, now_s: float) -> Result | None:
        is_late = now_s > min(self._deadline_s, self._last_s)
        return self.result or (Result.UNANSWERED if is_late else None)
