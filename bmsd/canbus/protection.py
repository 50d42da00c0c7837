"""Counters and CRCs, checked on input frames and written on output frames."""

from collections.abc import Callable

from bmsd.canbus.database.model import Database, Message
from bmsd.canbus.database.signal import Bits
from bmsd.config.signals import E2eConfig, ProtectionConfig
from bmsd.config.text import quoted
from bmsd.errors import InputError

Checksum = Callable[[bytes | bytearray], int]


def _mirror(value: int, width: int) -> int:
    return int(f"{value:0{width}b}"[::-1], 2)


class Crc:
    """A CRC of 8 bits or more, with its parameters as the usual catalogues give them."""

    def __init__(
        self, width: int, polynomial: int, initial: int = 0, final_xor: int = 0, reflected: bool = False
    ) -> None:
        self._mask = mask = (1 << width) - 1
        self._shift, self._final_xor, self._reflected = width - 8, final_xor, reflected
        self._initial = _mirror(initial, width) if reflected else initial
        self._table = []
        for byte in range(256):
            value = (_mirror(byte, 8) if reflected else byte) << self._shift
            for _ in range(8):
                value = (value << 1 ^ (polynomial if value >> width - 1 else 0)) & mask
            self._table.append(_mirror(value, width) if reflected else value)

    def __call__(self, data: bytes | bytearray) -> int:
        value, table, shift, mask = self._initial, self._table, self._shift, self._mask
        if self._reflected or not shift:
            for byte in data:
                value = table[(value ^ byte) & 0xFF] ^ value >> 8
        else:
            for byte in data:
                value = table[value >> shift ^ byte] ^ value << 8 & mask
        return value ^ self._final_xor


class Protection:
    """The counter and CRC of one message. One object serves one direction."""

    def __init__(self, dbc: Database, message: Message, config: ProtectionConfig) -> None:
        self._counter: Bits | None = None
        self._crc: tuple[Bits, Checksum] | None = None
        self._last: int | None = None
        self._modulus = 1
        self._size = 0
        if config.counter:
            signal = dbc.signal_of(message, config.counter)
            self._counter, self._size = signal.bits, signal.bits.size
            self._modulus = (config.counter_max or signal.bits.mask) + 1
            if self._modulus > signal.bits.mask + 1:
                raise dbc.fault(message, signal, f"cannot count to {config.counter_max}")
        if crc := config.crc:
            signal = dbc.signal_of(message, crc.name)
            bits = signal.bits
            if bits.length % 8 or bits.end % 8:
                raise dbc.fault(message, signal, "must fill whole bytes to be a CRC")
            if max(crc.polynomial >> 1, crc.initial, crc.final_xor) > bits.mask:
                raise dbc.fault(message, signal, f"has {bits.length} bits, too few for this CRC")
            function = Crc(bits.length, crc.polynomial, crc.initial, crc.final_xor, crc.reflected)
            prefix, start = bytes(crc.prefix), bits.size - bits.length // 8
            self._crc = bits, lambda data: function(prefix + data[:start] + data[bits.size :])
            self._size = max(self._size, bits.size)
        if config.e2e:
            self._counter, self._crc = _end_to_end(message, config.e2e)
            self._modulus, self._size = self._counter.mask + 1, 2 * self._crc[0].size

    def verify(self, data: bytes | bytearray) -> str | None:
        """Why a received frame must be rejected, if it must."""
        if len(data) < self._size:
            return "too_short"
        if self._crc and self._crc[0].get(data) != self._crc[1](data):
            # The damaged frame took its turn, and the next one should not be blamed for that.
            self._last = None
            return "bad_crc"
        if self._counter:
            last, self._last = self._last, self._counter.get(data)
            if last is not None and self._last != (last + 1) % self._modulus:
                return "bad_counter"
        return None

    def stamp(self, data: bytearray) -> None:
        """Write the next count, and then the CRC, into a frame to be sent."""
        if self._counter:
            self._last = 0 if self._last is None else (self._last + 1) % self._modulus
            self._counter.put(data, self._last)
        if self._crc:
            self._crc[0].put(data, self._crc[1](data))


def _end_to_end(message: Message, config: E2eConfig) -> tuple[Bits, tuple[Bits, Checksum]]:
    """The counter and the CRC. Profile 2 has a data ID for each value of its counter."""
    from cantools.autosar import end_to_end

    data_ids = config.data_ids or message.data_ids
    count, largest = (16, 0xFF) if config.profile == 2 else (1, 0xFFFF)
    if len(data_ids) != count or max(data_ids) > largest:
        cause = f"profile {config.profile} needs {count} in data_ids, up to 0x{largest:X}"
        raise InputError(f"{quoted(message.name)}: e2e: {cause}")

    def profile_2(data: bytes | bytearray) -> int:
        return end_to_end.compute_profile2_crc(bytes(data[: message.length]), data_ids[data[1] & 0xF]) or 0

    def profile_5(data: bytes | bytearray) -> int:
        return end_to_end.compute_profile5_crc(bytes(data[: message.length]), data_ids[0]) or 0

    if message.length < (2 if config.profile == 2 else 4):
        raise InputError(f"{quoted(message.name)}: e2e: it is too short for profile {config.profile}")
    if config.profile == 2:
        return Bits(8, 4, False), (Bits(0, 8, False), profile_2)
    return Bits(16, 8, False), (Bits(0, 16, False), profile_5)
