"""What the charge counted across a flat curve's plateau says of the capacity, and how surely."""

from math import hypot

import numpy as np
from numpy.typing import NDArray

from bmsd.estimation.learning.cell import KNEE_SOC, cold_sigma
from bmsd.estimation.learning.rows import Rows
from bmsd.estimation.learning.solver import quantile
from bmsd.estimation.model import Floats

Mask = NDArray[np.bool_]

_BROKEN_SOC = 0.05
_LEAST_SOH = 0.25
_HELD_BACK_PER_C_RATE, _HIDDEN_SHARE = 0.05, 0.15
_BOTH_WAYS_SHARE = 0.5
_PARKED_C_RATE, _PARKED_HOURS, _PARKED_SHARE = 0.05, 0.25, 0.6


def soh_between_knees(rows: Rows, read_socs: Floats, widths: Floats, offset_c_rate: float) -> float | None:
    """From each row that reads below the plateau to the nearest at full, where no gap lies between."""
    fulls, lows = np.flatnonzero(rows.missing), np.flatnonzero(read_socs + widths < KNEE_SOC)
    if not (len(fulls) and len(lows)):
        return None
    fulls = fulls[np.rint(np.interp(lows, fulls, np.arange(len(fulls)))).astype(int)]
    drawn, gaps = np.cumsum(rows.drawn - offset_c_rate * rows.hours), np.cumsum(rows.after_gap)
    sohs = (drawn[lows] - drawn[fulls] + rows.top[fulls]) / (1 - rows.missing[fulls] - read_socs[lows])
    sohs = sohs[(gaps[lows] == gaps[fulls]) & (sohs > _LEAST_SOH)]
    return quantile(sohs, 0.5) if len(sohs) else None


def tied_to_full(rows: Rows, slips: Floats) -> Mask:
    """All, if none is full. The others lie where the last curve put them, and would vote for its capacity."""
    return _in_stretch_with_full(rows, np.abs(slips) > _BROKEN_SOC) | (not rows.missing.any())


def shows_offset(rows: Rows) -> bool:
    """Whether the count comes back to where it was, or the pack mostly stands.

    While it runs one way, an offset only stretches it, and would be fitted to where the library has its step.
    """
    less, more = sorted(np.maximum(side * rows.drawn, 0).sum() for side in (1, -1))
    parked = (np.abs(rows.c_rate) < _PARKED_C_RATE) & ((rows.step_power == 0) | (rows.hours > _PARKED_HOURS))
    return bool(less > _BOTH_WAYS_SHARE * more or rows.hours @ parked > _PARKED_SHARE * rows.hours.sum())


def held_back_share(rows: Rows, lowest: Mask, at_low: Mask) -> float:
    """Of the capacity. Cold brings the knee forward, and so does a load, for minutes after."""
    load_c_rate = max(float(np.maximum(rows.fast_c_rate, rows.slow_c_rate)[at_low].min()), 0.0)
    return hypot(cold_sigma(float(rows.temperature_c[lowest].max())), _HELD_BACK_PER_C_RATE * load_c_rate)


def hidden_share(rows: Rows, lowest: Mask) -> float:
    """Of the rating. A gap may hide a trip, though hardly in each of several discharges."""
    if _in_stretch_with_full(rows, rows.after_gap > 0)[lowest].any():
        return 0.0
    return _HIDDEN_SHARE / len(set(np.cumsum(rows.missing > 0)[lowest].tolist()))


def _in_stretch_with_full(rows: Rows, breaks: Mask) -> Mask:
    stretches = np.cumsum(breaks)
    return np.bincount(stretches, rows.missing)[stretches] > 0
