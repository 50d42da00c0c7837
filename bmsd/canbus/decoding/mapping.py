"""A pack's configuration joined to its DBC: which bits of which frames give each quantity."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import NamedTuple

from bmsd.canbus.database.directions import charge_codes
from bmsd.canbus.database.load import load_database
from bmsd.canbus.database.model import Database, Message
from bmsd.canbus.database.signal import JoinedBits, Ranges, Signal, within
from bmsd.canbus.frame import IdFilter, exact_filter, pgn_filter
from bmsd.canbus.protection import Protection
from bmsd.canbus.transport import Transport, j1939
from bmsd.config import PackConfig
from bmsd.config.polling import RequestConfig
from bmsd.config.signals import CurrentConfig, DirectionConfig, QuantityConfig, SignalConfig
from bmsd.config.text import quoted
from bmsd.config.units import Conversion, conversion, quantity_of
from bmsd.errors import InputError

HIGHEST_CELL_V = 5.0
_READ_REPLIES = (0x41, 0x61, 0x62)
_LONGEST = {
    Transport.ISOTP: 4095,
    Transport.J1939: j1939.LONGEST_TRANSFER,
    Transport.FAST_PACKET: j1939.LONGEST_FAST_PACKET,
}


class Role(NamedTuple):
    quantity: str
    possible: tuple[float, float]
    stale_after_s: float  # 0 for the pack's own


ROLES = {
    "current": Role("current", (-5000, 5000), 0),
    "voltage": Role("voltage", (0.4, 2000), 0),
    "temperature": Role("temperature", (-60, 150), 60),
    "reference_soc": Role("fraction", (-0.1, 1.1), 30),
    "speed": Role("speed", (-500, 500), 0),
    "motor_load": Role("fraction", (-5, 5), 0),
    "cell_voltages": Role("voltage", (0.001, HIGHEST_CELL_V), 30),
    "cell_temperatures": Role("temperature", (-60, 150), 60),
}


@dataclass(frozen=True, eq=False)
class MappedSignal:
    role: str
    message: Message
    signal: Signal
    conditions: tuple[tuple[Signal, Ranges], ...]  # multiplexers, and the user's `where`
    scale: float  # of the DBC's value
    offset: float
    invalid: tuple[int, ...]  # raw codes, as is `highest_raw`
    highest_raw: int
    possible: tuple[float, float]
    stale_after_s: float

    @property
    def name(self) -> str:
        return f"{self.message.name}.{self.signal.name}"


@dataclass(frozen=True, eq=False)
class Derivation:
    """A sum of signals, or with `charge_codes` a size and a direction."""

    parts: list[MappedSignal]
    whole: MappedSignal  # has its limits and its patience; its bits are the first part's, and are not read
    scale: float = 1.0
    offset: float = 0.0
    charge_codes: tuple[int, ...] | None = None


@dataclass(frozen=True, eq=False)
class MappedMessage:
    message: Message
    filter: IdFilter
    transport: Transport
    signals: list[MappedSignal]

    @property
    def is_fd(self) -> bool:
        return self.message.is_fd and self.transport in (Transport.FRAME, Transport.CONTAINER)

    @property
    def counts_length(self) -> bool:
        """Whether the database has a byte of length before a diagnostic reply, as a single frame does."""
        return self.transport == Transport.ISOTP and any(
            (selector.bits.size, selector.bits.length) == (2, 8) and within(service, ranges)
            for mapped in self.signals
            for selector, ranges in mapped.conditions
            for service in _READ_REPLIES
        )

    @property
    def filters(self) -> list[IdFilter]:
        """Of all the frames that may carry it."""
        if self.transport in (Transport.J1939, Transport.FAST_PACKET):
            return [self.filter, *j1939.TRANSFER_FILTERS]
        return [self.filter]


def _key(message: Message) -> tuple[int, bool, int | None]:
    return *message.identifier, message.header_id


class Mapping:
    """Raises InputError, naming the key and the DBC's line, unless every mapped signal is sound."""

    def __init__(self, pack: PackConfig) -> None:
        self.pack = pack
        with self._naming("dbc"):
            self.dbc = load_database(pack.dbc_path)
        with self._naming("request"):
            self.replies = [self.dbc.message(request.reply) for request in pack.request]
        with self._naming("transport"):
            self._transports = {_key(self.dbc.message(n)): Transport(t) for n, t in pack.transport.items()}
        self.signals: list[MappedSignal] = []
        self.derivations: dict[str, Derivation] = {}  # by role
        for role in ROLES:
            with self._naming(f"signals.{role}"):
                self.signals += self._role(role)
        by_id: dict[tuple[int, bool, int | None], MappedMessage] = {}
        for mapped in self.signals:
            message = mapped.message
            if (key := _key(message)) not in by_id:
                by_id[key] = MappedMessage(message, self._filter(message), self._transport(message), [])
            by_id[key].signals.append(mapped)
            if mapped.signal.bits.size > (longest := _LONGEST.get(by_id[key].transport, 64)):
                with self._naming(f"signals.{mapped.role}"):
                    cause = f"does not fit in {longest} bytes; is its message under [pack.transport]?"
                    raise self.dbc.fault(message, mapped.signal, cause)
        self.messages = list(by_id.values())
        self._protected = {}
        for name, config in pack.protection.items():
            with self._naming("protection"):
                # A profile protects messages that the pack's own keys may have left unmapped.
                if (key := _key(self.dbc.message(name))) not in by_id and not pack.profile:
                    raise InputError(f"no signal of {quoted(name)} is mapped")
            self._protected[key] = config

    @contextmanager
    def _naming(self, key: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.pack.place}: {key}: {error}") from error

    @property
    def long_pgns(self) -> set[int]:
        """The parameter groups that J1939's transport protocol may carry."""
        return {j1939.pgn_of(mapped.message.can_id) for mapped in self.messages if len(mapped.filters) > 1}

    def of_role(self, role: str) -> list[MappedSignal]:
        return [mapped for mapped in self.signals if mapped.role == role]

    def new_protection(self, message: Message) -> Protection | None:
        config = self._protected.get(_key(message))
        with self._naming("protection"):
            return Protection(self.dbc, message, config) if config else None

    def _is_j1939(self, message: Message) -> bool:
        chosen = True if self.pack.source_address is not None else self.pack.j1939
        return message.is_extended and (message.is_j1939 if chosen is None else chosen)

    def _filter(self, message: Message) -> IdFilter:
        if not self._is_j1939(message):
            return exact_filter(message.can_id, message.is_extended)
        group = pgn_filter(message.can_id, self.pack.source_address)
        # A DBC that lists one group under several addresses means each of them exactly.
        if (
            self.pack.source_address is None
            and sum(group.matches(*pair) for pair in self.dbc.identifiers) > 1
        ):
            return exact_filter(message.can_id, True)
        return group

    def _transport(self, message: Message) -> Transport:
        if message.header_id is not None:
            return Transport.CONTAINER
        if given := self._transports.get(_key(message)):
            return given
        if any(request.read for request in self._requests_for(message)):
            return Transport.ISOTP
        if message.length <= 8 or message.marked_fd:
            return Transport.FRAME
        if 0x7E8 <= message.can_id <= 0x7EF or message.can_id >> 8 == 0x18DAF1:
            return Transport.ISOTP
        if self._is_j1939(message):
            return Transport.FAST_PACKET if j1939.is_nmea(message.can_id) else Transport.J1939
        return Transport.FRAME

    def _requests_for(self, message: Message) -> list[RequestConfig]:
        pairs = zip(self.pack.request, self.replies, strict=True)
        return [request for request, reply in pairs if reply.identifier == message.identifier]

    def _role(self, role: str) -> list[MappedSignal]:
        config = getattr(self.pack.signals, role)
        if not isinstance(config, QuantityConfig):
            return self._list(role, config or ())
        if config.sum:
            self.derivations[role] = self._sum(role, config)
            return self.derivations[role].parts
        mapped = self._map(role, config, *self.dbc.find(config.name))
        if isinstance(config, CurrentConfig) and config.direction:
            self.derivations[role] = self._directed(mapped, config.direction)
            return self.derivations[role].parts
        return [mapped]

    def _sum(self, role: str, config: QuantityConfig) -> Derivation:
        patience = {"stale_after_s": config.stale_after_s}
        parts = self._list(
            role, [c if c.stale_after_s else c.model_copy(update=patience) for c in config.sum]
        )
        stale_after_s = max(part.stale_after_s for part in parts)
        whole = replace(parts[0], possible=config.range or self._possible(role), stale_after_s=stale_after_s)
        return Derivation(parts, whole, config.scale or 1.0, config.offset or 0.0)

    def _directed(self, size: MappedSignal, config: DirectionConfig) -> Derivation:
        message, signal = self.dbc.find(config.name)
        codes = [_code(self.dbc, message, signal, raw) for raw in config.charge or charge_codes(signal)]
        if not codes:
            cause = "has no value table that names a charge; give its raw codes, as in charge = [1]"
            raise self.dbc.fault(message, signal, cause)
        as_code = replace(signal, is_signed=False, is_float=False, scale=1.0, offset=0.0, unit="")
        plain = SignalConfig.model_validate({"name": config.name, "invalid": [], "range": [0, 2.0**64]})
        direction = self._map(size.role, plain, message, as_code)
        invalid = tuple(raw for raw in direction.invalid if raw not in codes)
        return Derivation([size, replace(direction, invalid=invalid)], size, charge_codes=tuple(codes))

    def _list(self, role: str, value: Sequence[SignalConfig]) -> list[MappedSignal]:
        # A signal that two patterns match is still one sensor.
        mapped = {
            (signal, *config.where.items()): self._map(role, config, message, signal)
            for config in value
            for message, signal in self.dbc.matching(config.name)
        }
        return list(mapped.values())

    def _map(self, role: str, config: SignalConfig, message: Message, signal: Signal) -> MappedSignal:
        conditions = message.selectors(signal)
        for name, raw in config.where.items():
            selector = self.dbc.signal_of(message, name)
            conditions.append((selector, ((_code(self.dbc, message, selector, raw),) * 2,)))
        if config.high:
            high = self.dbc.signal_of(message, config.high)
            conditions += message.selectors(high)
            if (
                high is signal
                or high.is_float
                or signal.is_float
                or high.bits.length + signal.bits.length > 64
            ):
                raise self.dbc.fault(message, high, f"cannot be the upper bits of {quoted(signal.name)}")
            signal = replace(
                signal, bits=JoinedBits(high.bits, signal.bits), is_signed=high.is_signed, choices={}
            )
        if config.signed is not None:
            signal = replace(signal, is_signed=config.signed)
        invalid, highest_raw = self._not_available(role, config, message, signal)
        return MappedSignal(
            role,
            message,
            signal,
            tuple(conditions),
            *self._conversion(role, config, message, signal),
            invalid=tuple(invalid),
            highest_raw=highest_raw,
            possible=config.range or self._possible(role),
            stale_after_s=config.stale_after_s or self._stale_after_s(role, message),
        )

    def _not_available(
        self, role: str, config: SignalConfig, message: Message, signal: Signal
    ) -> tuple[list[int], int]:
        """The raw codes that are no reading, and the highest that can be one."""
        bits, top = signal.bits, signal.top_of_scale
        # A current starts at 0 A, and a value table that says so does not make a rest unknown.
        invalid = [
            raw
            for raw in signal.not_available
            if not (role == "current" and signal.to_value(raw) == 0 and "init" in signal.choices[raw].lower())
        ]
        if config.invalid is not None:
            return invalid + [_code(self.dbc, message, signal, raw) for raw in config.invalid], bits.mask
        if top and ROLES[role].quantity != "fraction":
            invalid.append(top)
        is_j1939 = self._is_j1939(message)
        if top and (is_j1939 or (message.is_extended and j1939.is_nmea(message.can_id))):
            invalid += [top, top - 1, top - 2]  # NMEA 2000's not available, error and reserved
        if top and is_j1939 and not signal.is_signed and bits.length % 8 == 0:
            return invalid, (0xFB << bits.length - 8) - 1
        return invalid, bits.mask

    def _stale_after_s(self, role: str, message: Message) -> float:
        if role == "current" and "stale_after_s" in self.pack.model_fields_set:
            return self.pack.stale_after_s
        # Of several requests with one reply, the most frequent is for the current and the voltage.
        periods_s = [request.period_s for request in self._requests_for(message)] or [0.0]
        period_s = max(periods_s) if ROLES[role].stale_after_s else min(periods_s)
        cycle_s = max(message.cycle_s or 0, period_s)
        return max(ROLES[role].stale_after_s or self.pack.stale_after_s, min(3 * cycle_s, 900))

    def _conversion(self, role: str, config: SignalConfig, message: Message, signal: Signal) -> Conversion:
        if config.scale is not None or config.offset is not None:
            return config.scale or 1.0, config.offset or 0.0
        quantity = ROLES[role].quantity
        if known := conversion(quantity, signal.unit):
            return known
        if quantity_of(signal.unit) and signal.unit not in ("-", "1"):
            cause = f"is in {quoted(signal.unit)}, not a unit of {quantity}; if it is right, set its scale"
            raise self.dbc.fault(message, signal, cause)
        return 1.0, 0.0

    def _possible(self, role: str) -> tuple[float, float]:
        if role == "current":
            # No pack gives 100 C. The floor leaves room for a capacity that was given for one cell.
            limit_a = min(max(100 * (self.pack.capacity_ah or math.inf), 500), ROLES[role].possible[1])
            return -limit_a, limit_a
        return ROLES[role].possible


def _code(dbc: Database, message: Message, signal: Signal, raw: int) -> int:
    if not -signal.bits.mask <= raw <= signal.bits.mask:
        raise dbc.fault(message, signal, f"has {signal.bits.length} bits and cannot hold the raw code {raw}")
    return raw & signal.bits.mask
