"""Routes for the messages that are not one frame each."""

from collections.abc import Mapping

from bmsd.canbus.decoding.route import Reader, Route
from bmsd.canbus.transport import BrokenTransferError
from bmsd.canbus.transport.container import contents
from bmsd.canbus.transport.iso import NEGATIVE_REPLY, IsoTp
from bmsd.canbus.transport.j1939 import FastPackets


class IsoTpRoute(Reader):
    def __init__(self, route: Route, counts_length: bool) -> None:
        self._route, self._counts_length, self._isotp = route, counts_length, IsoTp()

    def read(self, time_s: float, data: bytes | bytearray) -> str:
        try:
            message = self._isotp.push(time_s, data)
        except BrokenTransferError:
            return "broken_transfer"
        if message is None:
            return "part"
        if len(message) == 3 and message[0] == NEGATIVE_REPLY:
            return "not_available"
        return self._route.read(time_s, bytes([len(message) & 0xFF]) * self._counts_length + message)


class FastPacketRoute(Reader):
    def __init__(self, route: Route) -> None:
        self._route, self._packets = route, FastPackets()

    def read(self, time_s: float, data: bytes | bytearray) -> str:
        if len(data) > 8:  # whole already, from a J1939 transfer or a CAN FD frame
            return self._route.read(time_s, data)
        try:
            message = self._packets.push(time_s, data)
        except BrokenTransferError:
            return "broken_transfer"
        return "part" if message is None else self._route.read(time_s, message)


class ContainerRoute(Reader):
    def __init__(self, routes: Mapping[int | None, Route]) -> None:
        self._routes = routes

    def read(self, time_s: float, data: bytes | bytearray) -> str:
        outcomes = [
            self._routes[key].read(time_s, part) for key, part in contents(data) if key in self._routes
        ]
        return next((o for o in outcomes if o != "accepted"), "accepted" if outcomes else "unmapped")
