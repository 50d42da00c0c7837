"""The NARX networks' view of the recent past.

The arithmetic has no branch on a value, so the same code steps one pack on floats and, in training,
thousands of logs at once on arrays.
"""

from typing import Any

# A float in the estimator; an array with an entry for each log in training.
Value = Any

MEAN_TIMES_S = (8, 40, 160, 600)
RESISTANCE_TIME_S = 300
# The mean square step of C-rate at which a measured resistance counts half.
_EXCITATION_FLOOR = 1e-3

NAMES = (
    "c_rate",
    "cell_v",
    "temperature_c",
    "c_rate_1",
    "cell_v_1",
    "c_rate_2",
    "cell_v_2",
    *(f"{signal}_mean_{time_s}s" for time_s in MEAN_TIMES_S for signal in ("c_rate", "cell_v")),
    "resistance_v_per_c",
    "excitation",
    "drop_v",
    "drop_mean_40s_v",
    "drop_mean_160s_v",
    "youth_short",
    "youth_long",
)
C_RATE, CELL_V, TEMPERATURE = 0, 1, 2
SUSTAINED_C_RATE = NAMES.index("c_rate_mean_160s")
RESISTANCE = NAMES.index("resistance_v_per_c")
EXCITATION = NAMES.index("excitation")


class Features:
    """Delays, running means and a resistance, since the start or the last gap."""

    def __init__(self) -> None:
        self.age_s = 0
        self._delays: tuple[Value, ...] = ()
        self._means: tuple[Value, ...] = (0.0,) * 8
        self._step_power: Value = 0.0
        self._step_drop: Value = 0.0

    def push(self, c_rate: Value, cell_v: Value, temperature_c: Value) -> list[Value]:
        """Take one second, and return the values of NAMES."""
        age_s = self.age_s = self.age_s + 1
        c1, v1, c2, v2 = self._delays or (c_rate, cell_v, c_rate, cell_v)
        self._delays = (c_rate, cell_v, c1, v1)

        # Each mean is a plain one until its time has passed, so none is biased by its start.
        ta, tb, tc, td = MEAN_TIMES_S if age_s >= MEAN_TIMES_S[-1] else [min(t, age_s) for t in MEAN_TIMES_S]
        ca, va, cb, vb, cc, vc, cd, vd = self._means
        ca, va = ca + (c_rate - ca) / ta, va + (cell_v - va) / ta
        cb, vb = cb + (c_rate - cb) / tb, vb + (cell_v - vb) / tb
        cc, vc = cc + (c_rate - cc) / tc, vc + (cell_v - vc) / tc
        cd, vd = cd + (c_rate - cd) / td, vd + (cell_v - vd) / td
        self._means = (ca, va, cb, vb, cc, vc, cd, vd)

        step, time_s = c_rate - c1, min(RESISTANCE_TIME_S, age_s)
        power = self._step_power = self._step_power + (step * step - self._step_power) / time_s
        drop = self._step_drop = self._step_drop + (step * (v1 - cell_v) - self._step_drop) / time_s
        resistance = drop / (power + _EXCITATION_FLOOR)

        return [
            *(c_rate, cell_v, temperature_c, c1, v1, c2, v2, ca, va, cb, vb, cc, vc, cd, vd),
            resistance,
            power / (power + _EXCITATION_FLOOR),
            resistance * c_rate,
            resistance * cb,
            resistance * cc,
            0.95**age_s,
            0.997**age_s,
        ]
