"""Which way a table counts its current."""

import logging
import re
from pathlib import Path

import numpy as np

from bmsd.config.text import quoted
from bmsd.logs.options import CurrentSign
from bmsd.logs.table.types import Table

logger = logging.getLogger(__name__)
_BATTERY_DATA_FORMAT = ("current / a", "current_ampere")  # which defines charge as positive


def current_factor(path: Path, title: str, first_rows: Table, given: CurrentSign | None) -> float:
    """1 or -1. Our own header has our sign; under any other, the voltage shows it. The user is told."""
    if given:
        return -1.0 if given == CurrentSign.CHARGE else 1.0
    if re.sub(r"[ -]", "_", title.lower()) == "current_a":
        return 1.0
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


def voltage_rises_with_current(rows: Table) -> bool | None:
    """Whether steps of current move the voltage the same way. None without clear steps."""
    rows = rows[~np.isnan(rows.current_a + rows.voltage_v)]
    if len(rows) < 2:
        return None
    step_a, step_v = np.diff(rows.current_a), np.diff(rows.voltage_v)
    large = (abs(step_a) > 0.1 * abs(rows.current_a).max()) & (np.diff(rows.time_s) <= 120)
    # Noise on a resting cell makes steps too, but they are few that move the voltage, and not by much.
    moved = abs(step_v) / abs(rows.voltage_v[1:]).clip(1e-3)
    clear = large & (moved > 0.001)
    products = (step_a * step_v)[clear]
    if (clear.sum() < 8 and not (moved[clear] > 0.005).any()) or abs(products.sum()) < 0.7 * abs(
        products
    ).sum():
        return None
    return bool(products.sum() > 0)
