"""What counting needs: the coulombic efficiency, and a voltage table for a start with no stored SOC."""

import numpy as np

from bmsd.training.joins import Corpus
from bmsd.training.types import Part, Progress, TrainingSet

_STRIDE_S = 60
_KNOTS = 25


def fit(data: TrainingSet, progress: Progress) -> Part:
    corpus = Corpus(data)
    labelled = np.flatnonzero(corpus.weight > 0)
    by_soc = labelled[np.argsort(corpus.soc[labelled], kind="stable")]
    rest_v = corpus.cell_v + corpus.resistance_v_per_c * corpus.c_rate
    groups = np.array_split(by_soc, _KNOTS)
    volts = np.maximum.accumulate([np.median(rest_v[group]) for group in groups]) + 1e-6 * np.arange(_KNOTS)

    # The labels' rise for each unit of charge put in, over the stretches that only charge.
    gained = charged = 0.0
    for run in data.runs:
        rises = np.diff(run.soc[::_STRIDE_S])
        inflow = -(run.c_rate / run.soh)[1 : 1 + len(rises) * _STRIDE_S].reshape(-1, _STRIDE_S) / 3600
        charging = (inflow.min(axis=1, initial=1.0) > 0) & ~np.isnan(rises)
        gained, charged = gained + rises[charging].sum(), charged + inflow[charging].sum()
    return Part(
        {
            "efficiency": float(np.clip(gained / charged, 0.5, 1.0)) if charged > 0.2 else 1.0,
            "soh": data.mean_soh,
            "rest_v": volts.tolist(),
            "soc": [float(np.clip(np.median(corpus.soc[group]), 0, 1)) for group in groups],
        }
    )
