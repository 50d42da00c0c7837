"""One cell of the pack, as far as it is known."""

from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from math import log
from typing import Any, Self

import numpy as np

from bmsd.estimation.circuit import LOWEST_SOC, SOC_GRID, SOC_STEP, Circuit, Surfaces
from bmsd.estimation.learning.load import TAUS_S
from bmsd.estimation.model import Floats
from bmsd.estimation.narx.features import Value

# A car's cell at 25 °C, in volts per C-rate: the series resistor, then each pair's.
TYPICAL_RESISTANCES = (0.05, 0.015, 0.025, 0.03)
TYPICAL_WARMING = -0.6  # of the logarithm, for each 25 °C
TYPICAL_SOH, TYPICAL_SOH_SIGMA = 0.93, 0.08
HIGHEST_SOH = 1.15  # above this the rating is wrong, and there is no SOH
LOWEST_SOH = 0.5  # below this it most likely is
_EVIDENT_SPAN, _EVIDENT_FLAT_SOC = 0.35, 0.3
_CIRCUIT_C = (-30.0, -20.0, -10.0, 0.0, 10.0, 25.0, 40.0, 60.0)
_MILD_C, _HELD_BACK_PER_DEGREE = 15.0, 0.012  # the A123 holds back a tenth at 0 °C
_LAST_PLACE = len(SOC_GRID) - 1
KNEE_SOC = 0.2  # below this, a flat curve falls steeply
BEYOND_SOC = 0.03  # so far past the range that was seen, a pack is somewhere new
_UNFITTED_SOC = 0.05  # what may be drawn between a fit's last row and its end
GAP_SIGMA = 0.003  # of the SOC, over a gap in which the pack was most likely parked
DROP_ERROR_V = 0.06  # a drop this large doubles the variance of the circuit's voltage


@dataclass(frozen=True)
class Impedance:
    log_resistances: Floats = field(default_factory=lambda: np.log(TYPICAL_RESISTANCES))
    warming: Floats = field(default_factory=lambda: np.full(4, TYPICAL_WARMING))
    emptying: Floats = field(default_factory=lambda: np.zeros(4))  # of the logarithm, from half to empty
    hysteresis_v: float = 0.004
    diffusion: float = 0.01  # the SOC by which the particles' surface leads, for each C-rate of the slow pair

    def resistances(self, temperature_c: Floats | float, soc: Floats | float) -> Floats:
        """The last axis is the resistors'."""
        resistances: Floats = np.exp(
            self.log_resistances
            + np.multiply.outer(warmth(temperature_c), self.warming)
            + np.multiply.outer(emptiness(soc), self.emptying)
        )
        return resistances


def nearest_place(soc: float) -> int:
    """In SOC_GRID."""
    place = round((soc - LOWEST_SOC) / SOC_STEP)
    return 0 if place < 0 else _LAST_PLACE if place > _LAST_PLACE else place


def warmth(temperature_c: Value) -> Value:
    """Arrhenius's reciprocal temperature, scaled to be 0 at 25 °C and about 1 at 50 °C."""
    return 298**2 / 25 * (1 / 298 - 1 / (273 + temperature_c))


def cold_sigma(temperature_c: float) -> float:
    """The share of its charge that an LFP cell may hold back: it then reaches its knee as a worn one does."""
    return _HELD_BACK_PER_DEGREE * max(_MILD_C - temperature_c, 0.0)


def emptiness(soc: Value) -> Value:
    """1 at empty and below, and -1 at full and above."""
    return abs(soc - 1) - abs(soc)


@dataclass(frozen=True)
class LearnedCell:
    ocv_v: Floats  # over SOC_GRID
    # Over SOC_GRID, in SOC: the doubt of the curve's shape, and of where 0 and 1 lie on it.
    shape_sigma: Floats
    scale_sigma: Floats
    flat: bool  # as LFP's, whose plateau says next to nothing of the SOC
    impedance: Impedance = field(default_factory=Impedance)
    error_v: float = 0.015  # of the circuit's voltage under a light load
    offset_c_rate: float = 0.0
    gap_sigma: float = GAP_SIGMA
    soh: float = TYPICAL_SOH
    soh_sigma: float = TYPICAL_SOH_SIGMA
    seen_soc: tuple[float, float] = (0.0, 0.0)
    seen_c: tuple[float, float] = (0.0, 0.0)
    full_seen: bool = False
    fits: int = 0

    @property
    def least_error_v(self) -> float:
        """What no fit removes. A flat curve's hysteresis has loops within loops."""
        return 0.01 if self.flat else 0.002

    @property
    def rested_error_v(self) -> float:
        """Of a reading at rest. The fit's own is what is left after it has also chosen each row's SOC."""
        return max(2 * self.error_v, 1.5 * self.least_error_v)

    @property
    def full_v(self) -> float:
        return float(np.interp(1.0, SOC_GRID, self.ocv_v))

    @property
    def well_seen(self) -> bool:
        return self.seen_soc[1] - self.seen_soc[0] > _EVIDENT_SPAN

    @property
    def capacity_known(self) -> bool:
        """Whether `soh` rests on more than the rating. A flat curve shows it only below its plateau."""
        return self.full_seen and self.seen_soc[0] < _EVIDENT_FLAT_SOC if self.flat else self.well_seen

    def shape_sigma_at(self, soc: float) -> float:
        return self.shape_sigma.item(nearest_place(soc))

    def scale_sigma_at(self, soc: float) -> float:
        return self.scale_sigma.item(nearest_place(soc))

    def same_soc(self, other: "LearnedCell", soc: float) -> float:
        """This cell's SOC for what the other calls `soc`: as far from full, or at the same voltage."""
        if not self.flat:
            return float(np.interp(np.interp(soc, SOC_GRID, other.ocv_v), self.ocv_v, SOC_GRID))
        soc = 1 - (1 - soc) * other.soh / self.soh
        if self.fits and not self.full_seen and self.seen_soc[0] < _EVIDENT_FLAT_SOC:
            # A count from a first reading that was too low may have run below every row of the fit.
            return max(soc, self.seen_soc[0] - _UNFITTED_SOC)
        return soc

    def socs_between(self, rest_v: Floats, error_v: Floats) -> tuple[Floats, Floats]:
        """The middle and half the width of the SOCs that a rest voltage allows."""
        low, high = (np.interp(rest_v + side * error_v, self.ocv_v, SOC_GRID) for side in (-1, 1))
        return (low + high) / 2, (high - low) / 2

    @cached_property
    def circuit(self) -> Circuit:
        """In the form that the advice and the diagnosis take."""
        socs = np.linspace(0, 1, 11)
        resistances = self.impedance.resistances(np.array(_CIRCUIT_C)[:, None], socs[None, :]).transpose(
            2, 0, 1
        )
        slopes = np.interp(socs, SOC_GRID, np.gradient(self.ocv_v, SOC_STEP))
        resistances[-1] += max(self.impedance.diffusion, 0.0) * np.minimum(slopes, 2.0)
        level = np.zeros((len(_CIRCUIT_C), len(socs)))
        surfaces = Surfaces(
            temperatures_c=list(_CIRCUIT_C),
            socs=socs.tolist(),
            taus_s=list(TAUS_S),
            growth_per_fade=0.0,
            ocv_shift_v=level.tolist(),
            error_v=(level + self.error_v).tolist(),
            discharging=resistances.tolist(),
            charging=resistances.tolist(),
        )
        return Circuit(self.ocv_v, surfaces, remembered=2 if self.fits else 32)  # a fitted one is one pack's

    def rescaled(self, factor: float) -> Self:
        """For a rated capacity that is the old one over `factor`."""
        old = self.impedance
        impedance = replace(
            old, log_resistances=old.log_resistances - log(factor), diffusion=old.diffusion / factor
        )
        scaled = {name: getattr(self, name) * factor for name in ("soh", "soh_sigma", "offset_c_rate")}
        return replace(self, impedance=impedance, **scaled)

    def is_sound(self) -> bool:
        curves, impedance = (self.ocv_v, self.shape_sigma, self.scale_sigma), self.impedance
        resistors = (impedance.log_resistances, impedance.warming, impedance.emptying)
        numbers = (
            self.offset_c_rate,
            *self.seen_soc,
            *self.seen_c,
            impedance.hysteresis_v,
            impedance.diffusion,
        )
        return bool(
            all(
                curve.shape == SOC_GRID.shape and (curve >= 0).all() and (curve < 10).all()
                for curve in curves
            )
            and all(values.shape == (4,) and (np.abs(values) < 20).all() for values in resistors)
            and all(0 < value < 10 for value in (self.soh, self.soh_sigma, self.error_v, self.gap_sigma))
            and (np.abs(numbers) < 1000).all()
            and (np.diff(self.ocv_v) > 0).all()
        )

    def snapshot(self) -> dict[str, Any]:
        return asdict(
            self, dict_factory=lambda items: {key: np.asarray(value).tolist() for key, value in items}
        )

    @classmethod
    def from_snapshot(cls, snapshot: dict[str, Any]) -> Self:
        def arrays(fields: dict[str, Any]) -> dict[str, Any]:
            return {
                key: np.array(value, float) if isinstance(value, list) else value
                for key, value in fields.items()
            }

        ranges = {key: tuple(map(float, snapshot[key])) for key in ("seen_soc", "seen_c")}
        fields: dict[str, Any] = arrays(snapshot) | ranges
        fields.update(fits=int(snapshot["fits"]), impedance=Impedance(**arrays(snapshot["impedance"])))
        cell = cls(**fields)
        if not (cell.is_sound() and len(cell.seen_soc) == len(cell.seen_c) == 2):
            raise ValueError("the learned cell is out of range")
        return cell
