"""The SOC of a resting cell, from its open-circuit voltage.

Logs seldom hold long rests at every SOC, and a network mistakes one for the slow test that it did see.
The voltage curve is less exact, but knows where it is flat.
"""

from collections import deque

import numpy as np

from bmsd.estimation.circuit import SOC_GRID, Circuit
from bmsd.estimation.types import Belief

QUIET_C_RATE = 0.025
_REST_S = 120  # shorter stops are part of any drive
_ERROR_V = 0.02  # hysteresis, the slowest relaxation and the curve's own error
_RELAXING_S = 200  # a voltage that still moves has about this long to go at its present rate
_DRIFT_WINDOW_S, _RESOLUTION_V = 60, 0.0005
_MIN_SIGMA = 0.01
_RENEW_S = 10


class Rest:
    def __init__(self, circuit: Circuit) -> None:
        self._circuit = circuit
        self._quiet_s = 0
        self._reading: Belief | None = None
        self._volts: deque[float] = deque(maxlen=_DRIFT_WINDOW_S)

    def push(self, c_rate: float, cell_v: float, temperature_c: float, age_s: int) -> Belief | None:
        """A reading if the cell is at rest: for a while, or ever since the start."""
        if not -QUIET_C_RATE < c_rate < QUIET_C_RATE:
            self._quiet_s, self._reading = 0, None
            return None
        quiet_s = self._quiet_s = min(self._quiet_s + 1, age_s)
        if quiet_s == 1:
            self._volts.clear()
        self._volts.append(cell_v)
        if quiet_s < min(_REST_S, age_s):
            return None
        if self._reading is None or quiet_s % _RENEW_S == 1:
            curve = self._circuit.curves(temperature_c)[0]
            errors_v = np.array([_ERROR_V, _ERROR_V + _RELAXING_S * self._drift_v_per_s()])
            low, high = (np.interp(cell_v + side * errors_v, curve, SOC_GRID).tolist() for side in (-1, 1))
            self._reading = Belief((low[0] + high[0]) / 2, max((high[1] - low[1]) / 2, _MIN_SIGMA))
        return self._reading

    def _drift_v_per_s(self) -> float:
        """At most. A start with no current may be a stop at the lights, and only this tells."""
        volts = list(self._volts)
        half = max(len(volts) // 2, 1)
        return (abs(sum(volts[-half:]) - sum(volts[:half])) / half + _RESOLUTION_V) / half
