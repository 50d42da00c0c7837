"""A database's messages, and finding their signals. A fault counts only in a signal that is asked for."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cached_property
from pathlib import Path

from bmsd.canbus.database.signal import Ranges, Signal
from bmsd.canbus.frame import format_id
from bmsd.config.text import printable, quoted, suggestion
from bmsd.errors import InputError


@dataclass(eq=False)
class Message:
    name: str
    can_id: int
    is_extended: bool
    length: int
    marked_fd: bool = False
    is_j1939: bool = False
    header_id: int | None = None  # within an AUTOSAR container
    cycle_s: float | None = None
    data_ids: tuple[int, ...] = ()  # of AUTOSAR's end-to-end protection
    signals: list[Signal] = field(default_factory=list, repr=False)
    line: int = 0  # in a DBC
    short_name: str | None = None
    fault: str | None = None

    @property
    def identifier(self) -> tuple[int, bool]:
        return self.can_id, self.is_extended

    @property
    def is_fd(self) -> bool:
        """Whether it needs CAN FD to be sent as one frame."""
        return self.marked_fd or self.length > 8 or self.header_id is not None

    def selectors(self, signal: Signal) -> list[tuple[Signal, Ranges]]:
        """The multiplexers that decide whether a frame carries a signal. ValueError if they are unsound."""
        chain: list[tuple[Signal, Ranges]] = []
        while signal.multiplexer_values:
            if signal.multiplexer:
                found = [s for s in self.signals if signal.multiplexer in (s.name, s.short_name)]
            else:
                found = [s for s in self.signals if s.is_multiplexer and not s.multiplexer_values]
            if len(found) != 1 or len(chain) > 8:
                raise ValueError("is multiplexed, but its message has no single multiplexer for it")
            if found[0].fault:
                raise ValueError(f"has a multiplexer, {quoted(found[0].name)}, that {found[0].fault}")
            chain.append((found[0], signal.multiplexer_values))
            signal = found[0]
        return chain

    def answers_to(self, name: str) -> bool:
        by_id = re.fullmatch(r"0[xX][\da-fA-F]+", name) and int(name, 16) == self.can_id and not self.fault
        return name in (self.name, self.short_name) or bool(by_id)


@dataclass(frozen=True, eq=False)
class Database:
    path: Path
    messages: list[Message]

    @cached_property
    def identifiers(self) -> frozenset[tuple[int, bool]]:
        return frozenset(m.identifier for m in self.messages if not m.fault)

    def all_signals(self) -> Iterator[tuple[Message, Signal]]:
        return ((message, signal) for message in self.messages for signal in message.signals)

    def message(self, name: str) -> Message:
        """The message of that name, or of an identifier such as 0x356."""
        found = [message for message in self.messages if message.answers_to(name)]
        if not found:
            names = (message.name for message in self.messages)
            raise InputError(f"{self.path}: no message {quoted(name)}{suggestion(name, names, 3)}")
        if len({message.identifier for message in found}) > 1:
            raise self._repeated(name, found[0].line, found[1].line, found[0])
        return found[0]

    def find(self, name: str) -> tuple[Message, Signal]:
        """The sound signal called `Message.Signal`."""
        parts = [(name[:dot], name[dot + 1 :]) for dot, character in enumerate(name) if character == "."]
        found = [
            (message, signal)
            for owner, own in parts
            for message in self.messages
            if message.answers_to(owner)
            for signal in message.signals
            if own in (signal.name, signal.short_name)
        ]
        if not found:
            raise InputError(f"{self.path}: no signal {quoted(name)}{self._nearest(name)}")
        for message, signal in found[1:]:
            if _meaning(message, signal) != _meaning(*found[0]):
                other = found[0][0] if message.can_id != found[0][0].can_id else None
                raise self._repeated(name, found[0][1].line, signal.line, other)
        return self.checked(*found[0])

    def signal_of(self, message: Message, name: str) -> Signal:
        """A sound signal of a known message, by its own name or as `Message.Signal`."""
        return Database(self.path, [message]).find(f"{message.name}.{name.removeprefix(message.name + '.')}")[
            1
        ]

    def matching(self, pattern: str) -> list[tuple[Message, Signal]]:
        """The signals that a name or a shell-style pattern gives, in natural order."""
        if not re.search(r"[*?]|\[.+\]", pattern):
            return [self.find(pattern)]
        owner, dot, own = pattern.rpartition(".")
        messages = [m for m in self.messages if not dot or fnmatchcase(m.name, owner) or m.answers_to(owner)]
        found = [(m, s) for m in messages for s in m.signals if fnmatchcase(s.name, own)]
        # Signals outside any frame are often stale copies of real ones.
        found = [pair for pair in found if not pair[0].fault] or found
        if not found:
            raise InputError(f"{self.path}: no signal matches {quoted(pattern)}{self._nearest(pattern)}")
        found.sort(key=lambda pair: (_natural(pair[0].name), _natural(pair[1].name)))
        return [self.checked(message, signal) for message, signal in found]

    def checked(self, message: Message, signal: Signal) -> tuple[Message, Signal]:
        if message.fault:
            name = quoted(f"{message.name}.{signal.name}")
            raise InputError(f"{self.place(message)}: the message of {name} {message.fault}")
        try:
            if signal.fault:
                raise ValueError(signal.fault)
            message.selectors(signal)
        except ValueError as error:
            raise self.fault(message, signal, str(error)) from error
        return message, signal

    def fault(self, message: Message, signal: Signal, cause: str) -> InputError:
        return InputError(f"{self.place(signal)}: {printable(f'{message.name}.{signal.name}')} {cause}")

    def place(self, part: Message | Signal) -> str:
        return f"{self.path}: line {part.line}" if part.line else str(self.path)

    def _repeated(self, name: str, first: int, second: int, message: Message | None) -> InputError:
        remedy = "rename one"
        if message:
            remedy = f"name the message by its identifier, such as {format_id(*message.identifier)}"
        where = f"line {first} and line {second}" if first else "two entries"
        return InputError(f"{self.path}: {where} both define {quoted(name)}; {remedy}")

    def _nearest(self, name: str) -> str:
        own = name.rpartition(".")[2].lower()
        names = [f"{m.name}.{s.name}" for m, s in self.all_signals() if not m.fault]
        same = [full for full in names if full.lower().endswith(f".{own}")][:3]
        if same:
            return f"; did you mean {' or '.join(map(quoted, same))}?"
        return suggestion(name, names, 3) or "; `bmsd signals` lists them"


def _meaning(message: Message, signal: Signal) -> tuple[object, ...]:
    place = (message.can_id, signal.bits.start, signal.bits.length, signal.bits.big_endian)
    return (*place, signal.is_signed, signal.scale, signal.offset, signal.multiplexer_values)


def _natural(name: str) -> list[str]:
    return [part.zfill(20) if part.isdecimal() else part for part in re.split(r"(\d+)", name)]
