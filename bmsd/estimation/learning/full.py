"""Where a pack's full charges end, among the SOCs of a fit."""

from itertools import pairwise
from math import hypot
from typing import NamedTuple

import numpy as np

from bmsd.estimation.circuit import SOC_GRID
from bmsd.estimation.learning.fit import KNOTS, Fit
from bmsd.estimation.learning.library import Library
from bmsd.estimation.learning.rows import Rows
from bmsd.estimation.learning.solver import quantile
from bmsd.estimation.model import Floats

# Of the typical curve. Charges that end lower were stopped short by choice: a high-nickel cell at 80 % reads
# up to 0.89, and the lowest full of a measured car 0.915.
_LOWEST_FULL_SOC = 0.9
_SURELY_FULL_SOC = 0.98
# Likewise. Up to the first, a daily limit is as likely as a maker's full. From the second it is not.
_LIMIT_SOCS = (0.935, 0.96)
_SAME_END, _APART = 0.025, 0.05
_FEW_PEAKS, _STRAY_ROWS = 10, 1
_HABIT_ENDS, _FEW_FALLS, _LIFTED_ROWS = 3, 3, 300
PROVING_ROWS = 16  # after an unseen charge, before it may raise full
_TAPER_ROWS, _STEADY_SHARE, _ROWS_TO_END = 5, 0.9, 2
_CHARGING_C_RATE, _FAST_C_RATE = 0.02, 0.15
_FULL_SIGMA, _FIRST_FULL_SIGMA, _LIMIT_SIGMA = 0.008, 0.035, 0.045
_UNSEEN_SIGMAS = {False: 0.04, True: 0.1}  # by whether the curve is flat


class Full(NamedTuple):
    soc: float
    sigma: float
    short_chance: float = 0.0  # that the pack was stopped short there, and is full where the library says

    @property
    def seen(self) -> bool:
        return self.short_chance < 1 / 2


def find_full(fit: Fit, tops: Floats, curve_v: Floats, library: Library, full_v: float | None) -> Full | None:
    """`tops` is each row's highest SOC, `curve_v` is over KNOTS, and `full_v` is the owner's."""
    rows = fit.rows
    if library.flat:
        return Full(1.0, _FULL_SIGMA) if rows.missing.any() else None
    if full_v is not None:
        full = float(np.interp(full_v, curve_v, KNOTS))
        return Full(full, _FULL_SIGMA) if full < tops.max() + _APART else None
    lowest, surely = np.interp(
        np.interp([_LOWEST_FULL_SOC, _SURELY_FULL_SOC], SOC_GRID, library.typical_v), curve_v, KNOTS
    )
    if not (ends := _full_ends(tops, lowest, surely)):
        return None
    unlifted = tops - _lifts(rows, fit.slips())
    others = _full_ends(unlifted, lowest, surely)
    if len(others) >= _HABIT_ENDS and unlifted[others[0]] < tops[ends[0]] - _APART:
        tops, ends = unlifted, others
    full = quantile(tops[ends], 0.9)
    doubt = limit_doubt(float(np.interp(full, KNOTS, curve_v)), library)
    steady, fast = _untapered([_last_c_rates(rows, tops, end) for end in ends])
    # A slow charge's taper may be too short to show, so the voltage has more of a say.
    short_chance = 1.0 if fast and full < surely else doubt * steady
    # The first few may all have been stopped short.
    sigma = hypot(max(_FIRST_FULL_SIGMA / len(ends), _FULL_SIGMA), max(doubt, short_chance) * _LIMIT_SIGMA)
    return Full(full, sigma, short_chance)


def unseen_full(top: float, library: Library) -> Full:
    return Full(top, _UNSEEN_SIGMAS[library.flat], 1.0)


def limit_doubt(rest_v: float, library: Library) -> float:
    """From 0 to 1: how much charges that end at this voltage look like those under a daily limit."""
    return float(np.interp(library.typical_soc(rest_v), _LIMIT_SOCS, (1, 0)))


def _full_ends(tops: Floats, lowest: float, surely: float) -> list[int]:
    """Their rows. One high start may be any point of a discharge. Two alike are where a charger stops."""
    peaks = sorted(((float(tops[row]), row) for row in _peak_rows(tops)), reverse=True)

    def alike(peak: float) -> list[int]:
        return [row for other, row in peaks if peak - _SAME_END < other <= peak]

    usual = next((rows for peak, _ in peaks if peak > lowest and len(rows := alike(peak)) > 1), [])
    # One charge without the daily limit outranks any number with it.
    top, limit = peaks[0][0], tops[usual[0]] if usual else lowest
    beyond = top > limit + _APART and np.count_nonzero(tops > limit + _SAME_END) > _STRAY_ROWS
    alone = (beyond or len(peaks) < _FEW_PEAKS) if top > surely else beyond and usual
    return alike(top) if alone else usual


def _lifts(rows: Rows, slips: Floats) -> Floats:
    """How far each row may read too high: a voltage that did so for a while falls back with nothing drawn."""
    lifts, thinned = np.zeros(rows.size), np.diff(rows.cycles, prepend=0) > _APART
    breaks = [0, *np.flatnonzero(thinned | (np.abs(slips) > _APART)).tolist()]
    fallen = [(start, stop) for start, stop in pairwise(breaks) if slips[stop] < 0 and not thinned[stop]]
    # Where many do, the gateway misses trips.
    if len(fallen) <= _FEW_FALLS:
        for start, stop in fallen:
            lifts[start:stop] = -slips[stop] * (stop - start < _LIFTED_ROWS)
    if breaks[-1] > max(rows.size - PROVING_ROWS, 0) and slips[breaks[-1]] > 0:
        lifts[breaks[-1] :] = 1.0  # it may yet do so
    return lifts


def _peak_rows(socs: Floats) -> list[int]:
    """That of the highest SOC of each excursion."""
    peaks, climbing, extreme, at = [], True, float(socs[0]), 0
    for row, soc in enumerate(socs.tolist()):
        if (soc > extreme) == climbing:
            extreme, at = soc, row
        elif abs(soc - extreme) > _APART:
            if climbing:
                peaks.append(at)
            climbing, extreme, at = not climbing, soc, row
    return [*peaks, at] if climbing else peaks


def _untapered(charges: list[Floats | None]) -> tuple[bool, bool]:
    """A charge slows before it is full. Whether most did not, and whether over two in three ended fast."""
    seen = [c_rates for c_rates in charges if c_rates is not None]
    steady = sum(bool(each[-1] > _STEADY_SHARE * each.max()) for each in seen)
    # A taper falls from row to row, and a charger's step only once.
    fast = sum(
        bool(each[-1] + _ROWS_TO_END * quantile(np.diff(each[-4:]), 0.5) > _FAST_C_RATE) for each in seen
    )
    return 2 * steady > len(charges), 3 * fast > 2 * len(charges)


def _last_c_rates(rows: Rows, tops: Floats, peak: int) -> Floats | None:
    """Of the charge that ended there, if it was seen."""
    last = int(np.flatnonzero(rows.c_rate[: peak + 1] < -_CHARGING_C_RATE).max(initial=0))
    if last < _TAPER_ROWS or tops[last : peak + 1].min() < tops[peak] - _SAME_END:
        return None
    # The last row's mean has some of the rest after it.
    c_rates = -rows.c_rate[last - _TAPER_ROWS : last]
    return c_rates if c_rates.min() > _CHARGING_C_RATE else None
