"""A series string of cells, each an OCV source behind a resistor and two RC pairs, at one temperature."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from bmsd.estimation.types import Sample
from bmsd.simulation.specs import PackSpec

_KELVIN = 273.15
_LIMIT_PASSES = 6


class Row(NamedTuple):
    """What the sensors read, as means over the second that ends at `time_s`, and the truth at its end."""

    time_s: float
    current_a: float
    voltage_v: float
    temperature_c: float
    soc: float
    capacity_ah: float
    speed_kmh: float
    motor_load: float
    cell_min_v: float
    cell_max_v: float

    @property
    def sample(self) -> Sample:
        """What an estimator may see."""
        return Sample(
            self.time_s, self.current_a, self.voltage_v, self.temperature_c, self.speed_kmh, self.motor_load
        )


class _Lag:
    """The current through the resistor of an RC pair, exact for a current held over each second."""

    def __init__(self, tau_s: float) -> None:
        self.c_rate = 0.0
        self._kept = math.exp(-1 / tau_s)
        self._kept_on_average = tau_s * (1 - self._kept)

    def mean(self, c_rate: float) -> float:
        return c_rate + (self.c_rate - c_rate) * self._kept_on_average

    def advance(self, c_rate: float) -> None:
        self.c_rate = c_rate + (self.c_rate - c_rate) * self._kept


class Pack:
    """The cells are balanced when full, so the weakest one sets the pack's capacity."""

    def __init__(
        self,
        spec: PackSpec,
        *,
        soh: float = 1.0,
        soc: float = 1.0,
        ambient_c: float = 25.0,
        seed: int = 0,
        ideal: bool = False,
    ) -> None:
        """`ideal` gives identical cells and noiseless sensors."""
        self.spec = spec
        self.soh = soh
        self.soc = soc
        self.ambient_c = self.temperature_c = ambient_c
        self.time_s = 0.0
        self.c_rate = 0.0  # what really flowed in the last second
        self.limited = False  # whether that was less than was asked

        self._random = np.random.default_rng([seed, 0])
        scatter = 0.0 if ideal else 1.0
        capacities, resistances = scatter * self._random.standard_normal((2, spec.series))
        self._depth = 1 / (1 + spec.cell_capacity_spread * (capacities - capacities.min()))
        self._resistance = (
            (1 + spec.cell_resistance_spread * resistances)
            * (1 + scatter * spec.pack_resistance_spread * self._random.standard_normal())
            * (1 + spec.growth_per_fade * (1 - soh))
        )
        self._mean_resistance = float(self._resistance.mean())
        self._noise = self._sensor_noise(scatter)
        self._ocv_depth, self._ocv_v = smooth_ocv(spec)
        self._ocv_v += scatter * spec.pack_offset_v * np.random.default_rng([seed, 1]).standard_normal()
        self._fast, self._slow = _Lag(spec.fast_rc[1]), _Lag(spec.slow_rc[1])
        self._hysteresis_v = 0.0
        self.cell_v = self._cell_voltages(0.0)  # over the last second

    def current_for(self, power_w: float) -> float:
        """The current that delivers `power_w` over the next second, or the most power that there is."""
        spec = self.spec
        open_v = sum(self._cell_voltages(0.0))
        resistance_ohm = (open_v - sum(self._cell_voltages(1.0))) / spec.capacity_ah
        discriminant = max(open_v**2 - 4 * resistance_ohm * power_w, 0.0)
        return (open_v - math.sqrt(discriminant)) / (2 * resistance_ohm)

    def step(
        self, current_a: float, speed_kmh: float = 0.0, motor_load: float = 0.0, *, protect: bool = True
    ) -> Row:
        """Draw a current for one second. With `protect`, it is cut to keep every cell inside its limits."""
        spec = self.spec
        asked = c_rate = current_a / spec.capacity_ah
        if protect:
            per_soc = 3600 * self.soh
            c_rate = max(min(c_rate, self.soc * per_soc), (self.soc - 1) * per_soc / spec.charge_efficiency)
        cells = self._cell_voltages(c_rate)
        if protect:
            c_rate, cells = self._within_voltage_limits(c_rate, cells)
        self.c_rate, self.limited, self.cell_v = c_rate, c_rate != asked, cells
        self._advance(c_rate)

        current_noise, voltage_noise, temperature_noise = next(self._noise)
        return Row(
            self.time_s,
            c_rate * spec.capacity_ah + current_noise,
            sum(cells) + voltage_noise,
            self.temperature_c + temperature_noise,
            self.soc,
            self.soh * spec.capacity_ah,
            speed_kmh,
            motor_load,
            min(cells),
            max(cells),
        )

    def _drawn(self, c_rate: float) -> float:
        return c_rate * (self.spec.charge_efficiency if c_rate < 0 else 1.0) / (3600 * self.soh)

    def _overpotential_v(self, c_rate: float) -> float:
        """Of a new, average cell, as a mean over the next second."""
        spec = self.spec
        cold = math.exp(spec.activation_k * (1 / (self.temperature_c + _KELVIN) - 1 / (25 + _KELVIN)))
        empty = 1 + spec.rise_when_empty * math.exp(-max(self.soc, 0.0) / 0.1)
        polarisation_v = spec.fast_rc[0] * self._fast.mean(c_rate) + spec.slow_rc[0] * self._slow.mean(c_rate)
        return cold * empty * (spec.r0_v_per_c * c_rate + polarisation_v)

    def _cell_voltages(self, c_rate: float) -> list[float]:
        depth = 1 - self.soc + self._drawn(c_rate) / 2
        volts = np.interp(self._depth * depth, self._ocv_depth, self._ocv_v)
        volts -= self._resistance * self._overpotential_v(c_rate) - self._hysteresis_v
        cells: list[float] = volts.tolist()
        return cells

    def _within_voltage_limits(self, c_rate: float, cells: list[float]) -> tuple[float, list[float]]:
        extreme, limit_v, sign = (min, self.spec.cutoff_v, 1) if c_rate > 0 else (max, self.spec.full_v, -1)
        if sign * (extreme(cells) - limit_v) >= 0:
            return c_rate, cells
        resting = self._cell_voltages(0.0)
        margin_v = extreme(resting) - limit_v
        if sign * margin_v <= 0:
            return 0.0, resting
        # Voltage is almost linear in current, so the secant through zero current settles at once.
        for _ in range(_LIMIT_PASSES):
            c_rate *= margin_v / (extreme(resting) - extreme(cells))
            cells = self._cell_voltages(c_rate)
            if abs(extreme(cells) - limit_v) < 1e-5:
                break
        return c_rate, cells

    def _advance(self, c_rate: float) -> None:
        spec = self.spec
        heat_w_per_ah = c_rate * self._overpotential_v(c_rate) * self._mean_resistance
        self.temperature_c += (
            heat_w_per_ah / spec.heat_capacity_j_per_k_ah
            - (self.temperature_c - self.ambient_c) / spec.cooling_s
        )
        drawn = self._drawn(c_rate)
        branch_v = -math.copysign(spec.hysteresis_v, c_rate)
        self._hysteresis_v += (branch_v - self._hysteresis_v) * -math.expm1(-abs(drawn) / spec.hysteresis_soc)
        self.soc -= drawn
        self._fast.advance(c_rate)
        self._slow.advance(c_rate)
        self.time_s += 1

    def _sensor_noise(self, scatter: float) -> Iterator[list[float]]:
        spec = self.spec
        sigmas = (
            spec.current_noise_c * spec.capacity_ah,
            spec.cell_noise_v * spec.series,
            spec.temperature_noise_c,
        )
        while True:
            yield from (scatter * self._random.standard_normal((1024, 3)) * sigmas).tolist()


def smooth_ocv(spec: PackSpec) -> tuple[np.ndarray, np.ndarray]:
    """OCV against depth of discharge, with the table's corners rounded and both ends extended."""
    soc = np.linspace(-0.1, 1.1, 601)
    knots, volts = np.array(spec.ocv_soc, float), np.array(spec.ocv_v)
    slopes = np.diff(volts) / np.diff(knots)
    line = np.interp(soc, knots, volts) + slopes[0] * np.minimum(soc, 0) + slopes[-1] * np.maximum(soc - 1, 0)
    window = np.hanning(11)
    smooth = np.convolve(line, window / window.sum(), "valid")
    return (1 - soc[5:-5])[::-1].copy(), smooth[::-1].copy()
