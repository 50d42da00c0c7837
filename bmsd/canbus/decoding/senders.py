"""Which node's frames of a J1939 parameter group are followed. Mixing two packs would be worse than one."""

import math

from bmsd.canbus.decoding.mapping import MappedMessage
from bmsd.canbus.decoding.route import Reader


class Senders:
    def __init__(self, mapped: MappedMessage, reader: Reader, patience_s: float) -> None:
        self.mapped, self.reader, self._patience_s = mapped, reader, patience_s
        self.address, self._heard_s = -1, -math.inf
        self.rival: tuple[int, float] | None = None  # a second sender of readings, and when it was heard
        self._listed = mapped.message.can_id & 0xFF

    def admit(self, time_s: float, address: int, data: bytes | bytearray) -> bool:
        """The database's own address is preferred, and otherwise the first that is heard."""
        if address != self.address:
            if self.reader.is_request(data):
                return False
            if time_s - self._heard_s <= self._patience_s and address != self._listed:
                if self.address != self._listed:
                    self.rival = address, time_s
                return False
        self.address, self._heard_s = address, time_s
        return True
