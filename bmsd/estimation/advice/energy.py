"""The energy that a cell has left, and how long a charge will take."""

from typing import NamedTuple

import numpy as np

from bmsd.estimation.advice.state import CellState
from bmsd.estimation.circuit import SOC_GRID, SOC_STEP

_CHARGED_C_RATE = 0.05  # where a charger's constant-voltage phase usually stops


class Reserve(NamedTuple):
    """Each for one ampere-hour of the capacity when new."""

    charge_ah: float
    energy_wh: float
    full_energy_wh: float


def reserve(
    state: CellState, drive: list[float], peak: list[float], cutoff_v: float, lowest_soc: float
) -> Reserve:
    """What a drive would get before one of its peaks met the cut-off."""
    lowest_since_full_v = np.minimum.accumulate(state.voltages(peak)[::-1])[::-1]
    empty_soc = max(float(np.interp(cutoff_v, lowest_since_full_v, SOC_GRID)), lowest_soc)
    volts = state.voltages(drive)
    stored = (np.cumsum(volts) - volts / 2) * SOC_STEP * state.soh
    at_empty, now, at_full = np.interp([empty_soc, min(state.soc, 1.0), 1.0], SOC_GRID, stored).tolist()
    return Reserve(
        max(state.soc - empty_soc, 0.0) * state.soh, max(now - at_empty, 0.0), max(at_full - at_empty, 0.0)
    )


def time_to_full_s(state: CellState, c_rate: float, full_v: float) -> float:
    """Charging at `c_rate`, a magnitude, and at constant voltage once that would pass `full_v`."""
    if state.soc >= 1:
        return 0.0
    open_v = state.voltages([0.0] * len(state.c_rates))
    resistance = np.maximum(state.voltages([-1.0] * len(state.c_rates)) - open_v, 1e-4)
    rates = np.minimum(c_rate, np.maximum((full_v - open_v) / resistance, _CHARGED_C_RATE))
    socs = np.linspace(state.soc, 1.0, 201)
    return float(np.trapezoid(3600 * state.soh / np.interp(socs, SOC_GRID, rates), socs))
