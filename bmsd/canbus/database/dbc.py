"""A DBC, read tolerantly: a fault counts only in a signal that is asked for.

cantools refuses a whole file over one bad line and keeps no line numbers, so it serves as the
reference in our tests, and not here.
"""

import re
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from functools import cached_property, lru_cache
from pathlib import Path

from bmsd.canbus.database.dbc_syntax import Statement, apply_detail, parse_signal, statements
from bmsd.canbus.database.signal import Ranges, Signal
from bmsd.canbus.frame import EXTENDED_MASK, STANDARD_MASK, format_id
from bmsd.config.text import printable, quoted, read_text, suggestion
from bmsd.errors import InputError

MAX_DBC_BYTES = 32 << 20
MAX_DBC_LINE_CHARACTERS = 1 << 18
_EXTENDED_FLAG = 0x80000000
_MESSAGE = re.compile(r"(\d{1,10}|0[xX][\da-fA-F]{1,8})\s+([^:]+):\s*(\d{1,4})\b")
_DETAIL = re.compile(r"(\d{1,10})\s+([^\s:]+)(.*)")
_ATTRIBUTE = re.compile(r'"(\w+)"\s*(?:(BO_|SG_)\s+(\d{1,10})\s+)?(.*)')


@dataclass(eq=False)
class Message:
    name: str
    line: int
    can_id: int = 0
    is_extended: bool = False
    length: int = 0
    is_fd: bool = False
    is_j1939: bool = False
    cycle_s: float | None = None
    short_name: str | None = None
    fault: str | None = None
    # Kept as text until the message is used: a car's DBC has thousands of signals.
    definitions: list[Statement] = field(default_factory=list, repr=False)
    details: list[tuple[str, str, str]] = field(default_factory=list, repr=False)  # keyword, signal, text

    @property
    def identifier(self) -> tuple[int, bool]:
        return self.can_id, self.is_extended

    @cached_property
    def signals(self) -> list[Signal]:
        signals = [parse_signal(statement) for statement in self.definitions]
        by_name = defaultdict(list)
        for signal in signals:
            by_name[signal.name].append(signal)
            if signal.bits.size > min(self.length, 64) and not signal.fault:
                signal.fault = f"does not fit in the {min(self.length, 64)} bytes of its message"
        for keyword, name, text in self.details:
            for signal in by_name[name]:
                apply_detail(signal, keyword, text)
        return signals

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
                raise ValueError(f"has a multiplexer, on line {found[0].line}, that {found[0].fault}")
            chain.append((found[0], signal.multiplexer_values))
            signal = found[0]
        return chain

    def answers_to(self, name: str) -> bool:
        by_id = re.fullmatch(r"0[xX][\da-fA-F]+", name) and int(name, 16) == self.can_id and not self.fault
        return name in (self.name, self.short_name) or bool(by_id)


@dataclass(frozen=True, eq=False)
class Dbc:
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
        return Dbc(self.path, [message]).find(f"{message.name}.{name.removeprefix(message.name + '.')}")[1]

    def matching(self, pattern: str) -> list[tuple[Message, Signal]]:
        """The signals that a name or a shell-style pattern gives, in natural order."""
        if not re.search(r"[*?]|\[.+\]", pattern):
            return [self.find(pattern)]
        owner, dot, own = pattern.rpartition(".")
        messages = [m for m in self.messages if not dot or fnmatchcase(m.name, owner) or m.answers_to(owner)]
        found = [(m, s) for m in messages for s in m.signals if fnmatchcase(s.name, own)]
        # Unplaced signals are often stale copies of real ones.
        found = [pair for pair in found if not pair[0].fault] or found
        if not found:
            raise InputError(f"{self.path}: no signal matches {quoted(pattern)}{self._nearest(pattern)}")
        found.sort(key=lambda pair: (_natural(pair[0].name), _natural(pair[1].name)))
        return [self.checked(message, signal) for message, signal in found]

    def checked(self, message: Message, signal: Signal) -> tuple[Message, Signal]:
        if message.fault:
            name = quoted(f"{message.name}.{signal.name}")
            raise InputError(f"{self.path}: line {message.line}: the message of {name} {message.fault}")
        try:
            if signal.fault:
                raise ValueError(signal.fault)
            message.selectors(signal)
        except ValueError as error:
            raise self.fault(message, signal, str(error)) from error
        return message, signal

    def fault(self, message: Message, signal: Signal, cause: str) -> InputError:
        return InputError(
            f"{self.path}: line {signal.line}: {printable(f'{message.name}.{signal.name}')} {cause}"
        )

    def _repeated(self, name: str, first: int, second: int, message: Message | None) -> InputError:
        remedy = "rename one"
        if message:
            remedy = f"name the message by its identifier, such as {format_id(*message.identifier)}"
        return InputError(f"{self.path}: line {first} and line {second} both define {quoted(name)}; {remedy}")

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


def load_dbc(path: Path) -> Dbc:
    """Read a DBC. Packs that name the same file share the result."""
    try:
        status = path.stat()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    return _load(path, status.st_mtime_ns, status.st_size)


@lru_cache(maxsize=4)
def _load(path: Path, _modified_ns: int, _size: int) -> Dbc:
    return parse_dbc(read_text(path, MAX_DBC_BYTES), path)


def parse_dbc(text: str, path: Path) -> Dbc:
    lines = text.split("\n")
    for number, line in enumerate(lines, 1):
        if len(line) > MAX_DBC_LINE_CHARACTERS:
            cause = f"longer than the limit of {MAX_DBC_LINE_CHARACTERS:,} characters"
            raise InputError(f"{path}: line {number}: {cause}")
    messages: list[Message] = []
    later: list[tuple[str, str]] = []
    for keyword, statement in statements(lines):
        if keyword == "BO_":
            messages.append(_parse_message(statement))
        elif keyword == "SG_" and messages:
            messages[-1].definitions.append(statement)
        else:
            later.append((keyword, statement[1]))
    if not messages:
        raise InputError(f"{path}: not a DBC: no BO_ line defines a message")
    _attach(messages, later)
    return Dbc(path, messages)


def _parse_message(statement: Statement) -> Message:
    line, text = statement
    if not (found := _MESSAGE.match(text)):
        name = (text.partition(":")[0].split()[:2] or ["?"])[-1]
        return Message(name, line, length=64, fault="is not written as BO_ ID NAME: LENGTH")
    number = int(found[1], 16 if "x" in found[1].lower() else 10)
    message = Message(found[2].strip(), line, number & ~_EXTENDED_FLAG, number > STANDARD_MASK, int(found[3]))
    message.is_fd = message.length > 8
    if message.can_id > EXTENDED_MASK:
        message.length, message.fault = 64, "has no CAN identifier"
    return message


def _attach(messages: list[Message], later: list[tuple[str, str]]) -> None:
    """Hand each later statement to its messages. Orphans are dropped."""
    by_id = defaultdict(list)
    for message in messages:
        by_id[message.can_id].append(message)
    formats: list[str] = []
    defaults: dict[str, str] = {}
    attributes: dict[int, dict[str, str]] = defaultdict(dict)
    for keyword, text in later:
        if keyword == "BA_DEF_" and '"VFrameFormat"' in text:
            formats = re.findall(r'"([^"]*)"', text)[1:]
        elif keyword in ("BA_", "BA_DEF_DEF_") and (found := _ATTRIBUTE.match(text)):
            name, kind, number, rest = found.groups()
            if kind != "SG_":
                owner = attributes[int(number) & ~_EXTENDED_FLAG] if kind else defaults
                owner[name] = rest.strip(' ";')
            text = f"{number} {rest}" if kind == "SG_" and name == "SystemSignalLongSymbol" else ""
        if found := _DETAIL.match(text):
            for message in by_id.get(int(found[1]) & ~_EXTENDED_FLAG, ()):
                message.details.append((keyword, found[2], found[3]))
    for message in messages:
        _apply_attributes(message, defaults | attributes[message.can_id], formats)


def _apply_attributes(message: Message, attributes: dict[str, str], formats: list[str]) -> None:
    form = attributes.get("VFrameFormat", "")
    form = {str(number): name for number, name in enumerate(formats)}.get(form, form)
    protocol = attributes.get("ProtocolType", "").upper()
    message.is_fd |= form.endswith("_FD")
    # No node sends from 0xFE, the null address: in a DBC it stands for any source.
    marked = "J1939" in form + protocol or "NMEA" in protocol or message.can_id & 0xFF == 0xFE
    message.is_j1939 = message.is_extended and marked
    if re.fullmatch(r"[1-9]\d{0,6}(\.\d*)?", cycle_ms := attributes.get("GenMsgCycleTime", "")):
        message.cycle_s = float(cycle_ms) / 1000
    if name := attributes.get("SystemMessageLongSymbol"):
        message.short_name, message.name = message.name, name
