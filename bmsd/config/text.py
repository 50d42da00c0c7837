"""Text as users' tools save it, and as it may be shown back to them."""

import codecs
import difflib
from collections.abc import Iterable
from pathlib import Path

from bmsd.errors import InputError

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_cp1252(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.end].decode("cp1252", "replace"), error.end


codecs.register_error("bmsd-cp1252", _as_cp1252)


def text_decoder(head: bytes) -> codecs.IncrementalDecoder:
    """A decoder for a file that starts with `head`. Bytes that are not UTF-8 are read as cp1252."""
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return codecs.getincrementaldecoder(encoding)("replace")
    even, odd = head[0:400:2], head[1:400:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > 0.8 * len(high) and 0 not in low:
            return codecs.getincrementaldecoder(encoding)("replace")
    return codecs.getincrementaldecoder("utf-8-sig")("bmsd-cp1252")


def unix_lines(text: str) -> str:
    if "\r" not in text:
        return text
    # Text mode on Windows turns a CRLF into CR CR LF.
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def read_text(path: Path, limit_bytes: int) -> str:
    """A whole small file, whatever its encoding and line ends."""
    try:
        with path.open("rb") as file:
            data = file.read(limit_bytes + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    if len(data) > limit_bytes:
        raise InputError(f"{path}: larger than the limit of {limit_bytes >> 20} MiB")
    return unix_lines(text_decoder(data).decode(data, final=True))


def printable(text: str) -> str:
    """Users' text without the control characters that a terminal would obey."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def quoted(text: str) -> str:
    """Users' text, short enough for a message."""
    return repr(text if len(text) <= 80 else text[:77] + "...")


def suggestion(word: str, known: Iterable[str], count: int = 1) -> str:
    """A clause that offers the nearest of the known names, or nothing."""
    names = {name.lower(): name for name in known}
    word = word.lower()[:200]
    near = difflib.get_close_matches(word, names, count) or [n for n in names if n.startswith(word)][:count]
    return f"; did you mean {' or '.join(quoted(names[name]) for name in near)}?" if near else ""
