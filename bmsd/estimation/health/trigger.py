"""Back-to-back buffers, the load that triggers the SOH classifier, and its inputs. Floats or arrays."""

from dataclasses import dataclass

import numpy as np

from bmsd.estimation.narx import features
from bmsd.estimation.narx.features import Value

NAMES = (
    # Bonfitto's four
    "delta_soc",
    "delta_v",
    "energy_v",
    "temperature_c",
    # The load and the cell's answer to it
    "charge",
    "throughput",
    "mean_v",
    "soc",
    "resistance_v_per_c",
    "excitation",
    "youth",
    # Delta SOC comes from the selected network, so the classifier must know which that was.
    "network",
    "soh_doubt",
    # The discharge so far: a single buffer shows too little of the capacity.
    "stretch_charge",
    "stretch_delta_soc",
    "stretch_mean_v",
    "stretch_start_v",
    "stretch_start_c_rate",
    "stretch_first_buffer_v",
    "end_v",
)
THROUGHPUT, STRETCH_CHARGE = NAMES.index("throughput"), NAMES.index("stretch_charge")
# A buffer that draws less than this share of the capacity ends the stretch.
_STRETCH_MIN_CHARGE = 1e-3


@dataclass(frozen=True)
class Trigger:
    """`throughput` is the integral of |I| over a buffer, as a fraction of the capacity when new."""

    window_s: int
    throughput: float
    tolerance: float

    def fires(self, throughput: Value) -> Value:
        return abs(throughput - self.throughput) <= self.tolerance * self.throughput


class Buffer:
    """Sums one window after another."""

    def __init__(self, window_s: int) -> None:
        self._window_s = window_s
        self._windows = 0
        self._stretch: list[Value] = []
        self._start: tuple[Value, Value] | None = None
        self._seconds = 0
        self._sums: tuple[Value, ...] = (0.0,) * 5

    def push(self, past: list[Value], soc: Value, network: Value, soh_doubt: Value) -> list[Value] | None:
        """Take one second's features and NARX output. Return the values of NAMES when a window is full."""
        c_rate, cell_v = past[features.C_RATE], past[features.CELL_V]
        if self._start is None:
            self._start = (soc, cell_v)
            self._stretch = [0.0, 0.0, soc, cell_v, c_rate, cell_v]
        charge, throughput, energy, volts, degrees = self._sums
        self._sums = (
            charge + c_rate,
            throughput + abs(c_rate),
            energy + c_rate * cell_v,
            volts + cell_v,
            degrees + past[features.TEMPERATURE],
        )
        self._seconds += 1
        return self._close(past, soc, network, soh_doubt) if self._seconds == self._window_s else None

    def progress(self, trigger: Trigger) -> tuple[float, float]:
        return self._seconds / self._window_s, self._sums[1] / (3600 * trigger.throughput)

    def _close(self, past: list[Value], soc: Value, network: Value, soh_doubt: Value) -> list[Value]:
        assert self._start is not None
        c_rate, cell_v = past[features.C_RATE], past[features.CELL_V]
        charge, throughput, energy = (total / 3600 for total in self._sums[:3])
        mean_v, temperature_c = (total / self._window_s for total in self._sums[3:])
        start_soc, start_v = self._start
        self._start, self._seconds, self._sums = (soc, cell_v), 0, (0.0,) * 5
        self._windows += 1

        drawn, volt_charge, top_soc, top_v, top_c_rate, first_v = self._stretch
        first_v = np.where(drawn == 0, cell_v, first_v)
        longer = (drawn + charge, volt_charge + charge * mean_v, top_soc, top_v, top_c_rate, first_v)
        fresh = (0.0, 0.0, soc, cell_v, c_rate, cell_v)
        goes_on = charge > _STRETCH_MIN_CHARGE
        self._stretch = [np.where(goes_on, old, new) for old, new in zip(longer, fresh, strict=True)]
        drawn, volt_charge, top_soc, top_v, top_c_rate, first_v = self._stretch
        stretch_v = np.where(goes_on, volt_charge / np.maximum(drawn, _STRETCH_MIN_CHARGE), mean_v)

        return [
            *(soc - start_soc, cell_v - start_v, energy, temperature_c),
            *(charge, throughput, mean_v, soc, past[features.RESISTANCE], past[features.EXCITATION]),
            *(1 / self._windows, network, soh_doubt),
            *(drawn, soc - top_soc, stretch_v, top_v, top_c_rate, first_v, cell_v),
        ]
