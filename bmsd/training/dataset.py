"""Logs to a training set: checked, labelled, resampled to 1 Hz and scaled to one cell."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from bmsd.errors import InputError
from bmsd.estimation.diagnosis.lag import Lag
from bmsd.estimation.health.classes import CLASS_WIDTH
from bmsd.estimation.model import Cell, Floats, Range
from bmsd.logs.table import Table, each_second
from bmsd.training import checks, labels
from bmsd.training.checks import Note
from bmsd.training.rows import Log
from bmsd.training.types import Run, TrainingSet

MIN_LABELLED_S = 1800
MIN_SOC_SPAN = 0.3
_MAX_SECONDS = 4_000_000  # more would cost memory and teach nothing new
_SLAB_S = 43_200
_MIN_RUN_S = 60
_LOWEST_SOH = 0.7  # cells far into class 5 would crowd out the classes that matter
_MAX_DROPOUT_S = 3
_NEARLY_EMPTY_SOC, _USUAL_CUTOFF_SHARE = 0.2, 0.7


def training_set(
    logs: list[Log],
    capacity_ah: float,
    series: int,
    *,
    starts_full: bool = False,
    note: Note = lambda _: None,
) -> TrainingSet:
    empty = [log for log in logs if not checks.has_readings(log)]
    if len(empty) == len(logs):
        raise InputError(f"{logs[0].name}: has no rows with both a current and a voltage")
    for log in empty:
        note(f"{log.name}: left out: it has no rows with both a current and a voltage")
    logs = [log for log in logs if checks.has_readings(log)]
    logs = [
        checks.check_sign(checks.check_units(log, capacity_ah, series, note), capacity_ah, note)
        for log in logs
    ]
    logs, label_bias = labels.label(logs, capacity_ah, series, starts_full, note)
    logs = _without_worn_out(logs, capacity_ah)
    usual_soh = checks.implied_soh(logs, capacity_ah)

    slabs = [(file, slab) for file, log in enumerate(logs) for slab in _slabs(log)]
    total_s = sum(slab.seconds().sum() for _, slab in slabs)
    kept = np.unique(
        np.linspace(0, len(slabs) - 1, int(len(slabs) * min(1, _MAX_SECONDS / max(total_s, 1)))).round()
    )
    runs = [
        run
        for file, slab in (slabs[int(number)] for number in kept)
        for run in _runs(file, each_second(slab.table), capacity_ah, series, usual_soh)
    ]
    _check_enough(runs, logs[0].name if len(logs) == 1 else f"{logs[0].name} and the other logs")

    soh = _labelled(runs, "soh")
    low, high = np.quantile(soh, [0.03, 0.97])
    cell, aged = _describe(runs, capacity_ah, series, note), high - low > 1.2 * CLASS_WIDTH
    return TrainingSet(runs, cell, float(soh.mean()), aged, label_bias)


def widened(cell: Cell, other: Cell) -> Cell:
    """`cell` with the trained ranges of both, for a model that was fitted further."""

    def both(one: Range, two: Range) -> Range:
        return min(one[0], two[0]), max(one[1], two[1])

    if (cell.temperature_c is None) != (other.temperature_c is None):
        raise InputError(
            "--from: the logs and the model must both have a temperature, or both lack one; "
            "add a temperature_c column (a constant will do), or leave out --from"
        )
    return replace(
        cell,
        voltage_v=both(cell.voltage_v, other.voltage_v),
        c_rate=both(cell.c_rate, other.c_rate),
        temperature_c=cell.temperature_c
        and other.temperature_c
        and both(cell.temperature_c, other.temperature_c),
        soc=both(cell.soc, other.soc),
    )


def _without_worn_out(logs: list[Log], capacity_ah: float) -> list[Log]:
    worn = [log.table.capacity_ah < _LOWEST_SOH * capacity_ah for log in logs]
    if sum(mask.sum() for mask in worn) > 0.7 * sum(len(mask) for mask in worn):
        return logs
    return [
        log.with_columns(soc=np.where(mask, np.nan, log.table.soc))
        for log, mask in zip(logs, worn, strict=True)
    ]


def _slabs(log: Log) -> Iterator[Log]:
    """A long log in pieces that can be left out before they are resampled."""
    clock_s = np.cumsum(log.seconds())
    count = int(clock_s[-1] // _SLAB_S) if clock_s[-1] > 5 * _SLAB_S else 1
    edges = [0, *np.searchsorted(clock_s, np.arange(1, count) * clock_s[-1] / count), len(clock_s)]
    for start, stop in pairwise(edges):
        if not np.isnan(log.table.soc[start:stop]).all():
            yield Log(log.name, log.table[start:stop])


def _held(values: Floats, fallback: float) -> Floats:
    """Missing readings filled with the one before."""
    known = np.flatnonzero(~np.isnan(values))
    if not len(known):
        return np.full(len(values), fallback)
    return values[known[np.maximum(np.searchsorted(known, np.arange(len(values)), side="right") - 1, 0)]]


def _runs(file: int, table: Table, capacity_ah: float, series: int, usual_soh: float) -> Iterator[Run]:
    typical_v = np.nanmedian(np.where(table.voltage_v > 0, table.voltage_v, np.nan))
    table = table[~np.isnan(table.current_a) & (np.abs(table.voltage_v / typical_v - 1) < 0.5)]
    edges = [0, *(np.flatnonzero(np.diff(table.time_s) > _MAX_DROPOUT_S + 1) + 1), len(table)]
    lag = Lag()
    for start, stop in pairwise(edges):
        part = table[start:stop]
        c_rate, cell_v = _aligned(lag, part.current_a / capacity_ah, part.voltage_v / series)
        # A label that stands at 0 while current flows has been clipped, and is not the SOC.
        clipped = (part.soc == 0) & (np.roll(part.soc, 1) == 0) & (np.abs(c_rate) > 0.05)
        soc = np.where(clipped, np.nan, part.soc)
        if len(part) >= _MIN_RUN_S and not np.isnan(soc).all():
            yield Run(
                file,
                c_rate,
                cell_v,
                _held(part.temperature_c, np.nan),
                soc,
                _held(part.capacity_ah / capacity_ah, usual_soh),
                part.speed_kmh,
                part.motor_load,
            )


def _aligned(lag: Lag, c_rates: Floats, volts: Floats) -> Floats:
    """As the estimator will give them to the model."""
    lag.interrupt()
    return np.array(list(map(lag.align, c_rates.tolist(), volts.tolist()))).reshape(-1, 2).T.copy()


def _labelled(runs: list[Run], column: str) -> Floats:
    return np.concatenate([np.empty(0), *(getattr(run, column)[~np.isnan(run.soc)] for run in runs)])


def _check_enough(runs: list[Run], names: str) -> None:
    soc = _labelled(runs, "soc")
    if len(soc) < MIN_LABELLED_S or np.ptp(soc) < MIN_SOC_SPAN:
        span = np.ptp(soc) if len(soc) else 0.0
        raise InputError(
            f"{names}: too little data: {len(soc) / 60:.0f} labelled minutes over {span:.0%} of the SOC "
            f"range. Training needs at least {MIN_LABELLED_S // 60} minutes over {MIN_SOC_SPAN:.0%}; "
            "record whole drives, from full to nearly empty"
        )


def _describe(runs: list[Run], capacity_ah: float, series: int, note: Note) -> Cell:
    def span(values: Floats) -> Range:
        # A few seconds at an extreme, such as a spike, teach a network nothing.
        ordered = np.sort(values)
        return round(float(ordered[2]), 4), round(float(ordered[-3]), 4)

    soc, cell_v, c_rate = (_labelled(runs, column) for column in ("soc", "cell_v", "c_rate"))
    degrees = _labelled(runs, "temperature_c")
    degrees = degrees[~np.isnan(degrees)]
    calm = np.abs(c_rate) <= max(0.2, np.quantile(np.abs(c_rate), 0.05))
    full_v, cutoff_v = float(np.quantile(cell_v[calm], 0.999)), span(cell_v)[0]
    if span(soc)[0] > _NEARLY_EMPTY_SOC:
        cutoff_v = min(cutoff_v, _USUAL_CUTOFF_SHARE * full_v)
        note(
            f"the logs do not come near empty, so the cut-off is guessed as {cutoff_v:.2f} V; set `cutoff_v`"
        )
    return Cell(
        capacity_ah=capacity_ah,
        series=series,
        cutoff_v=round(cutoff_v, 2),
        full_v=round(full_v, 2),
        voltage_v=span(cell_v),
        c_rate=span(c_rate),
        temperature_c=span(degrees) if len(degrees) > 0.2 * len(soc) else None,
        soc=span(soc),
    )
