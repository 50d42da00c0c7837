"""A table's time, checked against the date beside it."""

import logging
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

from bmsd.config.text import quoted
from bmsd.logs import stamps
from bmsd.logs.options import DateOrder
from bmsd.logs.table import cells
from bmsd.logs.table.header import Column, Header, is_whole_time, letters

logger = logging.getLogger(__name__)

_WALL = re.compile(
    r"(date(and)?time|date|datum|(absolute|real|system|dpt|local|wall)time|timestamp)(utc)?.{0,14}"
)
_UNITS = {1e-6: "microseconds", 1e-3: "milliseconds", 1.0: "seconds", 60.0: "minutes", 3600.0: "hours"}
_SHORTEST_S = 10  # a date has whole seconds


def may_restart(header: Header) -> bool:
    """Whether the time may be a step's own: the table has steps, and its title does not say otherwise."""
    has_steps = any(letters(title).startswith("step") for title in header.titles)
    return has_steps and not is_whole_time(header.columns["time"].title)


def with_true_time(path: Path, header: Header, first_rows: Sequence[list[str]], mark: str) -> Header:
    """The header with the date as its time, if the time starts again, or with the unit that it shows."""
    time = header.columns["time"]
    rows = [row for row in first_rows if len(row) >= len(header.titles) and row[time.position]]
    wall = next((n for n, title in enumerate(header.titles) if rows and _is_wall(title, rows[0][n])), None)
    if wall is None or wall == time.position:
        return header
    is_stamp, title = stamps.is_stamp(rows[0][time.position]), header.titles[wall]
    counts, dates = [], []
    for row in rows:
        with suppress(ValueError):
            cell = row[time.position]
            counts.append(stamps.parse_stamp(cell) if is_stamp else cells.parse_number(cell, mark))
            dates.append(row[wall])
    if not is_whole_time(time.title) and any(later < earlier for earlier, later in pairwise(counts)):
        logger.warning(
            "%s: %s starts again, so the time is read from %s", path, quoted(time.title), quoted(title)
        )
        return replace(header, columns=header.columns | {"time": Column(wall, title, None)}, date=None)
    span_s = _span_s(dates)
    if is_stamp or not span_s >= _SHORTEST_S or not counts[-1] > counts[0]:
        return header
    tick_s, stated_s = span_s / (counts[-1] - counts[0]), time.unit[0] if time.unit else 1.0
    unit_s = min(_UNITS, key=lambda unit_s: abs(math.log(tick_s / unit_s)))
    if unit_s != stated_s and abs(tick_s / unit_s - 1) < 0.02 + 2 / span_s:
        logger.warning(
            "%s: %s is taken as %s, as %s shows", path, quoted(time.title), _UNITS[unit_s], quoted(title)
        )
        return replace(header, columns=header.columns | {"time": time._replace(unit=(unit_s, 0.0))})
    # The date may run further, as a paused test's time stands still.
    if tick_s < stated_s * (0.8 - 2 / span_s):
        text = "%s: %s and %s disagree; the first is used, and --column time=HEADER chooses"
        logger.warning(text, path, quoted(time.title), quoted(title))
    return header


def _is_wall(title: str, cell: str) -> bool:
    return bool(_WALL.fullmatch(letters(title))) and stamps.has_date(cell) and ":" in cell


def _span_s(dates: list[str]) -> float:
    """The shorter span, if day and month could be either way round."""
    spans_s = []
    for order in DateOrder:
        with suppress(ValueError, IndexError):
            spans_s.append(abs(stamps.parse_stamp(dates[-1], order) - stamps.parse_stamp(dates[0], order)))
    return min(spans_s, default=math.nan)
