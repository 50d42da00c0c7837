"""Tables whose current has no sign, and whose direction is in a column of its own."""

import math
import re
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from bmsd.logs.table.header import Header, letters

_TITLE = re.compile(
    r"(step|charge|battery|batt?|current|work(ing)?|channel)?(state|status|mode|md|type|name|dir(ection)?|command)"
    r"|step|zustand|cd|chargedischarge"
)
_FLAG = re.compile(r"(is)?(dis)?charg(ing|eflag)")
_DISCHARGE = re.compile(r"^d$|dis?ch|dc?hg|ds?ch\b|dsg|entlad|^ela$|放电")
_CHARGE = re.compile(r"^c$|cha?r?g|\bcha?\b|\blad|充电")
_REST = re.compile(r"^[rop]$|rest|pau|idle|ocv|wait|stand ?by|\bnot\b|搁置|静置")
_FLAGS = {"1": 1.0, "true": 1.0, "yes": 1.0, "0": -1.0, "false": -1.0, "no": -1.0}


class Direction(NamedTuple):
    position: int
    title: str
    flag: float = 0.0  # for a column of true and false, the sign that true stands for

    def of(self, cell: str) -> float:
        """1 on discharge, -1 on charge, 0 at rest, and NaN if the cell does not say."""
        return self.flag * _FLAGS.get(cell.strip().lower(), math.nan) if self.flag else _of_state(cell)


@lru_cache(maxsize=256)
def _of_state(cell: str) -> float:
    words = re.sub(r"[\W_]+", " ", cell.lower()).strip()
    for pattern, sign in ((_REST, 0.0), (_DISCHARGE, 1.0), (_CHARGE, -1.0)):
        if pattern.search(words):
            return sign
    return math.nan


def find_direction(header: Header, first_rows: Sequence[list[str]]) -> Direction | None:
    """None also if the current shows a sign of its own."""
    at = header.columns["current"].position
    if any(re.match(r"[-−]0*[.,]?0?[1-9]", row[at]) for row in first_rows if at < len(row)):
        return None
    for position, title in enumerate(header.titles):
        name = letters(title)
        if _FLAG.fullmatch(name) or _TITLE.fullmatch(name):
            flag = 0.0 if _TITLE.fullmatch(name) else 1.0 if "dis" in name else -1.0
            direction = Direction(position, title, flag)
            signs = [direction.of(row[position]) for row in first_rows if position < len(row)]
            if 2 * sum(not math.isnan(sign) for sign in signs) > len(signs):
                return direction
    return None
