"""SOC labels from the daemon's own learner, which here sees all of one pack's logs at once."""

from dataclasses import replace
from math import inf
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmsd.bundle import load_bundle
from bmsd.estimation.learning.cell import LearnedCell
from bmsd.estimation.learning.fit import finish
from bmsd.estimation.learning.learner import fit_cell
from bmsd.estimation.learning.library import Library, load_library
from bmsd.estimation.learning.memory import Memory
from bmsd.estimation.learning.observer import Observer
from bmsd.estimation.learning.rows import Rows
from bmsd.estimation.learning.scale import Known
from bmsd.estimation.model import Floats
from bmsd.estimation.narx.bank import Bank
from bmsd.logs.table import Table, each_second
from bmsd.training.rows import Log

_CHEMISTRIES = ("nmc", "lfp", "nimh")
_FEWEST_ROWS = 30
_FITS = 3  # each starts from the last one's curve and capacity
_ROOM_C = 25.0


class _Stretch(NamedTuple):
    """Seconds with no gap."""

    log: int
    time_s: Floats
    drawn: Floats  # since the first log began, in rated capacities
    row_ends: NDArray[np.intp]  # the second in which each of its remembered rows ended


def label(logs: list[Log], capacity_ah: float, series: int) -> tuple[list[Log], LearnedCell] | None:
    """The logs with `soc` and `capacity_ah`, or None if they do not show enough of the pack."""
    library = _library(float(np.nanmedian(np.concatenate([log.table.voltage_v for log in logs]))) / series)
    rows, stretches = _remember([each_second(log.table) for log in logs], capacity_ah, series, library)
    if rows is None:
        return None
    cell = library.unknown_cell
    for _ in range(_FITS):
        if (placed := finish(fit_cell(rows, cell, library, Known()))) is None:
            return None
        cell = placed.cell
    if not (placed and (cell.full_seen if cell.flat else cell.capacity_known)):
        return None

    # The counted charge gives the detail, and the fit the level.
    columns = [(np.full(len(log.table), np.nan), log.table.capacity_ah.copy()) for log in logs]
    row_drawn, first = np.cumsum(rows.drawn), 0
    for log, time_s, drawn, ends in (stretch for stretch in stretches if len(stretch.row_ends)):
        own, first = slice(first, first + len(ends)), first + len(ends)
        soh, middles = placed.sohs[own].mean(), (ends + np.append(0, ends[:-1])) / 2
        soc = np.interp(np.arange(len(drawn)), middles, placed.socs[own] + row_drawn[own] / soh) - drawn / soh
        (socs, capacities_ah), logged_s = columns[log], logs[log].table.time_s
        inside = (logged_s >= time_s[0]) & (logged_s <= time_s[-1] + 1)
        socs[inside] = np.interp(logged_s[inside], time_s, soc)
        capacities_ah[inside & np.isnan(capacities_ah)] = soh * capacity_ah
    return [
        log.with_columns(soc=soc, capacity_ah=ah) for log, (soc, ah) in zip(logs, columns, strict=True)
    ], cell


def _library(cell_v: float) -> Library:
    libraries = (load_library(load_bundle(name)) for name in _CHEMISTRIES)
    return min(libraries, key=lambda library: abs(np.median(library.typical_v) - cell_v))


def _remember(
    tables: list[Table], capacity_ah: float, series: int, library: Library
) -> tuple[Rows | None, list[_Stretch]]:
    observer, memory, drawn = Observer(library), Memory(library.telling_v), 0.0
    rows: list[Rows] = []
    stretches = []
    for number, table in enumerate(tables):
        table = replace(table, temperature_c=np.nan_to_num(table.temperature_c, nan=_typical_c(table)))
        table = table[
            ~np.isnan(table.current_a)
            & (np.abs(table.voltage_v / series / np.median(library.typical_v) - 1) < 0.4)
        ]
        steps_s = np.diff(table.time_s, prepend=-inf)
        starts = np.flatnonzero(steps_s > Bank.SHORT_GAP_S)
        for start, stop in zip(starts, [*starts[1:], len(table)], strict=False):
            part, ends = table[start:stop], []
            c_rates = part.current_a / capacity_ah
            observer.skip(float(steps_s[start]))
            seconds = zip(
                c_rates.tolist(), (part.voltage_v / series).tolist(), part.temperature_c.tolist(), strict=True
            )
            for second, (c_rate, cell_v, temperature_c) in enumerate(seconds):
                observer.push(c_rate, cell_v)
                ended = memory.push(cell_v, temperature_c, observer)
                if (second == len(part) - 1 and memory.interrupt()) or ended:
                    rows.append(memory.rows(1))
                    ends.append(second)
            counted = drawn + np.cumsum(c_rates) / 3600
            stretches.append(_Stretch(number, part.time_s, counted, np.array(ends, np.intp)))
            drawn = float(counted[-1])
    return Rows(*np.hstack(rows)) if len(rows) >= _FEWEST_ROWS else None, stretches


def _typical_c(table: Table) -> float:
    known = table.temperature_c[~np.isnan(table.temperature_c)]
    return float(np.median(known)) if len(known) else _ROOM_C
