"""Which rows a full memory forgets."""

from itertools import chain

import numpy as np
from numpy.typing import NDArray

from bmsd.estimation.learning.rows import Rows

MAX_ROWS = 2000
UNTHINNED_ROWS = 900  # so many of the newest are always whole
_PIECE_ROWS = 60  # forgotten at a time: a cycle or so, so that what stays still shows a capacity
_TYING_ROWS = 30  # on either side of those that are kept
_LONGEST_COUNT_ROWS, _LEAST_COUNT = 600, 0.4  # between a flat curve's knees
_BELOW_KNEE_V = (0.0, 0.1)  # the last count to each depth is kept


def least_needed(rows: Rows, knee_v: float) -> slice:
    """Of the older half, the piece whose neighbours are closest for its age.

    What the scale rests on stays: a rare full charge or deep discharge, and the last count between the knees.
    """
    starts, cycles = np.arange(_PIECE_ROWS, MAX_ROWS // 2, _PIECE_ROWS), rows.cycles
    apart = cycles[starts + _PIECE_ROWS] - cycles[starts - 1]
    needed, rest_v = np.zeros(len(starts), bool), rows.typical_rest_v()
    rare = [(row, row) for row in rows.beyond(slice(-UNTHINNED_ROWS, None))]
    counts = (_counts_from_full(rows, rest_v < knee_v - below_v)[-1:] for below_v in _BELOW_KNEE_V)
    for first, last in chain(rare, *counts):
        needed |= (first - _TYING_ROWS < starts + _PIECE_ROWS) & (starts <= last + _TYING_ROWS)
    order = np.lexsort((apart / (cycles[-1] - cycles[starts + _PIECE_ROWS // 2] + 1e-6), needed))
    return slice(starts[order[0]], starts[order[0]] + _PIECE_ROWS)


def _counts_from_full(rows: Rows, low: NDArray[np.bool_]) -> list[tuple[int, int]]:
    """The first and last row of each way from full to a low row, or back."""
    full = rows.missing > 0
    ends = np.flatnonzero(full | low)
    firsts, lasts, drawn = ends[:-1], ends[1:], np.cumsum(rows.drawn)
    counted = (full[firsts] != full[lasts]) & (np.abs(drawn[lasts] - drawn[firsts]) > _LEAST_COUNT)
    counted &= lasts - firsts <= _LONGEST_COUNT_ROWS
    return list(zip(firsts[counted].tolist(), lasts[counted].tolist(), strict=True))
