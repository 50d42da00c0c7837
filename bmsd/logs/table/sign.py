"""Which way a table counts its current."""

import logging
import re
from pathlib import Path

import numpy as np

from bmsd.config.text import quoted
from bmsd.logs.options import CurrentSign
from bmsd.logs.table.types import Floats, Table

logger = logging.getLogger(__name__)
_SLOW_S = 20
_BATTERY_DATA_FORMAT = ("current / a", "current_ampere")  # which defines charge as positive


class Signer:
    """Gives each piece of a table our sign."""

    def __init__(
        self, path: Path, title: str, given: CurrentSign | None, direction_title: str | None
    ) -> None:
        self._path, self._title, self._given, self._direction_title = path, title, given, direction_title
        self._factor: float | None = None
        self._has_told = False

    def signed(self, rows: Table, directions: Floats | None) -> Floats:
        """`directions` are 1, -1 or 0 where a column gives a row's direction, and otherwise NaN."""
        current_a = rows.current_a
        directions = np.full(len(rows), np.nan) if directions is None else directions
        # A long rest at the start shows no sign, and needs none.
        if self._factor is None and (abs(current_a[np.isnan(directions)]) > 0).any():
            self._factor = _current_factor(self._path, self._title, rows, self._given)
        if not self._has_told and (current_a[directions == -1] > 0).any():
            self._has_told = True
            text = "%s: the direction of %s is read from %s; --current-sign leaves that column unread"
            logger.warning(text, self._path, quoted(self._title), quoted(self._direction_title or ""))
        return (
            np.where(abs(directions) == 1, abs(current_a) * directions, current_a * (self._factor or 1)) + 0.0
        )


def _current_factor(path: Path, title: str, first_rows: Table, given: CurrentSign | None) -> float:
    """1 or -1. Our own header has our sign; under any other, the voltage shows it. The user is told."""
    if given:
        return -1.0 if given == CurrentSign.CHARGE else 1.0
    if re.sub(r"[ -]", "_", title.lower()) == "current_a":
        return 1.0
    if _lacks_a_sign(first_rows):
        text = "%s: %s has no sign, but the voltage shows charge and discharge; add a State column of C and D"
        logger.warning(text, path, quoted(title))
    rises = voltage_rises_with_current(first_rows)
    if rises is False:
        return 1.0
    if rises:
        charge, why = True, "the voltage rises with it"
    elif title.lower() in _BATTERY_DATA_FORMAT:
        charge, why = True, "the Battery Data Format says"
    else:
        charge, why = False, "its first rows do not show the sign"
    taken, other = ("charge", "discharge") if charge else ("discharge", "charge")
    logger.warning(
        "%s: %s is taken as positive on %s, as %s; if that is wrong, give --current-sign %s",
        *(path, quoted(title), taken, why, other),
    )
    return -1.0 if charge else 1.0


def _lacks_a_sign(rows: Table) -> bool:
    """Whether a current of one sign lifts the voltage from rest at some times, and lowers it at others."""
    size_a, step_v = np.nan_to_num(abs(rows.current_a)), np.diff(rows.voltage_v)
    if (rows.current_a > 0.02 * size_a.max()).any() and (rows.current_a < -0.02 * size_a.max()).any():
        return False
    starts = (size_a[:-1] <= 0.02 * size_a.max()) & (size_a[1:] > 0.1 * size_a.max())
    moves = np.sign(
        step_v[starts & (abs(step_v) > 0.003 * abs(rows.voltage_v[1:])) & (np.diff(rows.time_s) <= 120)]
    )
    return bool(len(moves) and abs(moves.mean()) < 0.7)


def voltage_rises_with_current(rows: Table) -> bool | None:
    """By steps of current, else by where a steady one takes the voltage. None if neither is clear."""
    rows = rows[~np.isnan(rows.current_a + rows.voltage_v)]
    if len(rows) < 2 or not abs(rows.current_a).max():
        return None
    by_steps = _by_steps(rows)
    return _by_trend(rows) if by_steps is None else by_steps


def _by_steps(rows: Table) -> bool | None:
    step_a, step_v, step_s = np.diff(rows.current_a), np.diff(rows.voltage_v), np.diff(rows.time_s)
    large = abs(step_a) > 0.1 * abs(rows.current_a).max()
    # Between slow rows the voltage drifts more than a small step moves it. The next rows show by how much.
    slopes = np.where(large | (step_s < _SLOW_S), np.nan, step_v / step_s.clip(1e-3))
    before, after = np.append(np.nan, slopes[:-1]), np.append(slopes[1:], np.nan)
    step_v = step_v - np.nan_to_num(np.where(np.isnan(before), after, before)) * step_s
    # Noise on a resting cell makes steps too, but they are few that move the voltage, and not by much.
    moved = abs(step_v) / abs(rows.voltage_v[1:]).clip(1e-3)
    clear = large & (step_s <= 120) & (moved > 0.001)
    products = (step_a * step_v)[clear]
    is_enough = clear.sum() >= 8 or (moved[clear] > 0.005).any()
    return (
        bool(products.sum() > 0) if is_enough and abs(products.sum()) >= 0.7 * abs(products).sum() else None
    )


def _by_trend(rows: Table) -> bool | None:
    """A charge lifts the voltage, and then holds it while the current tapers."""
    size_a, level_v = abs(rows.current_a), max(float(np.median(abs(rows.voltage_v))), 1e-3)
    loaded = size_a > 0.05 * size_a.max()
    steady = loaded[1:] & loaded[:-1] & (abs(np.diff(rows.current_a)) <= 0.1 * size_a.max())
    moves = (np.sign(rows.current_a[1:]) * np.diff(rows.voltage_v))[steady] / level_v
    if len(moves) < 3:
        return None
    stretches = np.array([part.sum() for part in np.array_split(moves, min(len(moves), 8))])
    size_a, signs = size_a[loaded], np.sign(rows.current_a[loaded])
    if abs(moves.sum()) > 0.002 and abs(moves.sum()) > 0.6 * abs(stretches).sum():
        return bool(moves.sum() > 0)
    is_held = np.ptp(rows.voltage_v[loaded]) < 0.002 * level_v and abs(signs.mean()) == 1
    tapers = size_a[-1] < 0.7 * size_a[0] and np.diff(size_a).clip(0).sum() < 0.3 * size_a[0]
    return bool(signs[0] > 0) if is_held and tapers else None
