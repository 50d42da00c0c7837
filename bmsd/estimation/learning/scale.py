"""Where 0 and 1 lie on a fitted curve.

Full is where the pack's own charges end. Empty is seldom seen, so the curve is laid on each of the library's,
stretched and shifted, and they vote on the rest by how well they fit and how usual a capacity they give.
"""

from math import hypot
from typing import NamedTuple

import numpy as np

from bmsd.estimation.circuit import SOC_GRID, rising
from bmsd.estimation.learning.cell import KNEE_SOC, LearnedCell
from bmsd.estimation.learning.ends import End
from bmsd.estimation.learning.fit import KNOTS, Fit, Work
from bmsd.estimation.learning.full import find_full, unseen_full
from bmsd.estimation.learning.library import SOCS, Library
from bmsd.estimation.learning.plateau import held_back_share, hidden_share
from bmsd.estimation.learning.rows import RUN_SOC
from bmsd.estimation.model import Floats, Range
from bmsd.estimation.types import Belief

_POINTS = 20
_SOHS = np.geomspace(0.25, 4.0, 140)
_SHIFTS = 0.07 * np.sinh(np.linspace(-1.9, 1.9, 13))  # of SOC
# How two cells of one family differ: deviations, each with the span of SOC over which it renews itself.
_UNLIKE_V = ((0.008, 10.0), (0.008, 0.3), (0.003, 0.01))
_UNLIKE_SOC = ((0.008, 0.3), (0.005, 0.01))
_FREEDOM = 6.0
_FEATURES_PER_SOC = 15.0  # how many independent things a whole curve has to say
_PLATEAU_START, _PLATEAU_END, _LEAST_PLATEAU_SOC = 0.3, 0.9, 0.05
# A vote's error, as a share of the charge not seen; by whether the curve is flat.
_UNSEEN_SHARES = {False: 0.15, True: 0.5}
_LEAST_SHARE, _SENSOR_SHARE = 0.02, 0.015  # of the capacity
# The deviations are those below and above: a pack in use has lost capacity far more often than gained.
_USUAL_SOHS, _SOH_SIGMAS = (0.92, 0.97), (0.09, 0.04)
# Unseen SOCs and the reserve at each; by whether a discharge came near the lowest row.
_RESERVES = {True: ((0, 0.06, 0.12), (0, 0.03, 0)), False: ((0, 0.06, 0.12, 0.24), (0, 0.025, 0.025, 0))}
_NEAR_LOW_SOC, _AT_LOW_SOC, _DISCHARGED = 0.1, 0.01, 0.01
_HALF_SURE_CYCLES = 0.9
_END_UNLIKE_V, _END_UNLIKE_SOC = 0.01, 0.012
_KNEE_UNLIKE_V = 0.02
_GIVEN_ODDS = 100.0
_EMPTY_SIGMA = 0.03
_RESERVE_SIGMA = 0.04  # makers put empty anywhere down the knee of a sloping curve
_FIRST_ERROR_V = 0.012  # a fit of less than a cycle or two explains its own rows far better than the next
_MOST_SLOWED = 0.7  # of the pace at which a curve falls below what was seen
_BEYOND_SHARE = 0.25  # of the way past what was seen


class Placed(NamedTuple):
    cell: LearnedCell
    socs: Floats  # of each row
    sohs: Floats


class _Votes(NamedTuple):
    """For each curve of the library, shift of its voltage and stretch."""

    empties: Floats  # where its 0 falls among the fit's SOCs
    stretches: Floats
    weights: Floats


class Known(NamedTuple):
    """What the rows do not say."""

    full_v: float | None = None  # the owner's, at rest
    soh: Belief | None = None  # the owner's
    ends: tuple[End, ...] = ()


def place(fit: Fit, fits: int, library: Library, known: Known) -> Work[Placed]:
    """The cell that the fit describes."""
    capacities, tops = fit.capacities, fit.socs + fit.rows.top / fit.capacities
    curve_v = np.maximum.accumulate(fit.curve_v) + 1e-6 * KNOTS
    tied = fit.tied
    # The lowest row may be a stray, unless the counted charge ties it to the rest.
    strays = int(fit.rows.after_gap[1:].any() and tied.sum() > 1)
    low, high = float(np.partition(fit.socs[tied], strays)[strays]), float(fit.socs.max())
    found = find_full(fit, tops, curve_v, library, known.full_v)
    votes = yield from _lay_on_library(fit, curve_v, low, high, library)
    anchored = found is not None or not library.flat  # else the rows may lie anywhere on the plateau
    seen_ends = [end for end in known.ends if anchored and tied[end.row] and end.rest_v < library.telling_v]
    ends = [float(fit.socs[end.row] - end.drawn / capacities[end.row]) for end in seen_ends]
    for at, end in zip(ends, seen_ends, strict=True):
        votes = _through(votes, at, end, library)
    yield
    full = found or unseen_full(float(np.append(tops, ends).max()), library)
    fulls = full.soc + full.short_chance * np.maximum(votes.empties + votes.stretches - full.soc, 0)

    lowest, least_share = tied & (fit.socs < low + _NEAR_LOW_SOC), _LEAST_SHARE
    if library.flat:
        at_low = tied & (fit.socs < low + _AT_LOW_SOC)
        least_share = hypot(least_share, held_back_share(fit.rows, lowest, at_low))
    else:
        votes = _with_reserve(votes, low, bool((fit.rows.drawn[lowest] > _DISCHARGED).any()))

    # The rating speaks of the pack as it was first seen. What it has lost since was measured.
    first_sohs = (fulls - votes.empties) * capacities[0]
    seen_soh = ((found.soc if found else high) - low) * capacities[0]
    vote_sigmas = _vote_sigmas(seen_soh, (high - low) * capacities[0], library.flat, least_share)
    chances, belief = _weigh_by_rating(first_sohs, votes.weights, vote_sigmas, seen_soh, known.soh)
    yield
    # A pack holds no less than was seen to go into it, whatever its rating.
    span = max(belief.value / float(capacities[0]), float(np.ptp(ends)) if ends else 0.0)
    # Where full was not seen, the library knows the SOC at the top better than it knows the stretch.
    short = _belief((fulls - full.soc) / (fulls - votes.empties), chances)
    zero, full_sigma = full.soc + short.value * span - span, hypot(short.sigma, full.sigma)
    low_v = float(np.interp(low, KNOTS, curve_v))
    if not anchored:
        zero = low - span * _held_by_knee((low - zero) / span, low_v, library)
    soh, span_sigma = span * float(capacities[-1]), belief.sigma / belief.value
    if library.flat:
        # Only a doubt: the knee is near empty, whatever brought it so soon.
        span_sigma = hypot(span_sigma, min(hidden_share(fit.rows, lowest), max(1 - soh, 0.0)) / soh)
    else:
        span_sigma = max(span_sigma, min(_RESERVE_SIGMA, library.typical_soc(low_v) / 2))

    grid, socs = zero + span * SOC_GRID, SOC_GRID.clip(0, 1)
    nearest = grid.clip(low, high)
    # Short trips show the curve's slope only roughly, and the first doubt leaves as they add up.
    cycles = float(np.ptp(fit.rows.cycles))
    left_sigma = library.unknown_cell.shape_sigma / (1 + (cycles / _HALF_SURE_CYCLES) ** 2)
    if not anchored and low - zero < KNEE_SOC * span:
        # It is counted up from the one end that it has shown.
        scale_sigma = np.hypot(socs * span_sigma, (1 - socs) * _EMPTY_SIGMA)
    else:
        scale_sigma = np.hypot((1 - socs) * span_sigma, socs * full_sigma)
    first_error_v = _FIRST_ERROR_V / (1 + 2 * cycles * anchored)
    if library.flat and full.seen and fit.rows.longest_runs()[0] < RUN_SOC:
        # A charge does not show where a discharge's plateau lies, and one read low would undo a full.
        first_error_v = library.unknown_cell.error_v
    cell = LearnedCell(
        ocv_v=_continued_v(
            curve_v, (low, high), (zero, zero + span), votes._replace(weights=chances), library
        ),
        shape_sigma=(0.0 if library.flat else _BEYOND_SHARE) * np.abs(grid - nearest) / span,
        scale_sigma=np.maximum(scale_sigma, left_sigma),
        flat=library.flat,
        impedance=fit.impedance,
        error_v=hypot(fit.error_v, first_error_v),
        offset_c_rate=fit.offset_c_rate,
        gap_sigma=fit.gap_sigma,
        soh=soh,
        soh_sigma=soh * hypot(span_sigma, full_sigma, fit.capacity_sigma, _SENSOR_SHARE),
        seen_soc=(max((low - zero) / span, 0.0), min((high - zero) / span, 1.0)),
        seen_c=(float(fit.rows.temperature_c.min()), float(fit.rows.temperature_c.max())),
        full_seen=full.seen,
        fits=fits,
    )
    return Placed(cell, (fit.socs - zero) / span, span * capacities)


def _held_by_knee(soc: float, rest_v: float, library: Library) -> float:
    """With no full to hold them, rows drift along a plateau. Only one below it shows where they are."""
    if rest_v >= library.telling_v:
        return soc
    low, high = (library.typical_soc(rest_v + side * _KNEE_UNLIKE_V) for side in (-1, 1))
    return float(np.clip(soc, low - _EMPTY_SIGMA, high + _EMPTY_SIGMA))


def _lay_on_library(fit: Fit, curve_v: Floats, low: float, high: float, library: Library) -> Work[_Votes]:
    places = np.linspace(low, min(high, _PLATEAU_END) if library.flat else high, _POINTS)
    if library.flat and places[-1] - low > _LEAST_PLATEAU_SOC:
        # Its fitted curve leans on the last one, and would vote for the capacity that was assumed.
        places, volts, level = fit.rest_voltages(places)
    else:
        volts, level = np.interp(places, KNOTS, curve_v), fit.level_covariance(places)
    stretches = _SOHS / fit.capacities[-1]
    stretches = stretches[stretches > min(0.75 * (high - low), stretches[-2])]
    apart, slopes = np.subtract.outer(places, places), np.interp(places, KNOTS, np.gradient(curve_v, KNOTS))
    unlike_v, unlike_soc = (
        sum(sigma**2 * np.exp(-0.5 * (apart / span) ** 2) for sigma, span in parts)
        for parts in (_UNLIKE_V, _UNLIKE_SOC)
    )
    covariance = level + unlike_v + unlike_soc * np.outer(slopes, slopes)
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    empties, misfits = [], []
    # Each place's SOC, from a point that is known on the library's curve: full if flat, or else the middle.
    known = 1.0 if library.flat else places[_POINTS // 2]
    from_known = (places[:, None, None] - known) / stretches
    for curve in library.curves_v:
        socs = np.ones(1) if library.flat else np.interp(volts[_POINTS // 2], curve, SOCS) + _SHIFTS
        # With the stretch as the last axis, each search starts near its answer.
        errors_v = volts[:, None] - np.interp(from_known + socs[:, None], SOCS, curve).reshape(
            len(places), -1
        )
        # Student's distribution: the pack may be like none of them.
        squares = np.square(whiten @ errors_v).sum(axis=0).reshape(len(socs), -1)
        empties.append(known - np.outer(socs, stretches))
        misfits.append((_FREEDOM + _FEATURES_PER_SOC * (high - low)) / 2 * np.log1p(squares / _FREEDOM))
        if len(empties) % 3 == 0:
            yield
    weights = library.weights[:, None, None] * np.exp(np.min(misfits) - np.array(misfits))
    if not library.flat:
        weights *= np.gradient(_SHIFTS)[:, None]
    return _Votes(np.array(empties), stretches, weights / weights.sum())


def _through(votes: _Votes, at: float, end: End, library: Library) -> _Votes:
    """Favour the votes whose curve has the end's voltage `at` that SOC of the fit."""
    volts = end.rest_v + hypot(end.error_v, _END_UNLIKE_V) * np.array([-1, 1])
    low, high = np.array([np.interp(volts, curve, SOCS) for curve in library.curves_v]).T[..., None, None]
    apart = (at - votes.empties) / votes.stretches - (low + high) / 2
    squares = apart**2 / (((high - low) / 2) ** 2 + _END_UNLIKE_SOC**2)
    weights = votes.weights * (1 + squares / _FREEDOM) ** (-(_FREEDOM + 1) / 2)
    return votes._replace(weights=weights / weights.sum())


def _with_reserve(votes: _Votes, low: float, discharged: bool) -> _Votes:
    """A pack that went down the knee of its curve was likely near its own empty, which is above a cell's.

    A charge blunts the knee, so with no discharge there it seems further off than it is.
    """
    below = np.maximum(low - votes.empties, 0.0)
    unseen_soc = float((votes.weights * below / votes.stretches).sum() / votes.weights.sum())
    reserve = np.interp(unseen_soc, *_RESERVES[discharged])
    return votes._replace(empties=votes.empties + np.minimum(reserve * votes.stretches, below))


def _vote_sigmas(seen_soh: float, seen_span: float, flat: bool, least_share: float) -> Floats:
    """Over _SOHS. A vote is only as sure as the share of its curve that was seen."""
    # A short piece fits many curves, at any stretch.
    glimpsed = np.maximum(_SOHS / (2 * max(seen_span, _AT_LOW_SOC)), 1.0)
    unseen = _UNSEEN_SHARES[flat] * glimpsed * np.maximum(_SOHS - seen_soh, 0)
    return np.asarray(np.hypot(unseen, least_share * _SOHS))


def _weigh_by_rating(
    sohs: Floats, weights: Floats, vote_sigmas: Floats, seen_soh: float, given: Belief | None
) -> tuple[Floats, Belief]:
    """The votes' new weights, and the SOH."""
    bins = np.searchsorted(_SOHS, sohs * np.sqrt(_SOHS[0] / _SOHS[1])).clip(0, len(_SOHS) - 1)
    sigmas = vote_sigmas[:, None]
    blurred = np.exp(-0.5 * ((_SOHS - _SOHS[:, None]) / sigmas) ** 2) / sigmas
    unusual = _SOHS - _SOHS.clip(*_USUAL_SOHS)
    unusual /= np.where(unusual < 0, *_SOH_SIGMAS)
    prior = (1 + unusual**2 / 4) ** -2.5  # heavy tails, so that a wrong rating is overruled
    if given:
        prior = prior + _GIVEN_ODDS * np.exp(-0.5 * ((_SOHS - given.value) / given.sigma) ** 2)
    joint = blurred * _SOHS * prior * (0.97 * min(seen_soh, _SOHS[-1]) < _SOHS)
    chances = weights * joint.sum(axis=1)[bins] + 1e-300
    of_soh = np.bincount(bins.ravel(), weights.ravel(), len(_SOHS)) @ joint + 1e-300
    return chances / chances.sum(), _belief(_SOHS, of_soh / of_soh.sum())


def _continued_v(curve_v: Floats, seen: Range, ends: Range, votes: _Votes, library: Library) -> Floats:
    """Over SOC_GRID: the fitted curve where it was seen, and the library's from there to the ends."""
    (low, high), (zero, one) = seen, ends
    grid = places = zero + (one - zero) * SOC_GRID
    if library.flat:
        # Joined to a knee, they would miss the plateau. Their own upper knee is at 1, and must come at full.
        low, high = min(low, _PLATEAU_END), max(high, _PLATEAU_START)
        places = grid + (1 - one) * np.maximum(grid - high, 0) / max(one - high, 0.01)
    nearest, likely_v = grid.clip(low, high), _likely_v(places, zero, low, votes, library)
    return rising(np.interp(nearest, KNOTS, curve_v) + likely_v - np.interp(nearest, grid, likely_v))


def _likely_v(grid: Floats, zero: float, low: float, votes: _Votes, library: Library) -> Floats:
    """How the library's curves go on beyond what was seen, each drawn out to reach 0 at `zero`."""
    curves_v, chances = [], votes.weights.sum(axis=(1, 2))
    for curve, weights, empties in zip(library.curves_v, votes.weights, votes.empties, strict=True):
        stretch, empty = ((weights * of).sum() / weights.sum() for of in (votes.stretches, empties))
        # A curve whose own 0 lies among the rows would be drawn backwards, and rise towards empty.
        slowed = min((empty - zero) / max(low - zero, 0.01), _MOST_SLOWED)
        places = grid + slowed * np.maximum(low - grid, 0)
        curves_v.append(np.interp((places - empty) / stretch, SOCS, curve))
    return np.asarray(chances @ curves_v)


def _belief(values: Floats, weights: Floats) -> Belief:
    mean = float((weights * values).sum())
    return Belief(mean, float(np.sqrt((weights * (values - mean) ** 2).sum())))
