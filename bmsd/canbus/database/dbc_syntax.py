"""The statements of a DBC, each read on its own, so that a bad one spoils nothing else."""

import math
import re
from collections.abc import Iterator, Sequence

from bmsd.canbus.database.signal import Bits, Signal

Statement = tuple[int, str]  # its line and its text

_KEYWORD = re.compile(r"(BO_|SG_|CM_|VAL_|VAL_TABLE_|BA_|BA_DEF_|BA_DEF_DEF_|SIG_VALTYPE_|SG_MUL_VAL_)\s")
_COMMENT_END = re.compile(r'"\s*;\s*(//.*)?$')
_LAYOUT = re.compile(
    r'\s*(\d{1,4})\s*\|\s*(\d{1,4})\s*@\s*([01])\s*([-+])\s*\(([^,()]+),([^,()]+)\)\s*(?:\[[^]]*\])?\s*(?:"([^"]*)")?'
)
_MULTIPLEXING = re.compile(r"(?:m(\d{1,19}))?([Mm])?")
_CHOICE = re.compile(r'(?<![\w.])(-?\d{1,20})(?:\.0+)?\s*"([^"]*)"')


def statements(lines: Sequence[str]) -> Iterator[tuple[str, Statement]]:
    """Each statement but comments, under its keyword, which is cut from its text."""
    index = 0
    while index < len(lines):
        line, index = lines[index].strip(), index + 1
        if not (keyword := _KEYWORD.match(line)):
            continue
        number, parts = index, [line[keyword.end() :].strip()]
        if keyword[1] == "CM_":
            index = _end_of_comment(lines, index - 1) + 1
            continue
        while keyword[1] not in ("BO_", "SG_") and ";" not in parts[-1] and index < len(lines):
            if _KEYWORD.match(lines[index].lstrip()):
                break
            parts.append(lines[index])
            index += 1
        yield keyword[1], (number, " ".join(parts))


def _end_of_comment(lines: Sequence[str], first: int) -> int:
    """A comment may quote definitions. One that is never closed is taken as a single line."""
    if lines[first].count('"') % 2 == 0:
        return first
    for index in range(first, len(lines)):
        if index > first and lines[index].lstrip().startswith(("CM_ ", "BA_ ", "BA_DEF_ ", "VAL_ ")):
            break
        if _COMMENT_END.search(lines[index]):
            return index
    return first


def parse_signal(statement: Statement) -> Signal:
    """The signal of an SG_ statement, with its fault if it has one."""
    line, text = statement
    head, _, layout = text.partition(":")
    words = head.split() or ["?"]
    multiplexing = _MULTIPLEXING.fullmatch(words[-1]) if len(words) > 1 else None
    signal = Signal(" ".join(words[:-1] if multiplexing else words), line, Bits(0, 1, False))
    if multiplexing:
        signal.is_multiplexer = bool(multiplexing[2])
        signal.multiplexer_values = ((int(multiplexing[1]),) * 2,) if multiplexing[1] else ()
    if not (found := _LAYOUT.match(layout)):
        signal.name = signal.name if layout else words[0]
        signal.fault = "is not written as START|LENGTH@ORDER+ (SCALE,OFFSET)"
        return signal
    signal.is_signed, signal.unit = found[4] == "-", (found[7] or "").strip()
    try:
        signal.scale, signal.offset = float(found[5]), float(found[6])
    except ValueError:
        signal.scale = math.nan
    if not 1 <= int(found[2]) <= 64:
        signal.fault = f"is {found[2]} bits long, not 1 to 64"
        return signal
    signal.bits = Bits(int(found[1]), int(found[2]), big_endian=found[3] == "0")
    if not (signal.scale and math.isfinite(signal.scale + signal.offset)):
        signal.fault = "has a scale of 0, or a scale or offset that is not a number"
    return signal


def apply_detail(signal: Signal, keyword: str, text: str) -> None:
    """Add what a later statement says of a signal. `text` is what follows the signal's name."""
    if keyword == "VAL_":
        mask = signal.bits.mask
        codes = ((int(raw), label) for raw, label in _CHOICE.findall(text))
        signal.choices = {raw & mask: label for raw, label in codes if -mask <= raw <= mask}
    elif keyword == "SIG_VALTYPE_" and text.strip(" :;") in ("1", "2"):
        signal.is_float = True
        if signal.bits.length not in (32, 64):
            signal.fault = signal.fault or f"is a float of {signal.bits.length} bits, not 32 or 64"
    elif keyword == "SG_MUL_VAL_" and (ranges := re.findall(r"\b(\d{1,19})\s*-\s*(\d{1,19})", text)):
        signal.multiplexer = text.split()[0]
        signal.multiplexer_values = tuple((int(low), int(high)) for low, high in ranges)
    elif keyword == "BA_" and (name := text.strip(' ";')):
        signal.short_name, signal.name = signal.name, name
