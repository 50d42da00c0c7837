"""Numbers as spreadsheets write them."""

import math
import re
from collections.abc import Iterable

from bmsd.config.text import quoted

MISSING = frozenset(("", "-", "--", "nan", "na", "n/a", "#n/a", "#nv", "null", "none", "\\n"))
LARGEST = 1e19  # above Unix time in nanoseconds
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([,' \u2019]\d{2,3})*[,' \u2019]\d{3}(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([.' \u2019]\d{3})+(,\d*)?"),
}
_EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_PLAIN = str.maketrans({"−": "-", "\xa0": " ", "\u202f": " ", "\u2009": " "})


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The decimal mark that some cell proves. 1,234 and 1.234 prove nothing."""
    for cell in cells:
        found = re.fullmatch(r"[-+−]?[\d.,' ]*([.,])\d+([eE][-+]?\d+)?", cell)
        if found and cell.count(found[1]) == 1 and not _EITHER.fullmatch(cell):
            return found[1]
    return None


def is_ambiguous(cell: str) -> bool:
    return "," in cell and bool(_EITHER.fullmatch(cell))


def is_text(cell: str) -> bool:
    """Whether it is words, and neither a number nor a missing reading."""
    return cell.strip().lower() not in MISSING and bool(re.search(r"[^\W\d_eE]", cell))


def parse_number(cell: str, mark: str) -> float:
    """A cell's value, NaN if it is a missing reading. ValueError says why it is neither."""
    text = cell.translate(_PLAIN).strip().removeprefix("'")
    if text.lower() in MISSING:
        return math.nan
    if _GROUPED[mark].fullmatch(text):
        text = re.sub(rf"[^-+\d{mark}]", "", text)
    elif mark == "," and "." in text:
        raise ValueError(f"{quoted(cell)} has a decimal point, where other rows have a decimal comma")
    try:
        value = math.nan if "_" in text else float(text.replace(mark, "."))
    except ValueError:
        value = math.nan
    if not abs(value) < LARGEST:
        raise ValueError(f"{quoted(cell)} is not a number")
    return value
