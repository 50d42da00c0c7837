"""Learning where the labels put full and empty, if the logs show that consistently."""

import numpy as np

from bmsd.estimation.filtering.anchors import ANCHOR_SIGMA, EMPTY_SOC, TAPER_S, Empty, Full
from bmsd.training.rows import stretches
from bmsd.training.types import TrainingSet

_FEWEST = 2
_NEAR_FULL_V = 0.995
_TAPER_C_RATES = (0.1, 0.06, 0.035, 0.02, 0.012)
_VAGUEST_SIGMA = 0.01


def learn_full(data: TrainingSet) -> Full | None:
    """The labels as the current tapers in constant-voltage charges."""
    cell_v = _NEAR_FULL_V * data.cell.full_v
    taper = []
    for c_rate in _TAPER_C_RATES:
        labels = []
        for run in data.runs:
            held = (run.cell_v >= cell_v) & (run.c_rate < -0.3 * c_rate)
            for stretch in stretches(held):
                start = stretch.start
                second = start + np.argmax(run.c_rate[stretch] >= -c_rate)
                if second - start >= TAPER_S and run.c_rate[second] < -0.7 * c_rate:
                    labels.append(run.soc[second])
        known = np.array(labels)[~np.isnan(labels)]
        if len(known) >= _FEWEST:
            soc = float(np.median(known))
            sigma = max(float(np.quantile(np.abs(known - soc), 0.8)), ANCHOR_SIGMA)
            if sigma < _VAGUEST_SIGMA:
                taper.append((c_rate, soc, sigma))
    return Full(cell_v, taper) if taper else None


def learn_empty(data: TrainingSet) -> Empty | None:
    """The voltage at which the labels run out. It serves only if passing it always means that."""
    moments = [
        (run.cell_v[second], run.c_rate[second], run.temperature_c[second])
        for run in data.runs
        for second in np.flatnonzero((run.soc[:-1] > EMPTY_SOC) & (run.soc[1:] <= EMPTY_SOC)) + 1
    ]
    if len(moments) < 3 * _FEWEST:
        return None
    volts, c_rates, degrees = np.array(moments).T
    cell_v = float(np.median(volts))
    low, high = np.quantile(c_rates, [0.05, 0.95])
    loads = (0.8 * float(low), 1.2 * float(high))
    labels = np.concatenate(
        [
            run.soc[1:][
                (run.cell_v[:-1] > cell_v)
                & (run.cell_v[1:] <= cell_v)
                & (run.c_rate[1:] >= loads[0])
                & (run.c_rate[1:] <= loads[1])
            ]
            for run in data.runs
        ]
    )
    errors = np.abs(labels[~np.isnan(labels)] - EMPTY_SOC)
    if low <= 0 or not len(errors) or np.quantile(errors, 0.9) > 2 * ANCHOR_SIGMA:
        return None
    degrees = degrees[~np.isnan(degrees)]
    return Empty(
        cell_v, loads, (float(degrees.min()) - 5, float(degrees.max()) + 5) if len(degrees) else None
    )
