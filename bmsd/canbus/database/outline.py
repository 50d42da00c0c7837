"""Where a DBC defines each message and signal, which cantools does not keep."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

_KEYWORD = re.compile(r"(BO_|SG_|CM_|VAL_|VAL_TABLE_|BA_|BA_DEF_|BA_DEF_DEF_|SIG_VALTYPE_|SG_MUL_VAL_)\s")
_COMMENT_END = re.compile(r'"\s*;\s*(//.*)?$')
_MARK = re.compile(r"(?:m(\d{1,19}))?([Mm])?")


@dataclass
class Entry:
    """A BO_ or SG_ statement."""

    line: int
    name: str
    head: list[str]  # the words before the colon
    body: str
    page: int | None = None  # the multiplexer's value in an SG_ statement's mark
    is_multiplexer: bool = False
    signals: list["Entry"] = field(default_factory=list)
    fault: str | None = None  # set by the repair
    ranges: tuple[tuple[int, int], ...] = ()  # likewise: multiplexer values too many for cantools


@dataclass
class Outline:
    messages: list[Entry]
    details: list[tuple[str, str]]  # the other statements but comments: keyword and text


def outline_of(text: str) -> Outline:
    messages: list[Entry] = []
    details = []
    for keyword, line, statement in _statements(text.split("\n")):
        head, colon, body = statement.partition(":")
        words = head.split() or ["?"]
        if keyword == "BO_":
            messages.append(
                Entry(line, " ".join(words[1:] if colon else words[1:2]) or words[0], words, body)
            )
        elif keyword == "SG_" and messages:
            entry = Entry(line, " ".join(words) if colon else words[0], words, body)
            if colon and len(words) > 1 and (mark := _MARK.fullmatch(words[-1])):
                entry.name, entry.is_multiplexer = " ".join(words[:-1]), bool(mark[2])
                entry.page = int(mark[1]) if mark[1] else None
            messages[-1].signals.append(entry)
        else:
            details.append((keyword, statement))
    return Outline(messages, details)


def _statements(lines: Sequence[str]) -> Iterator[tuple[str, int, str]]:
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
        yield keyword[1], number, " ".join(parts)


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
