"""The NARX networks in the shapes that the papers give, in closed loop."""

from math import exp, hypot, inf, isfinite, sqrt
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field, PositiveFloat

from bmsd.estimation.circuit import HIGHEST_SOC, LOWEST_SOC, Parameters
from bmsd.estimation.filtering.awsckf import Awsckf
from bmsd.estimation.method import Method, Second
from bmsd.estimation.methods.observers import SETTLE_S, UNKNOWN_SIGMA
from bmsd.estimation.methods.ranges import RangeWatch
from bmsd.estimation.model import Model
from bmsd.estimation.parts import read_part

_SHORT_GAP_S = 5


class Shape(NamedTuple):
    """A network's inputs are its last `delays` outputs and then its last `delays` seconds, newest first."""

    signals: int  # how many of C-rate, cell voltage and temperature
    delays: int
    units: int


SHAPES = {
    "narx-bonfitto": Shape(signals=3, delays=2, units=8),
    "narx-takyi": Shape(signals=3, delays=4, units=15),
    "narx-tudoroiu": Shape(signals=1, delays=4, units=50),
}


class PublishedParameters(Parameters):
    file: str
    open_loop: bool
    # The closed-loop RMSE on the training logs, from a right start and from an unknown one.
    sigmas: Annotated[list[PositiveFloat], Field(min_length=2, max_length=2)]


class PublishedNarx(Method):
    def __init__(self, model: Model, name: str) -> None:
        parameters = read_part(model, name, PublishedParameters)
        self._shape = SHAPES[name]
        self._network = model.network(parameters.file)
        self._known_sigma, self._sigma = parameters.sigmas
        self._unknown_sigma = self._sigma
        self._ranges = RangeWatch(model.cell)
        self._socs = [0.5] * self._shape.delays
        self._past: list[float] = []
        self._unsettled_s = SETTLE_S

    def resume(self, soc: float | None, soc_sigma: float, soh: float | None) -> None:
        if soc is not None:
            self._socs = [soc] * self._shape.delays
            self._sigma, self._unsettled_s = min(max(self._known_sigma, soc_sigma), self._unknown_sigma), 0

    def skip(self, gap_s: float) -> None:
        if gap_s > _SHORT_GAP_S:
            self._past, self._sigma, self._unsettled_s = [], self._unknown_sigma, SETTLE_S

    def step(self, second: Second) -> None:
        signals, delays, _ = self._shape
        now = [second.c_rate, second.cell_v, second.temperature_c][:signals]
        self._past = now + self._past[:-signals] if self._past else now * delays
        soc = self._network(np.array([self._socs + self._past], np.float32)).item()
        if not isfinite(soc):
            self.soc, self.misfit = None, "the model's output is not a number"
            return
        self.soc = min(max(soc, LOWEST_SOC), HIGHEST_SOC)
        self._socs = [self.soc, *self._socs[:-1]]
        self._unsettled_s = max(self._unsettled_s - 1, 0)
        self.converged = not self._unsettled_s
        self.soc_sigma = max(self._sigma, UNKNOWN_SIGMA * self._unsettled_s / SETTLE_S)
        self.misfit = self._ranges.push(second)


class FilteredNarx(Method):
    """Takyi-Aninakwa's pair: the AWSCKF counts charge, and takes the network's output as its measurement.

    Of the filter's five states it uses two: the network's error, which lasts for minutes, and SOC.
    """

    _SOC = 4
    _PROBATION_S = 180
    _KEPT = exp(-1 / 300)
    _NOISE = (0.0, 0.0, 0.0, sqrt(1 - _KEPT**2), 1e-4)

    def __init__(self, model: Model, name: str) -> None:
        self._narx = PublishedNarx(model, name)
        self._filter = Awsckf((0.0, 0.0, 0.0, 0.0, 0.5), (0.0, 0.0, 0.0, 1.0, UNKNOWN_SIGMA))
        self._soh = 1.0
        self._age_s = 0

    def resume(self, soc: float | None, soc_sigma: float, soh: float | None) -> None:
        self._narx.resume(soc, soc_sigma, soh)
        self._soh = soh or self._soh
        if soc is not None:
            self._filter.replace(self._SOC, soc, soc_sigma)

    def skip(self, gap_s: float) -> None:
        self._narx.skip(gap_s)
        if gap_s > _SHORT_GAP_S:
            self._filter.widen(self._SOC, min(gap_s / 7200, UNKNOWN_SIGMA))
            self._age_s = 0

    def coast(self, c_rate: float) -> None:
        drawn = c_rate / (3600 * self._soh)
        self._filter.predict(lambda *states: states[self._SOC] - drawn, (1.0, self._KEPT), self._NOISE)
        self.soc = self._filter.mean[self._SOC]

    def _read(self, reading: float, sigma: float) -> None:
        self._age_s += 1
        apart = abs(reading - self._filter.mean[self._SOC])
        if self._age_s < self._PROBATION_S and apart > 4 * hypot(sigma, self._filter.sigma(self._SOC)):
            # Sure of a wrong stored SOC, the filter would take hours to be talked out of it: start afresh.
            self._filter.replace(self._SOC, reading, UNKNOWN_SIGMA)
            self._narx.skip(inf)
        else:
            self._filter.update(reading, lambda _a, _b, _c, error, soc: soc + sigma * error, (3 * sigma) ** 2)

    def step(self, second: Second) -> None:
        narx = self._narx
        narx.step(second)
        self.coast(second.c_rate)
        self.misfit, self.converged = narx.misfit, narx.converged
        if narx.converged and narx.soc is not None and (sigma := narx.soc_sigma) is not None:
            self._read(narx.soc, sigma)
        self.soc_sigma = self._filter.sigma(self._SOC)
        unknown = self.soc_sigma >= UNKNOWN_SIGMA
        self.soc = narx.soc if unknown else self._filter.mean[self._SOC]
