"""A cell as an open-circuit voltage behind a resistor and RC pairs, each a surface over temperature and SOC.

Resistances are volts per C-rate. The state of an RC pair is the C-rate through its resistor.
"""

from collections.abc import Hashable, Mapping
from functools import lru_cache, partial
from math import exp
from typing import Annotated, Any, Self, cast

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, model_validator

from bmsd.estimation.model import Floats, Model

PART = "circuit"
OCV_FILE = "ocv.onnx"

# Counted labels leave 0..1 a little, and the filters must be free to follow them.
LOWEST_SOC, HIGHEST_SOC, SOC_STEP = -0.1, 1.1, 0.005
SOC_GRID = np.linspace(LOWEST_SOC, HIGHEST_SOC, 241)
_LAST_CELL = len(SOC_GRID) - 2
_MIN_SLOPE_V = 0.01
_MIN_END_SLOPE_V = 0.3
_STEPS_PER_DEGREE = 2
_FLAT_SHARE = 0.03  # of the voltage, from 30 to 90 %

Surface = list[list[float]]  # a row for each temperature, a column for each SOC


class Parameters(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, defer_build=True)


class Surfaces(Parameters):
    temperatures_c: Annotated[list[float], Field(min_length=1)]
    socs: Annotated[list[float], Field(min_length=2)]
    taus_s: Annotated[list[PositiveFloat], Field(min_length=1)]
    growth_per_fade: float  # fraction of resistance gained for each fraction of capacity lost
    ocv_shift_v: Surface  # what temperature adds to the OCV curve
    error_v: Surface  # the RMS residual of the fit
    # The series resistor, then each pair's. A nearly empty cell resists discharge far more than charge.
    discharging: list[Surface]
    charging: list[Surface]

    @model_validator(mode="after")
    def _shapes_agree(self) -> Self:
        if np.shape(self.stack) != (2 * len(self.taus_s) + 4, len(self.temperatures_c), len(self.socs)):
            raise ValueError("the surfaces do not match their axes")
        return self

    @property
    def stack(self) -> list[Surface]:
        return [self.ocv_shift_v, self.error_v, *self.discharging, *self.charging]


class Circuit:
    def __init__(self, ocv_v: Floats, surfaces: Surfaces, remembered: int = 32) -> None:
        """`ocv_v` is the OCV at each SOC of SOC_GRID. The curves of so many temperatures are remembered."""
        self.taus_s = surfaces.taus_s
        self.kept = [exp(-1 / tau_s) for tau_s in self.taus_s]
        self._growth = surfaces.growth_per_fade
        stack, onto_grid = np.array(surfaces.stack), _onto_grid(tuple(surfaces.socs))
        # Not a method: that would make a cycle, and each fit's circuit would wait for a full collection.
        self._curves = lru_cache(maxsize=remembered)(
            partial(
                _curves_at, surfaces.temperatures_c, stack, onto_grid, rising(stack[0] @ onto_grid + ocv_v)
            )
        )

    def ageing(self, soh: float) -> float:
        """The factor on every resistance at this SOH."""
        return max(1 + self._growth * (1 - soh), 0.5)

    def curves(self, temperature_c: float) -> Floats:
        """Rows over SOC_GRID: OCV, the fit's error, the resistances in discharge, then those in charge."""
        return self._curves(round(temperature_c * _STEPS_PER_DEGREE))

    def near(self, soc: float, temperature_c: float) -> list[float]:
        """OCV at `soc`, its slope, and then the other curves' values within half a grid step of it."""
        place = (soc - LOWEST_SOC) / SOC_STEP
        cell = 0 if place < 0 else _LAST_CELL if place > _LAST_CELL else int(place)
        (low_v, high_v), *others = self.curves(temperature_c)[:, cell : cell + 2].tolist()
        ocv_v = low_v + (high_v - low_v) * (place - cell)
        return [ocv_v, (high_v - low_v) / SOC_STEP, *[(low + high) / 2 for low, high in others]]

    def soc_at(self, cell_v: float, temperature_c: float, c_rates: list[float]) -> float:
        """The SOC that gives this voltage, with these currents through the resistors."""
        return float(np.interp(cell_v, rising(self.voltages(temperature_c, c_rates)), SOC_GRID))

    def voltages(self, temperature_c: float, c_rates: list[float]) -> Floats:
        """The terminal voltage over SOC_GRID, with these currents through the resistors."""
        weights = [1.0, 0.0, *(-max(c, 0.0) for c in c_rates), *(-min(c, 0.0) for c in c_rates)]
        volts: Floats = np.dot(weights, self.curves(temperature_c))
        return volts


def _curves_at(
    knots_c: list[float], surfaces: Floats, onto_grid: Floats, ocv_v: Floats, temperature_steps: int
) -> Floats:
    temperature_c = temperature_steps / _STEPS_PER_DEGREE
    weights = [np.interp(temperature_c, knots_c, unit) for unit in np.eye(len(knots_c))]
    curves: Floats = np.einsum("t,cts->cs", weights, surfaces) @ onto_grid
    curves[0] = np.dot(weights, ocv_v)
    return curves


@lru_cache(maxsize=16)
def _onto_grid(socs: tuple[float, ...]) -> Floats:
    """Interpolates from these SOCs to SOC_GRID."""
    return np.array([np.interp(SOC_GRID, socs, unit) for unit in np.eye(len(socs))])


def rising(volts: Floats) -> Floats:
    """The curve over SOC_GRID with its dips levelled, so that each voltage has one SOC."""
    ramp = _MIN_SLOPE_V * SOC_GRID
    level = volts - ramp
    from_below = np.maximum.accumulate(level, axis=-1)
    from_above = np.minimum.accumulate(level[..., ::-1], axis=-1)[..., ::-1]
    result: Floats = (from_below + from_above) / 2 + ramp
    return result


def is_flat(ocv_v: Floats) -> bool:
    """Whether a curve over SOC_GRID has a plateau like LFP's."""
    low_v, high_v = np.interp([0.3, 0.9], SOC_GRID, ocv_v)
    return bool(high_v - low_v < _FLAT_SHARE * high_v)


def extend_ocv(volts: Floats, low_soc: float, high_soc: float) -> Floats:
    """An OCV over SOC_GRID that is trusted between two SOCs, continued beyond them along straight lines."""
    span = min(0.03, (high_soc - low_soc) / 2)
    low, above_low, below_high, high = np.interp(
        [low_soc, low_soc + span, high_soc - span, high_soc], SOC_GRID, volts
    )
    below = max((above_low - low) / span, _MIN_END_SLOPE_V) * np.minimum(SOC_GRID - low_soc, 0)
    above = max((high - below_high) / span, _MIN_END_SLOPE_V) * np.maximum(SOC_GRID - high_soc, 0)
    extended: Floats = np.interp(SOC_GRID.clip(low_soc, high_soc), SOC_GRID, volts) + below + above
    return extended


def load_circuit(model: Model, name: str = "one_rc") -> Circuit:
    """The model's `one_rc` circuit, which the papers use, or its `three_rc`. Packs share it."""
    return _load_circuit(cast(Hashable, model), name)


@lru_cache(maxsize=64)
def _load_circuit(key: Hashable, name: str) -> Circuit:
    model = cast(Model, key)
    part: Mapping[str, Any] = model.parts[PART]
    low_soc, high_soc = part["ocv"]["soc"]
    socs = SOC_GRID.clip(low_soc - SOC_STEP, high_soc + SOC_STEP).astype(np.float32)
    volts = model.network(OCV_FILE)(socs[:, None])[:, 0].astype(float)
    return Circuit(extend_ocv(volts, low_soc, high_soc), Surfaces.model_validate(part[name]))
