"""Reading a borrowed pack's SOC by its learned circuit. A subclass adds a NARX bank's reading to that."""

from abc import ABC, abstractmethod
from array import array
from bisect import bisect
from math import exp, hypot
from typing import NamedTuple

import numpy as np

from bmsd.estimation.circuit import LOWEST_SOC, SOC_GRID, SOC_STEP
from bmsd.estimation.health.evidence import ClassEvidence
from bmsd.estimation.learning.cell import DROP_ERROR_V, LearnedCell, cold_sigma
from bmsd.estimation.learning.load import TAUS_S
from bmsd.estimation.learning.observer import Observer
from bmsd.estimation.model import Range
from bmsd.estimation.narx.features import share_of_mean

SMOOTHING_S = 15
_RENEW_S = 30  # of the resistances
# The pairs follow the series resistor in part.
_SCALES, _FOLLOWING = ((0.15, 10.0), np.array([1.0, 0.7, 0.7, 0.7]))
_START_ERROR_V, _START_S = 0.003, TAUS_S[-1]  # the load before a start is unknown
_FIRST_S = 5  # a load this early shows that the start was in mid-drive
_BOUND_SIGMAS = 2.0
_STEP_SOC = 0.06  # how well the steps of a flat curve give the SOC
_CHARGED_ERRORS = 2.0  # what a charge adds on a flat curve, whose resistance then rises towards full
_LEAST_SIGMA = 0.002  # past the end of the curve, every voltage gives one SOC
_LAST = len(SOC_GRID) - 1


class RestVoltage(NamedTuple):
    cell_v: float
    error_v: float
    shift_soc: float  # to add to the SOC at which the curve has that voltage
    drop_v: float  # that was added to the cell's voltage


class PackReading(NamedTuple):
    soc: float
    noise_sigma: float  # what the voltage leaves open, if the curve is right
    shape_sigma: float
    bounds: Range  # the SOC is hardly outside these, if the curve is right
    rest: RestVoltage  # that it was made from
    cold_sigma: float  # by which the cold may bring a flat curve's knee forward


class PackReader(ABC):
    """Is given a cell through `adopt` before its first step."""

    evidence: ClassEvidence | None = None
    triggers = 0

    def __init__(self) -> None:
        self._start_drop_v = self._charged = self._lead = self._cell_v = self._cold_sigma = 0.0
        self.age_s = self._unrenewed_s = 0

    def adopt(self, cell: LearnedCell) -> None:
        self._cell, self._ocv_v = cell, array("d", cell.ocv_v)
        self._renewed_at: tuple[float | None, ...] = ()
        self._smoothed_s, self._soc, self._rest_v, self._drop_v, self._c_rate = 0, 0.5, 0.0, 0.0, 0.0

    def restart(self, soc: float | None) -> None:
        """Forget the recent past. The bank's feedback starts from `soc`."""
        self.age_s = self._smoothed_s = 0

    def smooth_afresh(self) -> None:
        self._smoothed_s = 0

    def step(self, cell_v: float, temperature_c: float, observer: Observer) -> None:
        impedance, load, seconds = self._cell.impedance, observer.load, observer.seconds
        self._unrenewed_s += seconds
        if self._unrenewed_s >= _RENEW_S or self._smoothed_s < _RENEW_S:
            self._unrenewed_s = 0
            self._renew(temperature_c, None if self._cell.fits else observer.response.resistance_v_per_c)
        (c_rate, fast, middle, slow), (a, b, c, d) = load.mean_c_rates, self._resistances
        drop_v = a * c_rate + b * fast + c * middle + d * slow
        rest_v = cell_v + drop_v - impedance.hysteresis_v * load.hysteresis
        if self.age_s < _FIRST_S:
            self._start_drop_v = abs(drop_v) / 2
        self._charged = max(load.hysteresis, 0.0)
        self._lead = impedance.diffusion * slow

        self.age_s += seconds
        self._smoothed_s += seconds
        share = share_of_mean(seconds, self._smoothed_s, SMOOTHING_S)
        self._rest_v += share * (rest_v - self._rest_v)
        self._cell_v += share * (cell_v - self._cell_v)
        self._drop_v += share * (abs(drop_v) - self._drop_v)
        self._c_rate += share * (c_rate - self._c_rate)
        self._push(c_rate, cell_v, temperature_c, rest_v, seconds)

    @abstractmethod
    def read(self, observer: Observer) -> PackReading:
        """Of the last second. May raise ModelError."""

    def trigger_progress(self) -> tuple[float, float] | None:
        return None

    @abstractmethod
    def _push(self, c_rate: float, cell_v: float, temperature_c: float, rest_v: float, seconds: int) -> None:
        """Show the bank a step, whose rest voltage by the circuit is `rest_v`."""

    def _renew(self, temperature_c: float, stepped_v_per_c: float | None) -> None:
        """Until there is a fit, steps of the current show how this pack compares with a typical one."""
        if (now := (temperature_c, self._soc, stepped_v_per_c)) == self._renewed_at:
            return
        self._renewed_at, resistances = now, self._cell.impedance.resistances(temperature_c, self._soc)
        if stepped_v_per_c:
            resistances *= min(max(stepped_v_per_c / resistances[0], _SCALES[0]), _SCALES[1]) ** _FOLLOWING
        self._resistances, self._cold_sigma = resistances.tolist(), cold_sigma(temperature_c)

    def _by_circuit(self) -> RestVoltage:
        error_v = max(self._cell.rested_error_v, self._least_error_v())
        error_v *= hypot(1, self._drop_v / DROP_ERROR_V)
        error_v = hypot(error_v, hypot(_START_ERROR_V, self._start_drop_v) * exp(-self.age_s / _START_S))
        late_soc = self._c_rate * (min(self._smoothed_s, SMOOTHING_S) - 1) / (3600 * self._cell.soh)
        return RestVoltage(self._rest_v, error_v, self._lead - late_soc, self._rest_v - self._cell_v)

    def _least_error_v(self) -> float:
        return self._cell.least_error_v * (1.5 + _CHARGED_ERRORS * self._charged * self._cell.flat)

    def _on_curve(self, rest: RestVoltage) -> PackReading:
        rest_v, error_v, shift_soc, _ = rest
        lowest, low, high, highest = (
            self._soc_at(rest_v + errors * error_v) + shift_soc
            for errors in (-_BOUND_SIGMAS, -1, 1, _BOUND_SIGMAS)
        )
        soc = self._soc = (low + high) / 2
        noise_sigma = max((high - low) / 2, _LEAST_SIGMA)
        if self._cell.flat:
            # Its steps move with the load, and a full cell relaxes almost to the plateau.
            noise_sigma = hypot(noise_sigma, _STEP_SOC)
            lowest, highest = min(lowest, 1.0) - _STEP_SOC, highest + _STEP_SOC
        shape_sigma = max(self._cell.shape_sigma_at(low), self._cell.shape_sigma_at(high))
        return PackReading(soc, noise_sigma, shape_sigma, (lowest, highest), rest, self._cold_sigma)

    def _soc_at(self, rest_v: float) -> float:
        curve = self._ocv_v
        above = bisect(curve, rest_v, 1, _LAST)
        share = (rest_v - curve[above - 1]) / (curve[above] - curve[above - 1])
        return LOWEST_SOC + SOC_STEP * (above - 1 + (0.0 if share < 0 else 1.0 if share > 1 else share))
