"""What the gaps between remembered rows may hide. Most are a parked pack."""

from typing import NamedTuple

import numpy as np

from bmsd.estimation.learning.cell import GAP_SIGMA
from bmsd.estimation.learning.rows import Rows
from bmsd.estimation.learning.solver import quantile
from bmsd.estimation.learning.thinning import UNTHINNED_ROWS
from bmsd.estimation.model import Floats

_SHOWN_SOC, _FURTHEST_SOC = 0.02, 0.25
_HIDDEN_SOC = 0.15
_PARKED_GAPS = 4  # assumed before any was seen
# Of the ties over hidden trips, which a steeper curve would make shorter. A plateau has nothing but ties.
_LOOSENESS = 4.0
_USUAL_SHARE = 0.8
_CHARGED_SOC, _MISSED_SHARE = 0.1, 0.6


class Gaps(NamedTuple):
    sigma: float  # of the SOC, over one in which the voltage shows nothing
    variances: Floats  # that each adds to its row's tie


def judge_gaps(rows: Rows, drawn_socs: Floats, lows: Floats, highs: Floats, *, flat: bool) -> Gaps:
    """Each row's voltage allows the SOCs from `lows` to `highs`. A gap over which it moved ties nothing."""
    drawn, gaps = drawn_socs[1:], rows.after_gap[1:]
    apart = np.maximum(lows[1:] + drawn - highs[:-1], lows[:-1] - drawn - highs[1:]).clip(0.0, _FURTHEST_SOC)
    # Where many gaps hide a trip that shows, others hide one too short to.
    hidden = _HIDDEN_SOC * (gaps @ (apart > _SHOWN_SOC) / (gaps.sum() + _PARKED_GAPS)) ** 2
    if flat:
        hidden = max(hidden, _hidden_trip_sigma(rows, drawn_socs))
        # A start at full most likely follows a charge, which no voltage shows from the upper plateau.
        apart[rows.missing[1:] > 0] = _FURTHEST_SOC
    loose = 1.0 if flat else _LOOSENESS
    variances = gaps * ((GAP_SIGMA + loose * hidden) ** 2 + (4 * loose * apart) ** 2)
    return Gaps(GAP_SIGMA + hidden, np.append(0.0, variances))


def hidden_charge_sigma(rows: Rows, slips: Floats) -> float:
    """On a flat curve. Where the charges in gaps leave no sign of full, the smaller ones are missed."""
    gaps = rows.after_gap[1:][-UNTHINNED_ROWS:]
    charges = (slips * (slips > _CHARGED_SOC) * (rows.missing == 0))[1:][-UNTHINNED_ROWS:]
    return float(_MISSED_SHARE * (gaps @ charges) / (gaps.sum() + _PARKED_GAPS))


def _hidden_trip_sigma(rows: Rows, drawn_socs: Floats) -> float:
    """No voltage shows a trip on a plateau, but the next charge to full takes that much more."""
    fulls = np.flatnonzero(rows.missing)
    fulls = fulls[fulls >= rows.size - UNTHINNED_ROWS]
    counted = np.cumsum(drawn_socs) - rows.top - rows.missing
    drawn, variances, gaps = (
        np.diff(each[fulls]) for each in (counted, np.cumsum(rows.variance), np.cumsum(rows.after_gap))
    )
    trips = np.maximum(-drawn - np.sqrt(variances + _SHOWN_SOC**2), 0)[gaps > 0]
    # One outage says nothing of the gaps to come, and two say little.
    trust = float(np.clip((gaps.sum() - 1) / _PARKED_GAPS, 0, 1))
    return trust * quantile(np.append(trips / np.sqrt(gaps[gaps > 0]), 0.0), _USUAL_SHARE)
