"""The features, and the current as the electrodes' reaction feels it. All of this takes floats or arrays.

The reaction's drop grows as the inverse hyperbolic sine of the current (Butler-Volmer). In the cold that is
most of the drop, so a mean of the current alone does not say how far the mean voltage lies below rest.
"""

from math import asinh

import numpy as np

from bmsd.estimation.narx import features
from bmsd.estimation.narx.features import Features, Value

KNEE_C_RATE = 0.4
_TIMES_S = (1, *features.MEAN_TIMES_S)
NAMES = (
    *features.NAMES,
    *(f"bent_c_rate_mean_{time_s}s" for time_s in _TIMES_S),
    "heat",
    "bent_resistance_v_per_c",
    *(f"bent_drop_mean_{time_s}s_v" for time_s in _TIMES_S[:-1]),
)


def bent(c_rate: Value, knee_c_rate: float = KNEE_C_RATE) -> Value:
    """Equal to a small current, and growing as the logarithm of a large one."""
    return knee_c_rate * (asinh if isinstance(c_rate, float) else np.arcsinh)(c_rate / knee_c_rate)


class KineticFeatures:
    def __init__(self) -> None:
        self._plain = Features()
        self.age_s = 0
        self._last: tuple[Value, ...] = ()
        # For each time, the bent current's mean and its slope against an offset.
        self._means: list[tuple[Value, Value]] = [(0.0, 0.0)] * len(_TIMES_S)
        self._heat: Value = 0.0
        self._step_power: Value = 0.0
        self._step_drop: Value = 0.0

    def push(self, c_rate: Value, cell_v: Value, temperature_c: Value) -> None:
        self._plain.push(c_rate, cell_v, temperature_c)
        age_s = self.age_s = self._plain.age_s
        times_s = _TIMES_S if age_s >= _TIMES_S[-1] else [min(time_s, age_s) for time_s in _TIMES_S]
        square = c_rate * c_rate
        value, slope = bent(c_rate), (1 + square / KNEE_C_RATE**2) ** -0.5
        self._means = [
            (mean + (value - mean) / time_s, mean_slope + (slope - mean_slope) / time_s)
            for (mean, mean_slope), time_s in zip(self._means, times_s, strict=False)
        ]
        self._heat = self._heat + (square - self._heat) / min(age_s, features.SUSTAINED_TIME_S)

        (last, last_v), self._last = self._last or (value, cell_v), (value, cell_v)
        step, time_s = value - last, min(age_s, features.RESISTANCE_TIME_S)
        self._step_power = self._step_power + (step * step - self._step_power) / time_s
        self._step_drop = self._step_drop + (step * (last_v - cell_v) - self._step_drop) / time_s

    def values(self, offset_c_rate: Value = 0.0) -> list[Value]:
        """The values of NAMES, nearly as they would be had the current always read `offset_c_rate` less."""
        plain = self._plain.values(offset_c_rate)
        means = [mean - offset_c_rate * slope for mean, slope in self._means]
        heat = self._heat - offset_c_rate * (2 * plain[features.SUSTAINED_C_RATE] + offset_c_rate)
        resistance = self._step_drop / (self._step_power + features.EXCITATION_FLOOR)
        return [*plain, *means, heat, resistance, *[resistance * mean for mean in means[:-1]]]
