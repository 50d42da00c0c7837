"""The rows that the learner remembers and fits."""

from typing import NamedTuple

import numpy as np

from bmsd.estimation.learning.cell import Impedance
from bmsd.estimation.model import Floats

RUN_SOC = 0.15  # a charge or a discharge, and no mere braking
_FURTHER_V = 0.03  # about 4 points of SOC


class Rows(NamedTuple):
    """Columns. Charge is in rated capacities, and a row stands at the mean of its own."""

    drawn: Floats  # since the row before
    hours: Floats  # likewise
    variance: Floats  # of `drawn`
    after_gap: Floats  # 1 if charge may have moved unseen since the row before
    cycles: Floats  # charge moved either way since learning began, halved
    top: Floats  # how much fuller the pack was at most
    missing: Floats  # what that lacked of full, if it was past the knee of a flat curve; else 0
    cell_v: Floats
    temperature_c: Floats
    c_rate: Floats
    fast_c_rate: Floats
    middle_c_rate: Floats
    slow_c_rate: Floats
    hysteresis: Floats
    step_power: Floats  # the sum of the squared steps of the current
    step_drop_v: Floats  # and of each step times the voltage that it took

    @property
    def size(self) -> int:
        return len(self.drawn)

    @property
    def c_rates(self) -> Floats:
        """A column for each resistor."""
        return np.column_stack([self.c_rate, self.fast_c_rate, self.middle_c_rate, self.slow_c_rate])

    def part(self, start: int | None, stop: int | None = None) -> "Rows":
        return Rows(*(column[start:stop] for column in self))

    def longest_runs(self) -> tuple[float, float]:
        """The most charge of one discharge, and of one charge."""
        drawn = np.append(0.0, np.cumsum(self.drawn))
        out, back = (float(np.max(each - np.minimum.accumulate(each))) for each in (drawn, -drawn))
        return out, back

    def typical_rest_v(self) -> Floats:
        """By a typical cell's resistances, where no fit is at hand."""
        drops_v = Impedance().resistances(self.temperature_c, 0.5) * self.c_rates
        return np.asarray(self.cell_v + drops_v.sum(axis=1))

    def beyond(self, others: slice) -> list[int]:
        """The emptiest row and the fullest, each if none of the others comes near."""
        rest_v = self.typical_rest_v()
        return [int(v.argmax()) for v in (-rest_v, rest_v) if v.max() > v[others].max() + _FURTHER_V]
