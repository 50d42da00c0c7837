"""A pack's configuration joined to its DBC: which bits of which frames give each quantity."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

from bmsd.canbus.database.dbc import Dbc, Message, load_dbc
from bmsd.canbus.database.signal import Ranges, Signal
from bmsd.canbus.frame import IdFilter, exact_filter, pgn_filter
from bmsd.canbus.protection import Protection
from bmsd.config import PackConfig
from bmsd.config.signals import SignalConfig
from bmsd.config.text import quoted
from bmsd.config.units import Conversion, conversion, quantity_of
from bmsd.errors import InputError

HIGHEST_CELL_V = 5.0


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
class MappedMessage:
    message: Message
    filter: IdFilter
    signals: list[MappedSignal]


class Mapping:
    """Raises InputError, naming the key and the DBC's line, unless every mapped signal is sound."""

    def __init__(self, pack: PackConfig) -> None:
        self.pack = pack
        with self._naming("dbc"):
            self.dbc = load_dbc(pack.dbc_path)
        self.signals: list[MappedSignal] = []
        for role in ROLES:
            with self._naming(f"signals.{role}"):
                self.signals += self._role(role)
        by_id: dict[tuple[int, bool], MappedMessage] = {}
        for mapped in self.signals:
            message = mapped.message
            if (key := message.identifier) not in by_id:
                by_id[key] = MappedMessage(message, self._filter(message), [])
            by_id[key].signals.append(mapped)
        self.messages = list(by_id.values())
        self._protected = {}
        for name, config in pack.protection.items():
            with self._naming("protection"):
                message = self.dbc.message(name)
                if (key := message.identifier) not in by_id:
                    raise InputError(f"no signal of {quoted(name)} is mapped")
            self._protected[key] = config

    @contextmanager
    def _naming(self, key: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            raise InputError(f"{self.pack.place}: {key}: {error}") from error

    def of_role(self, role: str) -> list[MappedSignal]:
        return [mapped for mapped in self.signals if mapped.role == role]

    def new_protection(self, message: Message) -> Protection | None:
        config = self._protected.get(message.identifier)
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

    def _role(self, role: str) -> list[MappedSignal]:
        value = getattr(self.pack.signals, role)
        if not isinstance(value, tuple):
            return [self._map(role, value, *self.dbc.find(value.name))] if value else []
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
        invalid = [
            *signal.not_available,
            *(_code(self.dbc, message, signal, raw) for raw in config.invalid or ()),
        ]
        bits, highest_raw = signal.bits, signal.bits.mask
        if config.invalid is None and signal.top_of_scale and ROLES[role].quantity != "fraction":
            invalid.append(signal.top_of_scale)
        if config.invalid is None and self._is_j1939(message) and not (signal.is_signed or signal.is_float):
            highest_raw = (0xFB << bits.length - 8) - 1 if bits.length % 8 == 0 else bits.mask
        stale_after_s = ROLES[role].stale_after_s or self.pack.stale_after_s
        if role != "current":
            stale_after_s = max(stale_after_s, min(3 * (message.cycle_s or 0), 900))
        return MappedSignal(
            role,
            message,
            signal,
            tuple(conditions),
            *self._conversion(role, config, message, signal),
            invalid=tuple(invalid),
            highest_raw=highest_raw,
            possible=config.range or self._possible(role),
            stale_after_s=config.stale_after_s or stale_after_s,
        )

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


def _code(dbc: Dbc, message: Message, signal: Signal, raw: int) -> int:
    if not -signal.bits.mask <= raw <= signal.bits.mask:
        raise dbc.fault(message, signal, f"has {signal.bits.length} bits and cannot hold the raw code {raw}")
    return raw & signal.bits.mask
