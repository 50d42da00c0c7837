"""Schedules in, and tables out."""

import csv
import gzip
import io
import math
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from bmsd.errors import InputError
from bmsd.simulation.pack import Row

_HEADER = "time_s,current_a,voltage_v,temperature_c,soc,capacity_ah,speed_kmh,motor_load\n"
_ROW = "%.0f,%.4f,%.4f,%.2f,%.6f,%.4f,%.2f,%.4f\n"


def write_table(path: Path, rows: Iterable[Row]) -> int:
    count = 0
    with path.open("wb") as file:
        # Without a name or a time in the gzip header, the same scenario gives the same bytes.
        raw = gzip.GzipFile("", "wb", 3, file, mtime=0) if path.suffix == ".gz" else file
        with io.TextIOWrapper(raw, "ascii", newline="") as text:
            text.write(_HEADER)
            for row in rows:
                text.write(_ROW % row[:8])
                count += 1
    return count


def read_schedule(path: Path) -> list[float]:
    """A table of `time_s` and `speed_kmh`, as speeds at 1 Hz."""
    try:
        records = list(csv.DictReader(path.read_text("utf-8-sig").splitlines()))
        time_s, speed_kmh = np.array([(float(r["time_s"]), float(r["speed_kmh"])) for r in records]).T
    except (OSError, KeyError, ValueError, TypeError) as error:
        raise InputError(f"{path}: not a table of time_s and speed_kmh ({error})") from error
    return list(np.interp(np.arange(math.ceil(time_s[0]), time_s[-1] + 0.5), time_s, speed_kmh).tolist())
