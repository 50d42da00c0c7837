"""The NARX networks' view of the recent past.

The arithmetic has no branch on a value, so the same code steps one pack on floats and, in training,
thousands of logs at once on arrays.
"""

from functools import lru_cache
from typing import Any

# A float in the estimator; an array with an entry for each log in training.
Value = Any

MEAN_TIMES_S = (8, 40, 160, 600)
RESISTANCE_TIME_S = 300
# The mean square step of C-rate at which a measured resistance counts half.
EXCITATION_FLOOR = 1e-3
# The youths end at 1e-22, before they reach the subnormal floats that slow a network down.
_GROWN_S = 1000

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
SUSTAINED_TIME_S = 160
SUSTAINED_C_RATE = NAMES.index(f"c_rate_mean_{SUSTAINED_TIME_S}s")
RESISTANCE = NAMES.index("resistance_v_per_c")
EXCITATION = NAMES.index("excitation")


@lru_cache(maxsize=512)
def _forgotten(seconds: int, time_s: int) -> float:
    return 1 - (1 - 1 / time_s) ** seconds


def share_of_mean(seconds: int, age_s: int, time_s: int) -> float:
    """The weight of the newest seconds in a running mean, which is a plain one until its time has passed."""
    forgotten = _forgotten(seconds, time_s)
    return forgotten if age_s > time_s + seconds else max(seconds / age_s, forgotten)


@lru_cache(maxsize=128)
def _shares(seconds: int, age_s: int) -> list[float]:
    return [share_of_mean(seconds, age_s, time_s) for time_s in (*MEAN_TIMES_S, RESISTANCE_TIME_S)]


class Features:
    """Delays, running means and a resistance, since the start or the last gap."""

    def __init__(self) -> None:
        self.age_s = 0
        self._recent: tuple[Value, ...] = ()
        self._means: tuple[Value, ...] = (0.0,) * 8
        self._step_power: Value = 0.0
        self._step_drop: Value = 0.0

    def push(self, c_rate: Value, cell_v: Value, temperature_c: Value) -> None:
        age_s = self.age_s = self.age_s + 1
        c1, v1, _, c2, v2, _, _ = self._recent or (c_rate, cell_v, 0.0, c_rate, cell_v, 0.0, 0.0)
        self._recent = (c_rate, cell_v, temperature_c, c1, v1, c2, v2)

        # Each mean is a plain one until its time has passed, so none is biased by its start.
        ta, tb, tc, td = MEAN_TIMES_S if age_s >= MEAN_TIMES_S[-1] else [min(t, age_s) for t in MEAN_TIMES_S]
        ca, va, cb, vb, cc, vc, cd, vd = self._means
        self._means = (
            ca + (c_rate - ca) / ta,
            va + (cell_v - va) / ta,
            cb + (c_rate - cb) / tb,
            vb + (cell_v - vb) / tb,
            cc + (c_rate - cc) / tc,
            vc + (cell_v - vc) / tc,
            cd + (c_rate - cd) / td,
            vd + (cell_v - vd) / td,
        )
        step, time_s = c_rate - c1, age_s if age_s < RESISTANCE_TIME_S else RESISTANCE_TIME_S
        self._step_power = self._step_power + (step * step - self._step_power) / time_s
        self._step_drop = self._step_drop + (step * (v1 - cell_v) - self._step_drop) / time_s

    def hold(self, seconds: int) -> None:
        """As pushing the last second so many times more."""
        c_rate, cell_v, temperature_c, *_ = self._recent
        self._recent = (c_rate, cell_v, temperature_c, c_rate, cell_v, c_rate, cell_v)
        self.age_s += seconds
        a, b, c, d, steps = _shares(seconds, min(self.age_s, _GROWN_S + seconds))
        shares, values = (a, a, b, b, c, c, d, d), (c_rate, cell_v) * 4
        self._means = tuple([m + s * (v - m) for m, s, v in zip(self._means, shares, values, strict=False)])
        self._step_power, self._step_drop = self._step_power * (1 - steps), self._step_drop * (1 - steps)

    def values(self, offset_c_rate: Value = 0.0) -> list[Value]:
        """The values of NAMES, as they would be had the current always read `offset_c_rate` less."""
        c0, v0, temperature_c, c1, v1, c2, v2 = self._recent
        ca, va, cb, vb, cc, vc, cd, vd = self._means
        less, power = offset_c_rate, self._step_power + EXCITATION_FLOOR
        c0, cb, cc = c0 - less, cb - less, cc - less
        resistance, age_s = self._step_drop / power, self.age_s
        # fmt: off
        return [
            c0, v0, temperature_c, c1 - less, v1, c2 - less, v2,
            ca - less, va, cb, vb, cc, vc, cd - less, vd,
            resistance, self._step_power / power, resistance * c0, resistance * cb, resistance * cc,
            0.95**age_s if age_s < _GROWN_S else 0.0, 0.997**age_s if age_s < 17 * _GROWN_S else 0.0,
        ]
        # fmt: on
