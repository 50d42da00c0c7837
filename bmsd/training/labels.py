"""SOC labels for logs that have none: counted from full charges, from the pack's own figure, or learned."""

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter1d

from bmsd.errors import InputError
from bmsd.estimation.bias import Bias
from bmsd.estimation.learning.progress import capacity_words
from bmsd.training import learned_labels
from bmsd.training.checks import Note
from bmsd.training.rows import Log, stretches

_FULL_SHARE = 0.995  # of the highest charging voltage
_TAPER_C_RATE = 0.1
_REST_C_RATE = 0.02
_MIN_TAPER_S = 120
_SMOOTHING_S = 600
_FULL_REFERENCE = 0.9  # a charge that the pack itself puts lower stopped at a limit
_OVERFULL = 1.02
_UNCOUNTED_SHARE = 0.3
_WHAT_TO_RECORD = (
    "Record a charge to full, until the current has tapered, and the driving after it in one unbroken log; "
    "or some days of driving over a third of the range or more; "
    "or map the pack's own SOC as `reference_soc`; or add a `soc` column; or, if every log begins full, "
    "give --starts-full"
)


def label(
    logs: list[Log], capacity_ah: float, series: int, starts_full: bool, note: Note
) -> tuple[list[Log], Bias | None]:
    """The logs that have, or could be given, SOC labels, and their bias if they were not measured."""
    full_v = _full_v(logs, capacity_ah)
    labelled: dict[int, Log] = {}
    notes: dict[int, str] = {}
    bias = None
    counted, wanting = [], []  # the second lack labels, wholly or for a good part
    for number, log in enumerate(logs):
        if not np.isnan(log.table.soc).all():
            labelled[number] = _without_overfull_charges(log, capacity_ah, note)
            continue
        fulls = _ends_of_charge(log, capacity_ah, full_v)
        fulls = fulls[~(log.table.reference_soc[fulls] < _FULL_REFERENCE)]
        if starts_full:
            fulls = np.union1d(fulls, [0])
        if len(fulls):
            notes[number] = (
                f"labelled by counting charge from full, taken as {log.table.voltage_v[fulls[-1]]:.4g} V"
            )
            counted.append(number)
            labelled[number] = log.with_columns(soc=_counted(log, fulls, capacity_ah))
        elif not np.isnan(log.table.reference_soc).all():
            notes[number] = "labelled from reference_soc, so the model can be no better than that figure"
            labelled[number] = log.with_columns(soc=_from_reference(log, capacity_ah))
            bias = Bias()  # the pack's own scale is then the one that is meant
        else:
            notes[number] = "left out: it has no SOC labels, and shows too little of the pack to learn them"
        if number not in labelled or (
            len(fulls) and np.isnan(labelled[number].table.soc).mean() > _UNCOUNTED_SHARE
        ):
            wanting.append(number)

    # Logs that were counted from full are of the same pack, and one scale must serve them all.
    unlabelled = sorted({*wanting, *counted})
    if wanting and (learned := learned_labels.label([logs[n] for n in unlabelled], capacity_ah, series)):
        labelled |= zip(unlabelled, learned[0], strict=True)
        cell = learned[1]
        bias = Bias(cell.scale_sigma_at(0.0), cell.scale_sigma_at(1.0), cell.soh_sigma)
        capacity = capacity_words(cell.soh * capacity_ah, cell.soh_sigma * capacity_ah)
        notes |= dict.fromkeys(
            unlabelled, f"labelled by learning the logs as one pack's, which holds {capacity}"
        )
    if not labelled:
        raise InputError(
            f"{logs[0].name}: has no SOC labels and no full charge to count from. {_WHAT_TO_RECORD}"
        )
    for number, text in notes.items():
        note(f"{logs[number].name}: {text}")
    return [labelled[number] for number in sorted(labelled)], bias


def _without_overfull_charges(log: Log, capacity_ah: float, note: Note) -> Log:
    """A charge counted to well past full has gained its error all the way up."""
    soc = log.table.soc.copy()
    for charge in stretches(log.table.current_a < _REST_C_RATE * capacity_ah):
        labels = soc[charge][~np.isnan(soc[charge])]
        if len(labels) and labels[-1] > _OVERFULL and labels[-1] - labels[0] > 0.2:
            note(f"{log.name}: a charge is left out, as its SOC label ends at {labels[-1]:.2f}")
            soc[charge] = np.nan
    return log.with_columns(soc=soc)


def _full_v(logs: list[Log], capacity_ah: float) -> float:
    """The highest voltage that was held under a small charging current, which regeneration does not reach."""
    volts = np.concatenate(
        [log.table.voltage_v[np.abs(log.table.current_a / capacity_ah + 0.1) < 0.095] for log in logs]
    )
    volts = volts[~np.isnan(volts)]
    return float(np.quantile(volts, 0.99)) if len(volts) else np.inf


def _ends_of_charge(log: Log, capacity_ah: float, full_v: float) -> NDArray[np.intp]:
    """The last rows of constant-voltage phases in which the current tapered."""
    table = log.table
    c_rate = -table.current_a / capacity_ah
    ends = []
    for held in stretches((table.voltage_v > _FULL_SHARE * full_v) & (c_rate > 0.002)):
        time_s, taper = table.time_s[held], c_rate[held]
        if np.ptp(time_s) < _MIN_TAPER_S:
            continue
        # A charger that just stops leaves one low row. A taper is already low a while before its end.
        late = np.interp(time_s[-1] - _MIN_TAPER_S / 4, time_s, taper)
        if taper[-1] < _TAPER_C_RATE and late < 0.5 * taper.max():
            ends.append(held.stop - 1)
    return np.array(ends, np.intp)


def _pieces(log: Log, capacity_ah: float) -> list[slice]:
    """Stretches to count through. A gap is bridged if the pack rested on both sides, at one voltage."""
    table = log.table
    rows = np.flatnonzero(~np.isnan(table.current_a + table.voltage_v))
    after = rows[1:][np.diff(np.cumsum(log.gaps())[rows]) > 0]
    before = rows[np.searchsorted(rows, after) - 1]
    resting = (
        np.maximum(np.abs(table.current_a[before]), np.abs(table.current_a[after]))
        < _REST_C_RATE * capacity_ah
    )
    unchanged = np.abs(table.voltage_v[after] / table.voltage_v[before] - 1) < 0.002
    edges = [0, *after[~(resting & unchanged)], len(table)]
    return [slice(start, stop) for start, stop in zip(edges, edges[1:], strict=False)]  # noqa: RUF007


def _todays_ah(log: Log, capacity_ah: float) -> NDArray[np.float64]:
    return np.where(np.isnan(log.table.capacity_ah), capacity_ah, log.table.capacity_ah)


def _counted(log: Log, fulls: NDArray[np.intp], capacity_ah: float) -> NDArray[np.float64]:
    time_s, drawn = log.table.time_s, np.cumsum(log.drawn_ah() / _todays_ah(log, capacity_ah))
    soc = np.full(len(drawn), np.nan)
    for piece in _pieces(log, capacity_ah):
        anchors = fulls[(fulls >= piece.start) & (fulls < piece.stop)]
        if len(anchors):
            # What the count gains between two full charges is the sensor's offset, and grows with time.
            soc[piece] = 1 - drawn[piece] + np.interp(time_s[piece], time_s[anchors], drawn[anchors])
    return soc


def _from_reference(log: Log, capacity_ah: float) -> NDArray[np.float64]:
    """The counted charge gives the detail, and the pack's coarse figure the level."""
    table = log.table
    drawn = np.cumsum(log.drawn_ah() / _todays_ah(log, capacity_ah))
    soc = np.full(len(drawn), np.nan)
    for piece in _pieces(log, capacity_ah):
        time_s, level = table.time_s[piece], (table.reference_soc + drawn)[piece]
        known = ~np.isnan(level)
        if known.any():
            grid_s = np.arange(time_s[0], time_s[-1] + 10, 10.0)
            smooth = gaussian_filter1d(
                np.interp(grid_s, time_s[known], level[known]), _SMOOTHING_S / 10, mode="nearest"
            )
            soc[piece] = np.interp(time_s, grid_s, smooth) - drawn[piece]
    return soc
