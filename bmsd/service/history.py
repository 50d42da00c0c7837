"""The last hour of a pack, in a fixed amount of memory."""

import math

import numpy as np
from numpy.typing import NDArray

from bmsd.estimation.types import Estimate, Sample

SECONDS = 3600
COLUMNS = ("time_s", "current_a", "voltage_v", "temperature_c", "soc", "soc_sigma", "soh", "reference_soc")


class History:
    def __init__(self) -> None:
        self._rows = np.empty((SECONDS, len(COLUMNS)))
        self._count = 0

    def add(self, sample: Sample, estimate: Estimate, reference_soc: float | None) -> None:
        # numpy stores None as NaN.
        self._rows[self._count % SECONDS] = (
            sample.time_s,
            sample.current_a,
            sample.voltage_v,
            sample.temperature_c,
            estimate.soc,
            estimate.soc_sigma,
            estimate.soh,
            reference_soc,
        )
        self._count += 1

    def after(self, time_s: float) -> NDArray[np.float64]:
        """A copy of the rows later than `time_s`, oldest first, with NaN for unknown."""
        rows = np.roll(self._rows[: min(self._count, SECONDS)], -self._count, axis=0)
        return rows[rows[:, 0] > time_s].round(6)


def as_csv(rows: NDArray[np.float64]) -> str:
    return "".join(",".join("" if math.isnan(x) else repr(x) for x in row) + "\n" for row in rows.tolist())
