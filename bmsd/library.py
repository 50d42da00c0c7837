"""The Python interface, which `bmsd` exports. It wraps the estimator of the daemon and the commands."""

import logging
import math
import os
from contextlib import closing
from operator import attrgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmsd.errors import InputError
from bmsd.estimation.methods.registry import DEFAULT_METHOD
from bmsd.estimation.types import Sample
from bmsd.logs.table.arrays import Columns, table_of
from bmsd.logs.table.cells import LARGEST
from bmsd.logs.table.resample import RowResampler, resample
from bmsd.logs.table.types import LATEST_S
from bmsd.offline.estimate import HEADER, Pass
from bmsd.offline.setup import Setup
from bmsd.service.state import store

logger = logging.getLogger(__name__)


class Estimate(NamedTuple):
    """A pack after one row: the columns of `bmsd estimate`, and the reason for its status.

    SOC and SOH are fractions, a sigma is one standard deviation, and None means unknown.
    """

    time_s: float
    soc: float | None
    soc_sigma: float | None
    soh: float | None
    soh_class: int | None
    status: str  # waiting, converging, ok, degraded or stale
    soc_display: float | None
    soh_sigma: float | None
    current_offset_a: float | None
    resistance_ohm: float | None
    capacity_ah: float | None
    reason: str | None


_published = attrgetter(*Estimate._fields)


class Estimator:
    """Estimates one pack, a row at a time.

    Args:
        model: `nmc`, `lfp`, `nimh`, `nmc-48v`, or a bundle's folder.
        series: Cells in series. Default: the model's.
        capacity_ah: The capacity when new. Default: the model's.
        initial_soc: From 0 to 1, trusted until the measurements contradict it.
        initial_soh: About 1 when new; likewise.
        method: As `bmsd estimate --method`.
        borrowed: Whether the model is of another cell. Default: a shipped one is, on any pack but its own.
        learn: Whether a borrowed model learns the pack as it runs.
        cathode: On a borrowed `nmc`, if you know it: `high-nickel`, `mid-nickel`, `LMO` or `LCO`.
    """

    def __init__(
        self,
        model: str | os.PathLike[str],
        *,
        series: int | None = None,
        capacity_ah: float | None = None,
        initial_soc: float | None = None,
        initial_soh: float | None = None,
        method: str = DEFAULT_METHOD,
        borrowed: bool | None = None,
        learn: bool = True,
        cathode: str | None = None,
    ) -> None:
        self._setup = Setup(
            str(model),
            str(method),
            capacity_ah,
            series,
            borrowed,
            initial_soc,
            initial_soh,
            learn=learn,
            cathode=cathode,
        ).checked()
        self._estimator, self._rows = self._setup.estimator(), RowResampler()

    def step(
        self,
        time_s: float,
        current_a: float | None,
        voltage_v: float | None,
        temperature_c: float | None = None,
    ) -> Estimate:
        """Take the next row, and give the estimate at the last whole second up to it.

        Rows may be at any spacing; more than 900 s is a gap. Current is positive on discharge, and
        None or NaN is a missing reading. A row that is refused changes nothing.
        """
        now_s = _reading("time_s", time_s, LATEST_S)
        if now_s is None:
            raise InputError("time_s is missing")
        if now_s < self._rows.last_s:
            raise InputError(f"time_s {now_s:.15g}: time runs backwards, from {self._rows.last_s:.15g}")
        row = Sample(
            now_s,
            _reading("current_a", current_a),
            _reading("voltage_v", voltage_v),
            _reading("temperature_c", temperature_c),
        )
        for sample in self._rows.push(row):
            now = self._estimator.step(sample)
            self._latest = Estimate(*_published(now))._replace(status=now.status.value)
        return self._latest

    def save(self, folder: str | os.PathLike[str], name: str = "main") -> None:
        """Write the SOC, the SOH and all that was learned into a folder, as the daemon's files for a pack."""
        with closing(_store(folder, name)) as files:
            try:
                if archive := self._estimator.archive():
                    files.write(name, store.encode(archive), store.LEARNED)
                files.write(name, store.encode({"estimator": self._estimator.snapshot()}))
            except OSError as error:
                raise InputError(f"{folder}: cannot be written: {error.strerror}") from error

    def restore(self, folder: str | os.PathLike[str], name: str = "main") -> None:
        """Go on from what `save`, or a daemon, left in a folder. As after a restart, time may begin anew."""
        files, estimator = _store(folder, name), self._setup.estimator()
        try:
            if (state := files.read(name)) is None:
                raise ValueError("there is no such file")
            estimator.restore(state.get("estimator") or {}, files.read(name, store.LEARNED))
        except ValueError as error:
            raise InputError(f"{files.path(name)}: the state cannot be restored: {error}") from error
        self._estimator, self._rows = estimator, RowResampler()


def estimate(
    table: Columns,
    model: str | os.PathLike[str],
    *,
    series: int | None = None,
    capacity_ah: float | None = None,
    initial_soc: float | None = None,
    initial_soh: float | None = None,
    method: str = DEFAULT_METHOD,
    borrowed: bool | None = None,
    learn: bool = True,
    cathode: str | None = None,
) -> dict[str, NDArray[Any]]:
    """Estimate a whole log, as `bmsd estimate` does. The options are those of `Estimator`.

    Args:
        table: A DataFrame or a dict of arrays, with `time_s`, `current_a` (positive on discharge),
            `voltage_v` and, if it was measured, `temperature_c`, at any row spacing.

    Returns:
        The command's columns, with a row for each second that has data. NaN means unknown.
        The reasons for a status other than `ok` are logged as warnings.
    """
    setup = Setup(
        str(model),
        str(method),
        capacity_ah,
        series,
        borrowed,
        initial_soc,
        initial_soh,
        learn=learn,
        cathode=cathode,
    )
    run = Pass(setup.checked(), "the table", resample([table_of(table)]))
    pieces: dict[str, list[NDArray[Any]]] = {name: [] for name in HEADER.strip().split(",")}
    for seconds, estimates in run.batches():
        for name, column in pieces.items():
            values = seconds.time_s if name == "time_s" else estimates.column(name)
            column.append(np.array(values, str if name == "status" else np.float64))
    for reason, lasted_s in run.summary()["reasons"].items():
        logger.warning("for %d s, %s", lasted_s, reason)
    return {name: np.concatenate(column) for name, column in pieces.items()}


def _reading(name: str, value: Any, largest: float = LARGEST) -> float | None:
    try:
        number = math.nan if value is None else float(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} {value!r}: must be a number") from error
    if abs(number) >= largest:
        raise InputError(f"{name} {number:g}: is too large for its unit")
    return None if math.isnan(number) else number


def _store(folder: str | os.PathLike[str], name: str) -> store.Store:
    if not name or "/" in name or "\0" in name:
        raise InputError(f"name {name!r}: must be a pack's name, and no path")
    return store.Store(Path(folder))
