"""DBC, KCD, SYM and ARXML files, read by cantools."""

import logging
import math
import re
from collections.abc import Iterator
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import TYPE_CHECKING, cast

from bmsd.canbus.database.model import Database, Message
from bmsd.canbus.database.outline import Entry, outline_of
from bmsd.canbus.database.repair import needs_repair, real_name, repaired
from bmsd.canbus.database.signal import Bits, Ranges, Signal
from bmsd.canbus.libraries import import_cantools
from bmsd.config.text import printable, read_text
from bmsd.errors import InputError

if TYPE_CHECKING:
    from cantools.database import can as theirs

MAX_DATABASE_BYTES = 32 << 20
_MARKS = {"arxml": r"<AUTOSAR\b", "kcd": r"<NetworkDefinition\b", "sym": r"(?m)^\s*FormatVersion\s*="}

# It warns of repeated names, which matter only in a signal that is asked for.
logging.getLogger("cantools").setLevel(logging.ERROR)


def load_database(path: Path) -> Database:
    """Packs that name the same file share the result."""
    try:
        status = path.stat()
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    return _load(path, status.st_mtime_ns, status.st_size)


@lru_cache(maxsize=16)
def _load(path: Path, _modified_ns: int, _size: int) -> Database:
    return parse_database(read_text(path, MAX_DATABASE_BYTES), path)


def parse_database(text: str, path: Path) -> Database:
    """The format is told by the content."""
    form = next((form for form, mark in _MARKS.items() if re.search(mark, text[: 1 << 14])), None)
    if form == "sym":
        # cantools takes only version 6, which renamed one key of the earlier ones.
        text = re.sub(r"FormatVersion\s*=\s*[1-5]\.\d", "FormatVersion=6.0", text, count=1)
        text = re.sub(r"(?m)^DLC=", "Len=", text) + "\n"
    elif form:
        text = text.lstrip()
    messages = _read(text, form, path) if form else _read_dbc(text, path)
    if not messages:
        raise InputError(f"{path}: not a DBC, KCD, SYM or ARXML file that defines a message")
    for message in messages:
        # Editors leave the length at 0. The signals show what it must be.
        message.length = message.length or max((signal.bits.size for signal in message.signals), default=0)
        for signal in message.signals:
            signal.fault = signal.fault or _fault(message, signal)
    return Database(path, messages)


def _read_dbc(text: str, path: Path) -> list[Message]:
    outline = outline_of(text)
    try:
        messages = [] if needs_repair(outline) else _read(text, "dbc", path)
    except InputError:
        messages = []
    # cantools also passes over a statement that is cut short at the end.
    if sum(1 + len(m.signals) for m in messages) < sum(1 + len(m.signals) for m in outline.messages):
        messages = _read(repaired(outline), "dbc", path)
    # Only a file that does not keep to a statement a line can differ, and it goes without line numbers.
    if len(messages) == len(outline.messages):
        for message, entry in zip(messages, outline.messages, strict=True):
            _annotate(message, entry)
            if len(message.signals) == len(entry.signals):
                for signal, own in zip(message.signals, entry.signals, strict=True):
                    _annotate(signal, own)
                    signal.multiplexer_values = own.ranges or signal.multiplexer_values
                    # In a message with several multiplexers, cantools takes such a signal as always present.
                    if own.page is not None and not signal.multiplexer_values:
                        signal.multiplexer, signal.multiplexer_values = None, ((own.page, own.page),)
    return messages


def _annotate(part: Message | Signal, entry: Entry) -> None:
    part.line, part.fault = entry.line, entry.fault or part.fault
    part.short_name = entry.name if entry.name != part.name else None


def _read(text: str, form: str, path: Path) -> list[Message]:
    import_cantools()
    import cantools
    from cantools.database.errors import UnsupportedDatabaseFormatError

    try:
        loaded = cantools.database.load_string(text, form, strict=False, sort_signals=None)
    except UnsupportedDatabaseFormatError as error:
        cause = printable(str(error.__cause__))[:200]
        raise InputError(f"{path}: cannot be read as {form.upper()}: {cause}") from error
    database = cast("theirs.Database", loaded)
    protocol = _protocol(database)
    return [message for each in database.messages for message in _messages(each, protocol)]


def _protocol(database: "theirs.Database") -> str:
    if database.dbc is None:
        return ""
    if given := database.dbc.attributes.get("ProtocolType"):
        return str(given.value).upper()
    definition = database.dbc.attribute_definitions.get("ProtocolType")
    return str(definition.default_value).upper() if definition else ""


def _messages(frame: "theirs.Message", protocol: str) -> Iterator[Message]:
    """A frame's message, or each of those that an AUTOSAR container holds."""
    # No node sends from 0xFE, the null address: in a database it stands for any source.
    marked = frame.protocol == "j1939" or "J1939" in protocol or "NMEA" in protocol
    outer = Message(
        frame.name,
        can_id=frame.frame_id,
        is_extended=frame.is_extended_frame,
        length=frame.length,
        marked_fd=frame.is_fd,
        is_j1939=frame.is_extended_frame and (marked or frame.frame_id & 0xFF == 0xFE),
    )
    for inner in frame.contained_messages or [frame]:
        cycle_ms = inner.cycle_time or frame.cycle_time
        e2e = inner.autosar.e2e if inner.autosar else None
        yield replace(
            outer,
            name=real_name(inner.name),
            length=inner.length,
            header_id=None if inner is frame else inner.header_id,
            cycle_s=cycle_ms / 1000 if isinstance(cycle_ms, int | float) and 0 < cycle_ms < 1e7 else None,
            data_ids=tuple(e2e.data_ids or ()) if e2e else (),
            signals=[_signal(signal) for signal in inner.signals],
        )


def _signal(signal: "theirs.Signal") -> Signal:
    bits = Bits(signal.start, min(signal.length, 64), signal.byte_order == "big_endian")
    choices = signal.choices.items() if signal.choices else ()
    return Signal(
        real_name(signal.name),
        bits,
        is_signed=signal.is_signed,
        is_float=signal.is_float,
        scale=_finite(signal.scale),
        offset=_finite(signal.offset),
        maximum=signal.maximum and _finite(signal.maximum),
        unit=(signal.unit or "").strip(),
        choices={raw & bits.mask: str(label) for raw, label in choices if abs(raw) <= bits.mask},
        is_multiplexer=signal.is_multiplexer,
        multiplexer=signal.multiplexer_signal and real_name(signal.multiplexer_signal),
        multiplexer_values=_ranges(signal.multiplexer_ids or []),
        fault=f"is {signal.length} bits long, not 1 to 64" if signal.length > 64 else None,
    )


def _finite(number: float) -> float:
    return float(number) if abs(number) < 1e300 else math.nan


def _ranges(values: list[int]) -> Ranges:
    known = set(values)
    lows, highs = (sorted(value for value in known if value + step not in known) for step in (-1, 1))
    return tuple(zip(lows, highs, strict=True))


def _fault(message: Message, signal: Signal) -> str | None:
    bits = signal.bits
    if not (signal.scale and math.isfinite(signal.scale + signal.offset)):
        return "has a scale of 0, or a scale or offset that is not a number"
    if signal.is_float and bits.length not in (32, 64):
        return f"is a float of {bits.length} bits, not 32 or 64"
    # A length that is too small is a common slip, and any classic frame may have 8 bytes.
    if bits.start < 0 or bits.size > max(message.length, 8):
        return f"does not fit in the {message.length} bytes of its message"
    return None
