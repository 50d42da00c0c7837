"""The last hour of a pack. Unpacked, it would be a quarter of the pack's memory."""

import math
import zlib
from collections import deque

import numpy as np
from numpy.typing import NDArray

from bmsd.estimation.types import Estimate, Sample

SECONDS = 3600
COLUMNS = ("time_s", "current_a", "voltage_v", "temperature_c", "soc", "soc_sigma", "soh", "reference_soc")
_ROW = np.dtype([("time_s", np.float64), ("values", np.float32, len(COLUMNS) - 1)])
_PAGE_ROWS = 120


class History:
    def __init__(self) -> None:
        self._pages: deque[tuple[float, bytes]] = deque(maxlen=SECONDS // _PAGE_ROWS)  # latest time, and rows
        self._open, self._count = np.empty(_PAGE_ROWS, _ROW), 0

    def add(self, sample: Sample, estimate: Estimate, reference_soc: float | None) -> None:
        # numpy stores None as NaN.
        values = (*sample[1:4], estimate.soc, estimate.soc_sigma, estimate.soh, reference_soc)
        self._open[self._count] = (sample.time_s, values)
        self._count += 1
        if self._count == _PAGE_ROWS:
            self._pages.append((float(self._open["time_s"].max()), _packed(self._open)))
            self._count = 0

    def after(self, time_s: float) -> NDArray[np.float64]:
        """A copy of the rows later than `time_s`, oldest first, with NaN for unknown."""
        pages = [_unpacked(page) for latest_s, page in self._pages if latest_s > time_s]
        rows = np.concatenate([*pages, self._open[: self._count]])[-SECONDS:]
        rows = rows[rows["time_s"] > time_s]
        values = rows["values"].astype(float)
        # Six figures, and six decimals at most: any more would be the rounding of single precision.
        scale = 10.0 ** (5 - np.floor(np.log10(np.maximum(np.abs(values), 0.1))))
        return np.column_stack([rows["time_s"].round(6), np.round(values * scale) / scale])


def _packed(rows: NDArray[np.void]) -> bytes:
    """Most bytes of a row are as in the last, so they are laid out by their place in it."""
    return zlib.compress(rows.view(np.uint8).reshape(len(rows), -1).T.tobytes())


def _unpacked(page: bytes) -> NDArray[np.void]:
    return np.frombuffer(
        np.frombuffer(zlib.decompress(page), np.uint8).reshape(_ROW.itemsize, -1).T.tobytes(), _ROW
    )


def as_csv(rows: NDArray[np.float64]) -> str:
    return "".join(",".join("" if math.isnan(x) else repr(x) for x in row) + "\n" for row in rows.tolist())
