"""A drive schedule: a table of time and speed."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bmsd.config.text import quoted
from bmsd.errors import InputError
from bmsd.logs.source import Source, open_source
from bmsd.logs.table import cells
from bmsd.logs.table.header import DELIMITERS, letters, split

_TIME = re.compile(r"(test)?time(s|secs?|seconds)?")
_SPEED = re.compile(r"(vehicle|target)?speed(.*)")
_KMH_PER_UNIT = {"kmh": 1.0, "kph": 1.0, "mph": 1.609344, "ms": 3.6, "mps": 3.6}
_MAX_KMH, _MAX_SPAN_S = 400, 7 * 86_400


def read_schedule(path: Path) -> list[float]:
    """The speeds in km/h, at 1 Hz."""
    with open_source(path) as source:
        points = np.array(list(_points(source)))
        if source.truncated:
            raise InputError(f"{path}: the gzip data is cut short")
    if len(points) < 2 or not 1 <= points[-1, 0] - points[0, 0] <= _MAX_SPAN_S:
        raise InputError(f"{path}: a schedule needs at least two rows, and must last from a second to a week")
    time_s, speed_kmh = points.T
    speeds: list[float] = np.interp(np.arange(time_s[0], time_s[-1] + 0.5), time_s, speed_kmh).tolist()
    return speeds


def _points(source: Source) -> Iterator[tuple[float, float]]:
    header, delimiter, columns, kmh_per_unit = _header(source)
    head = (cell for line in source.head_lines[header:] for cell in split(line, delimiter))
    mark, last_s = cells.decimal_mark(head) or ".", -np.inf
    for first, text in source.blocks():
        for number, line in enumerate(text.split("\n"), first):
            row = split(line, delimiter)
            if number <= header or not any(row) or line.startswith("#"):
                continue
            try:
                time_s, speed = (cells.parse_number(row[n] if n < len(row) else "", mark) for n in columns)
            except ValueError as error:
                raise source.error(number, str(error)) from error
            if not time_s > last_s:
                raise source.error(number, "the time is missing, or is not after the row before")
            if not 0 <= speed * kmh_per_unit <= _MAX_KMH:
                raise source.error(number, f"the speed is missing, or is not from 0 to {_MAX_KMH} km/h")
            last_s = time_s
            yield time_s, speed * kmh_per_unit


def _header(source: Source) -> tuple[int, str, tuple[int, int], float]:
    """Its line, the delimiter, the positions of time and speed, and the speed's unit."""
    for number, line in enumerate(source.head_lines[:50], 1):
        for delimiter in DELIMITERS:
            titles = split(line, delimiter)
            times = [n for n, title in enumerate(titles) if _TIME.fullmatch(letters(title))]
            speeds = [
                (n, found[2]) for n, title in enumerate(titles) if (found := _SPEED.fullmatch(letters(title)))
            ]
            if times and speeds:
                position, unit = speeds[0]
                if unit not in _KMH_PER_UNIT:
                    cause = (
                        f"{quoted(titles[position])} needs a unit: name it speed_kmh, speed_mph or speed_ms"
                    )
                    raise source.error(number, cause)
                return number, delimiter, (times[0], position), _KMH_PER_UNIT[unit]
    raise InputError(f"{source.path}: not a schedule: no header names time_s and speed_kmh")
