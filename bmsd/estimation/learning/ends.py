"""The emptiest and the fullest sure reading of a young pack.

The charge between two rest voltages is how a fuel gauge measures a capacity. The rows' means blur them, as
the rest before a charge and the end of its taper may last only seconds.
"""

from math import isfinite
from typing import NamedTuple

from bmsd.estimation.learning.memory import STALE_S, Memory
from bmsd.estimation.learning.reader import PackReading
from bmsd.estimation.learning.rows import Rows

_REACH = 0.3  # a reading may be so much vaguer, for each unit of SOC that it lies further out


class End(NamedTuple):
    cost: float
    rest_v: float
    error_v: float
    row: int
    drawn: float  # since that row


class Ends:
    """Each is kept beside the row before it, counted among those ever remembered."""

    def __init__(self) -> None:
        self._both: list[End] = []

    def offer(self, reading: PackReading, age_s: int, memory: Memory) -> None:
        if age_s < STALE_S and memory.added:
            return
        place = (reading.rest.cell_v, reading.rest.error_v, memory.added - 1, memory.drawn_since_row)
        new = [End(reading.noise_sigma + side * _REACH * reading.soc, *place) for side in (1, -1)]
        self._both = list(map(min, new, self._both or new))

    def beside(self, rows: Rows, added: int) -> tuple[End, ...]:
        """Each beside one of these rows, the newest of `added`. A gap may have come after the row before it,
        so that is the row that it fell in, once that has ended."""
        ends = []
        for end in self._both:
            if (row := end.row + 1 - added + rows.size) >= rows.size:
                ends.append(end._replace(row=rows.size - 1))
            elif row >= 0:
                ends.append(end._replace(row=row, drawn=end.drawn - float(rows.drawn[row])))
        return tuple(ends)

    def snapshot(self) -> list[list[float]]:
        return [[round(value, 4) for value in end] for end in self._both]

    def restore(self, snapshot: list[list[float]]) -> None:
        both = [End(float(a), float(b), float(c), int(row), float(d)) for a, b, c, row, d in snapshot]
        if len(both) not in (0, 2) or not all(isfinite(sum(end)) for end in both):
            raise ValueError("the ends of the pack's range are malformed")
        self._both = both
