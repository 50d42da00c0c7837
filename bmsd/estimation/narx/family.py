"""The bank and classifier that serve any cell of a chemistry: their part of a bundle, and their inputs.

Cells of a family differ most in their curve, and that the learner finds. So a network reads the rest voltage,
and the pack's own curve turns it into the SOC that is fed back. All of this takes floats or arrays.
"""

from dataclasses import dataclass

import numpy as np

from bmsd.estimation.circuit import SOC_GRID
from bmsd.estimation.learning.load import Polarisation
from bmsd.estimation.model import Floats, Range
from bmsd.estimation.narx import features
from bmsd.estimation.narx.features import Value

FAMILY_PART = "family"
MEAN_V = features.NAMES.index("cell_v_mean_8s")
INPUTS = (
    *features.NAMES,
    *("middle_c_rate", "slow_c_rate", "hysteresis"),
    *("fed_back_soc", "root_slope", "slope_by_middle", "slope_by_slow"),
    # Whether a circuit has been fitted to the pack, and what that adds to the mean voltage.
    *("fitted", "circuit_added_v"),
)
OUTPUTS = ("added_v", "log_sigma_v")
CLASSIFIER_INPUTS = (
    # The pack's own past
    *("fitted", "learned_soh", "learned_soh_sigma"),
    # The buffer, against that
    *("throughput", "temperature_c", "resistance_growth", "excitation"),
    # The charge or discharge so far: a single buffer shows too little of the capacity.
    *("stretch_soc", "stretch_excess_soc", "stretch_sigma"),
)
_SLOPE_SPAN, _STEEPEST_V = 0.04, 4.0
_TURNED_SOC = 0.05
_MOST_GROWTH = 0.7


@dataclass(frozen=True)
class FamilyTrigger:
    """A buffer fires if it moved at least `throughput`, as a fraction of the capacity when new."""

    window_s: int
    throughput: float


@dataclass(frozen=True)
class FamilyParameters:
    networks: list[str]
    inputs: list[str]
    c_rate: Range
    sustained_c_rate: Range
    temperature_c: Range
    classifier: str
    classifier_inputs: list[str]
    trigger: FamilyTrigger
    class_sohs: list[float]
    sigma_floor: float


def slopes_v(ocv_v: Floats) -> Floats:
    """Over SOC_GRID, for the whole capacity."""
    above, below = (np.interp(SOC_GRID + side * _SLOPE_SPAN, SOC_GRID, ocv_v) for side in (1, -1))
    return np.clip((above - below) / (2 * _SLOPE_SPAN), 0.0, _STEEPEST_V)


def network_inputs(
    past: list[Value], load: Polarisation, soc: Value, slope_v: Value, fitted: Value, circuit_v: Value
) -> list[Value]:
    _, _, middle, slow = load.c_rates
    return [
        *past,
        *(middle, slow, load.hysteresis),
        *(soc, slope_v**0.5, slope_v * middle, slope_v * slow),
        *(fitted, fitted * (circuit_v - past[MEAN_V])),
    ]


def resistance_growth(past: list[Value], learned_v_per_c: Value) -> Value:
    """The logarithm of the steps' resistance over the learned one, as far as there were steps."""
    excitation = past[features.EXCITATION]
    ratio = np.maximum(past[features.RESISTANCE] / (excitation * learned_v_per_c + 1e-9), 0.01)
    return excitation * np.minimum(np.maximum(np.log(ratio), -_MOST_GROWTH), _MOST_GROWTH)


class Stretch:
    """How far the SOC has been counted in one direction, and how much further the voltage says it went."""

    def __init__(self, soc: Value, sigma: Value) -> None:
        self._start = (soc, sigma)
        self._counted: Value = 0.0
        self._furthest: Value = 0.0

    def extend(self, drawn_soc: Value, soc: Value, sigma: Value) -> list[Value]:
        """Take a buffer's charge and last reading. Gives the last three of CLASSIFIER_INPUTS."""
        counted = self._counted - drawn_soc
        goes_on = abs(counted) > self._furthest - _TURNED_SOC
        first_soc, first_sigma = self._start = (
            soc + goes_on * (self._start[0] - soc),
            sigma + goes_on * (self._start[1] - sigma),
        )
        self._counted = counted = counted * goes_on
        self._furthest = np.maximum(self._furthest, abs(counted)) * goes_on
        return [abs(counted), np.sign(counted) * (soc - first_soc - counted), np.hypot(sigma, first_sigma)]
