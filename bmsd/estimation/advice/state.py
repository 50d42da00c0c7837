"""One average cell, now, and what its circuit says that a load would do to it."""

from dataclasses import dataclass

import numpy as np

from bmsd.estimation.circuit import LOWEST_SOC, SOC_GRID, SOC_STEP, Circuit
from bmsd.estimation.model import Floats


@dataclass(frozen=True)
class CellState:
    circuit: Circuit
    soc: float
    soh: float
    temperature_c: float
    cell_v: float
    c_rates: list[float]  # through the series resistor and each pair's
    resistance_scale: float

    def voltages(self, c_rates: list[float]) -> Floats:
        """The voltage over SOC_GRID with these currents through the resistors."""
        return self.circuit.voltages(self.temperature_c, [self.resistance_scale * c for c in c_rates])

    def change_v(self, c_rates: Floats, seconds: Floats, soc_shift: float = 0.0) -> Floats:
        """How far the measured voltage would move: a row for each time, a column for each current.

        Predicting the change leaves out what the circuit has wrong now, such as hysteresis.
        """
        curves = self.circuit.curves(self.temperature_c)
        soc = self.soc + soc_shift - np.outer(seconds, c_rates) / (3600 * self.soh)
        kept = np.power.outer([0.0, *self.circuit.kept], seconds)[:, :, None]
        currents = c_rates + (np.array(self.c_rates)[:, None, None] - c_rates) * kept
        resistances = curves[2:].take(((soc - LOWEST_SOC) / SOC_STEP + 0.5).astype(int), axis=1, mode="clip")
        count = len(self.c_rates)
        drop_v = (np.where(currents > 0, resistances[:count], resistances[count:]) * currents).sum(axis=0)
        now_v = np.interp(self.soc, SOC_GRID, self.voltages(self.c_rates))
        change: Floats = np.interp(soc, SOC_GRID, curves[0]) - self.resistance_scale * drop_v - now_v
        return change
