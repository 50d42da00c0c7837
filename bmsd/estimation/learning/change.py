"""Whether the newest rows are of the pack that was learned. Each takes a fit that was only adjusted."""

from math import copysign, exp, hypot, log

import numpy as np

from bmsd.estimation.learning.cell import BEYOND_SOC, TYPICAL_SOH_SIGMA, LearnedCell
from bmsd.estimation.learning.fit import Fit
from bmsd.estimation.types import Belief

# Logarithms of a ratio.
_OTHER_CAPACITY, _OTHER_RESISTANCE = 0.1, 0.4
_OTHER_SIZE, _LEAST_CHANGE, _LEAST_SERIES_CHANGE = 0.15, 0.1, 0.06
_CAPACITY_SIGMA, _RESISTANCE_SIGMA = 0.03, 0.07  # by which an unchanged pack's checks scatter

_RESIZED_SOHS = (0.2, 3.0)  # beyond these it is the current's scale that has changed
_OTHER_ERRORS, _OTHER_ERROR_V = 3.0, 0.01
_STRAY_SIGMAS, _DRIVEN_STEP_POWER = 3.0, 5.0
_SEASON_C, _MEASURED_C, _BEYOND_SHARE = 5.0, 0.1, 0.4


def is_another(fit: Fit, cell: LearnedCell) -> bool:
    if _beyond_curve(fit, cell):
        return False
    capacity = abs(log(fit.capacities[-1] / cell.soh))
    if not cell.flat and capacity > max(_OTHER_CAPACITY, 2 * fit.capacity_sigma):
        return True
    resistance = abs(fit.impedance.log_resistances[0] - cell.impedance.log_resistances[0])
    unexplained = fit.error_v > max(_OTHER_ERRORS * cell.error_v, _OTHER_ERROR_V)
    return _in_season(fit, cell) and bool(resistance > _OTHER_RESISTANCE or unexplained)


def resized_soh(fit: Fit, cell: LearnedCell, *, suspected: bool) -> Belief | None:
    """If a parallel module has dropped out or was added.

    The resistance then moves against the capacity, by the same ratio, and shows that even on a plateau.
    Under a temperature that is only assumed, the weather would do the same.
    """
    if _beyond_curve(fit, cell) or not _in_season(fit, cell) or np.ptp(cell.seen_c) < _MEASURED_C:
        return None
    usual = float(fit.rows.temperature_c.mean()), float(fit.socs.mean())
    learned, now = cell.impedance.resistances(*usual), fit.impedance.resistances(*usual)
    conductance, series = log(learned.sum() / now.sum()), log(learned[0] / now[0])
    capacity = log(fit.capacities[-1] / cell.soh)
    # On a plateau, a few rows may show any capacity at all.
    stray_sigma = cell.flat * (capacity - conductance) / _STRAY_SIGMAS
    trust = 1 / (1 + (hypot(fit.capacity_sigma, _CAPACITY_SIGMA, stray_sigma) / _RESISTANCE_SIGMA) ** 2)
    size = conductance + trust * (capacity - conductance)
    side = copysign(1, size)
    if fit.rows.step_power.sum() < _DRIVEN_STEP_POWER:
        # Under a store's smooth load, hysteresis passes for resistance.
        resized = min(side * conductance, side * capacity) > _OTHER_SIZE
    else:
        # A poor joint moves only the series resistor, and a change of habit only the pairs.
        moved = side * conductance > _LEAST_CHANGE and side * series > _LEAST_SERIES_CHANGE
        resized = moved and abs(size) > (_LEAST_CHANGE if suspected else _OTHER_SIZE)
    soh, (least, most) = cell.soh * exp(size), _RESIZED_SOHS
    return Belief(soh, TYPICAL_SOH_SIGMA * exp(size)) if resized and least < soh < most else None


def _beyond_curve(fit: Fit, cell: LearnedCell) -> bool:
    """There it was only a guess."""
    low, high = cell.seen_soc
    return bool(np.mean((fit.socs < low - BEYOND_SOC) | (fit.socs > high + BEYOND_SOC)) > _BEYOND_SHARE)


def _in_season(fit: Fit, cell: LearnedCell) -> bool:
    """In one that has not been seen, the resistance is expected to surprise."""
    coldest_c, hottest_c = cell.seen_c
    return bool(coldest_c - _SEASON_C < fit.rows.temperature_c.mean() < hottest_c + _SEASON_C)
