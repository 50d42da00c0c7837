"""A DBC that cantools refuses, written again so that it loads.

Every message and signal keeps its place. One that is beyond repair becomes a placeholder, and its entry
gets the fault, which counts only if it is mapped.
"""

import math
import re
from collections.abc import Iterator

from bmsd.canbus.database.outline import Entry, Outline
from bmsd.canbus.frame import EXTENDED_MASK, STANDARD_MASK

_EXTENDED_FLAG = 0x80000000
_ALIAS = "Alias_"
_MOST_PAGES = 1 << 16  # cantools makes a codec for each value of a multiplexer
_IDENTIFIER = re.compile(r"\d{1,10}|0[xX][\da-fA-F]{1,8}")
_LAYOUT = re.compile(
    r'\s*(\d{1,5})\s*\|\s*(\d{1,4})\s*@\s*([01])\s*([-+])\s*\(([^,()]+),([^,()]+)\)\s*(?:\[[^]]*\])?\s*(?:"([^"]*)")?'
)
_DETAIL = re.compile(r"(\d{1,10})\s+([^\s:]+)(.*)")
_ATTRIBUTE = re.compile(r'"(\w+)"\s*(?:(BO_|SG_)\s+(\d{1,10})\s+)?(.*)')
_CHOICE = re.compile(r'(?<![\w.])(-?\d{1,20})(?:\.0+)?\s*"([^"]*)"')
_RANGE = re.compile(r"\b(\d{1,19})\s*-\s*(\d{1,19})")
# Vector's numbers, for a DBC that has no list of its own.
_FORMATS = ("StandardCAN", "ExtendedCAN", "reserved", "J1939PG", *["reserved"] * 10)
_FORMATS += ("StandardCAN_FD", "ExtendedCAN_FD")
_DEFINITIONS = f"""\
BA_DEF_ "ProtocolType" STRING;
BA_DEF_ BO_ "GenMsgCycleTime" FLOAT 0 0;
BA_DEF_ BO_ "SystemMessageLongSymbol" STRING;
BA_DEF_ SG_ "SystemSignalLongSymbol" STRING;
BA_DEF_ BO_ "VFrameFormat" ENUM {",".join(f'"{name}"' for name in _FORMATS)};"""


def alias(name: str) -> str:
    """A name that cantools takes, whatever characters the real one has."""
    return _ALIAS + name.encode().hex()


def real_name(name: str) -> str:
    found = re.fullmatch(rf"{_ALIAS}((?:[0-9a-f]{{2}})+)", name)
    return bytes.fromhex(found[1]).decode(errors="replace") if found else name


def needs_repair(outline: Outline) -> bool:
    """For what cantools does not refuse: it drops signals that are in no frame, and hangs on vast ranges."""
    if any(message.name == "VECTOR__INDEPENDENT_SIG_MSG" for message in outline.messages):
        return True
    return any(keyword == "SG_MUL_VAL_" and _is_vast(text) for keyword, text in outline.details)


def repaired(outline: Outline) -> str:
    lines = ['VERSION ""']
    signals: dict[tuple[int, str], Entry] = {}
    for message in outline.messages:
        number, length = _frame(message)
        lines.append(f"BO_ {number} {alias(message.name)}: {length} X")
        for signal in message.signals:
            mark = f"m{signal.page}" * (signal.page is not None) + "M" * signal.is_multiplexer
            lines.append(f"SG_ {alias(signal.name)} {mark} : {_layout(signal)} X")
            if not message.fault:
                signals[number, signal.name] = signal
    return "\n".join((*lines, _DEFINITIONS, *_attributes(outline), *_details(outline, signals), ""))


def _flagged(number: int) -> int:
    return number | _EXTENDED_FLAG if number > STANDARD_MASK else number


def _frame(message: Entry) -> tuple[int, int]:
    word, length = message.head[0], re.match(r"\s*(\d{1,4})\b", message.body)
    if not (length and len(message.head) > 1 and _IDENTIFIER.fullmatch(word)):
        message.fault = "is not written as BO_ ID NAME: LENGTH"
    elif (number := int(word, 16 if "x" in word.lower() else 10)) & ~_EXTENDED_FLAG > EXTENDED_MASK:
        message.fault = "has no CAN identifier"
    else:
        return _flagged(number), int(length[1])
    return _EXTENDED_FLAG | EXTENDED_MASK, 64


def _layout(signal: Entry) -> str:
    if not (found := _LAYOUT.match(signal.body)):
        signal.fault = "is not written as START|LENGTH@ORDER+ (SCALE,OFFSET)"
    elif not 1 <= int(found[2]) <= 64:
        signal.fault = f"is {found[2]} bits long, not 1 to 64"
    else:
        # A scale of 0 is reported when the signal is asked for.
        scale, offset = _numbers(found[5], found[6]) or (0.0, 0.0)
        place = f"{int(found[1])}|{int(found[2])}@{found[3]}{found[4]}"
        return f"{place} ({scale!r},{offset!r}) [0|0] {_string(found[7] or '')}"
    return '0|1@1+ (1,0) [0|0] ""'


def _numbers(*words: str) -> list[float]:
    try:
        numbers = [float(word) for word in words]
    except ValueError:
        return []
    return numbers if math.isfinite(sum(numbers)) else []


def _string(text: str) -> str:
    return '"' + text.replace('"', "").rstrip("\\") + '"'


def _is_vast(text: str) -> bool:
    return sum(abs(int(high) - int(low)) for low, high in _RANGE.findall(text)) > _MOST_PAGES


def _details(outline: Outline, signals: dict[tuple[int, str], Entry]) -> Iterator[str]:
    """Value tables, types and multiplexing, without those of signals that do not exist."""
    for keyword, text in outline.details:
        found = _DETAIL.match(text)
        if not found or (key := (_flagged(int(found[1])), found[2])) not in signals:
            continue
        start, rest = f"{keyword} {key[0]} {alias(key[1])}", found[3]
        if keyword == "VAL_":
            yield f"{start} {' '.join(f'{raw} {_string(label)}' for raw, label in _CHOICE.findall(rest))};"
        elif keyword == "SIG_VALTYPE_" and rest.strip(" :;") in ("1", "2"):
            yield f"{start} : {rest.strip(' :;')};"
        elif keyword == "SG_MUL_VAL_" and (ranges := _RANGE.findall(rest)) and rest.split()[0] != key[1]:
            if _is_vast(rest):
                signals[key].ranges = tuple((int(low), int(high)) for low, high in ranges)
                ranges = [(low, low) for low, _ in ranges]
            yield f"{start} {alias(rest.split()[0])} {', '.join(map('-'.join, ranges))};"


def _attributes(outline: Outline) -> Iterator[str]:
    """Those that bmsd reads, to suit `_DEFINITIONS`."""
    formats = list(_FORMATS)
    for keyword, text in outline.details:
        if keyword == "BA_DEF_" and '"VFrameFormat"' in text:
            formats = re.findall(r'"([^"]*)"', text)[1:] or formats
        if keyword not in ("BA_", "BA_DEF_DEF_") or not (found := _ATTRIBUTE.match(text)):
            continue
        name, kind, number, rest = found.groups()
        owner = f"{kind} {_flagged(int(number))}" if kind and keyword == "BA_" else ""
        if kind == "SG_" and owner:
            signal, _, rest = rest.partition(" ")
            owner += f" {alias(signal)}"
        start, value = f'{keyword} "{name}" {owner}', rest.strip(' ";')
        if name == "VFrameFormat":
            value = {str(n): label for n, label in enumerate(formats)}.get(value, value)
            if value in _FORMATS:
                yield f"{start} {_FORMATS.index(value) if keyword == 'BA_' else _string(value)};"
        elif name == "GenMsgCycleTime" and (cycle_ms := _numbers(value)):
            yield f"{start} {cycle_ms[0]!r};"
        elif name in ("ProtocolType", "SystemMessageLongSymbol", "SystemSignalLongSymbol") and value:
            yield f"{start} {_string(value)};"
