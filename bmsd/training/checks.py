"""Faults in training logs: corrected with a note where the cause is certain, and otherwise refused."""

from collections.abc import Callable

import numpy as np

from bmsd.errors import InputError
from bmsd.estimation.model import Floats, Range
from bmsd.training.rows import Log

Note = Callable[[str], None]

_CELL_V = (0.8, 4.35)  # the median voltage of any one cell, from NiMH to lithium
_MAX_C_RATE = 60.0
_BLOCK_S = 120
_LABEL_STEP = 0.003  # less than this over a block may be a coarse label's rounding


def has_readings(log: Log) -> bool:
    return bool(((log.table.voltage_v > 0) & ~np.isnan(log.table.current_a)).any())


def check_units(log: Log, capacity_ah: float, series: int, note: Note) -> Log:
    table = log.table
    pack_v = float(np.median(table.voltage_v[table.voltage_v > 0]))
    if not _CELL_V[0] <= pack_v / series <= _CELL_V[1]:
        raise InputError(
            f"{log.name}: {pack_v:.4g} V over {series} in series is {pack_v / series:.4g} V a cell, "
            "which no cell has; give the number in series with --series, or the unit with --column"
        )
    peak_c_rate = np.nanquantile(np.abs(table.current_a), 0.99) / capacity_ah
    if peak_c_rate > _MAX_C_RATE:
        raise InputError(
            f"{log.name}: the current reaches {peak_c_rate:.0f} times the capacity of {capacity_ah:g} Ah; "
            "check --capacity-ah and the current's unit"
        )
    for name in ("soc", "reference_soc"):
        labels = getattr(table, name)
        if (labels > 1.5).sum() > 0.2 * (labels >= 0).sum():
            note(f"{log.name}: {name} reaches {np.nanmax(labels):.4g}, so it is read as percent")
            log = log.with_columns(**{name: labels / 100})
        log = _within(log, name, (-0.2, 1.2), "it must be a fraction from 0 to 1", note)
    log = _within(log, "temperature_c", (-60, 120), "give the temperature's unit with --column", note)
    changes_ah = np.nansum(np.abs(np.diff(table.capacity_ah)))
    if changes_ah > 0.2 * np.abs(log.drawn_ah()).sum() > 0.01 * capacity_ah:
        raise InputError(
            f"{log.name}: capacity_ah is a running count of charge; it must be the full capacity"
        )
    remedy = f"it must be the capacity at that age in Ah, and --capacity-ah is {capacity_ah:g}"
    return _within(log, "capacity_ah", (0.1 * capacity_ah, 1.3 * capacity_ah), remedy, note)


def _within(log: Log, name: str, limits: Range, remedy: str, note: Note) -> Log:
    """A few impossible values are holes, written as -1 or the like. Many are a wrong unit."""
    values = getattr(log.table, name)
    wrong = (values < limits[0]) | (values > limits[1])
    if not wrong.any():
        return log
    row = wrong.argmax()
    place = f"{log.name}: {name} is {values[row]:.4g} at {log.table.time_s[row]:.10g} s"
    if wrong.sum() > 0.3 * (~np.isnan(values)).sum():
        raise InputError(f"{place}; {remedy}")
    note(f"{place}; {wrong.sum()} such values are left out")
    return log.with_columns(**{name: np.where(wrong, np.nan, values)})


def check_sign(log: Log, capacity_ah: float, note: Note) -> Log:
    """The voltage falls when the discharge current rises, and so does the label. Each is a witness."""
    table = log.table
    step_a, step_v = np.diff(table.current_a), np.diff(table.voltage_v)
    steps = (np.abs(step_a) > 0.03 * capacity_ah) & (np.abs(step_v) > 0) & ~log.gaps()[1:]
    by_voltage = _verdict(-np.sign(step_a * step_v)[steps], fewest=8)
    labels = table.soc if not np.isnan(table.soc).all() else table.reference_soc
    drawn_ah, fallen = _blocks(log, labels)
    by_label = _verdict(np.sign(drawn_ah * fallen)[np.abs(fallen) > _LABEL_STEP], fewest=3)
    if by_voltage * by_label < 0:
        raise InputError(
            f"{log.name}: the SOC label rises while the cell is discharged; it must be 1 when full "
            "(is it a depth of discharge?)"
        )
    if by_voltage < 0 or by_label < 0:
        note(f"{log.name}: the current is positive on charge, so its sign is reversed")
        return log.with_columns(current_a=-table.current_a)
    return log


def implied_soh(logs: list[Log], capacity_ah: float) -> float:
    """The share of `capacity_ah` that the SOC labels span. Far from 1, one of the two is wrong."""
    drawn_ah, fallen = np.hstack([_blocks(log, log.table.soc) for log in logs])
    moving = (drawn_ah > 0.002 * capacity_ah) | (fallen > _LABEL_STEP)
    if not moving.any():
        return 1.0
    implied_ah = drawn_ah[moving].sum() / max(fallen[moving].sum(), 1e-9)
    if not 0.5 < implied_ah / capacity_ah < 1.25:
        raise InputError(
            f"{logs[0].name}: by the current and the SOC labels the capacity is {implied_ah:.3g} Ah, "
            f"not {capacity_ah:g}; check --capacity-ah and the current's unit"
        )
    stated_ah = np.concatenate([log.table.capacity_ah[~np.isnan(log.table.soc)] for log in logs])
    if not np.isnan(stated_ah).all() and abs(np.nanmean(stated_ah) / implied_ah - 1) > 0.2:
        raise InputError(
            f"{logs[0].name}: by the current and the SOC labels the capacity is {implied_ah:.3g} Ah, but the "
            f"capacity_ah column averages {np.nanmean(stated_ah):.3g}"
        )
    return float(implied_ah / capacity_ah)


def _verdict(votes: Floats, fewest: int) -> int:
    return int(np.sign(votes.mean())) if len(votes) >= fewest and abs(votes.mean()) > 0.6 else 0


def _blocks(log: Log, labels: Floats) -> tuple[Floats, Floats]:
    """The charge drawn and the label's fall over blocks of about two minutes with no gap."""
    known = np.flatnonzero(~np.isnan(labels))
    edges = known[np.unique(log.table.time_s[known] // _BLOCK_S, return_index=True)[1]]
    whole = np.diff(np.cumsum(log.gaps())[edges]) == 0
    return np.diff(np.cumsum(log.drawn_ah())[edges])[whole], -np.diff(labels[edges])[whole]
