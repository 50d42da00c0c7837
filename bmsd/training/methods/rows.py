"""The training logs as one table, to draw seconds and episodes from."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from bmsd.estimation.model import Floats
from bmsd.training.rows import lag
from bmsd.training.types import TrainingSet

Indices = NDArray[np.intp]


class Rows:
    """Every run, end to end."""

    def __init__(self, data: TrainingSet) -> None:
        self._runs = runs = data.runs
        lengths = [len(run) for run in runs]
        self.c_rate = np.concatenate([run.c_rate for run in runs])
        self.cell_v = np.concatenate([run.cell_v for run in runs])
        self.temperature_c = np.nan_to_num(np.concatenate([run.temperature_c for run in runs]), nan=25.0)
        self.soc = np.concatenate([run.soc for run in runs])
        self.soh = np.nan_to_num(np.concatenate([run.soh for run in runs]), nan=1.0)
        self.speed_kmh = np.concatenate([run.speed_kmh for run in runs])
        self.motor_load = np.concatenate([run.motor_load for run in runs])
        self.file = np.repeat([run.file for run in runs], lengths)
        self.run_end = np.repeat(np.cumsum(lengths), lengths)
        self.weight = self._weights()

    def lagged(self, tau_s: float) -> Floats:
        """The C-rate through the resistor of an RC pair, which is at rest when a run starts."""
        return np.concatenate([lag(run.c_rate, tau_s) for run in self._runs])

    def draw(self, count: int, seed: int = 0, among: NDArray[np.bool_] | None = None) -> Indices:
        """Labelled seconds, evenly spaced by weight."""
        total = np.cumsum(self.weight if among is None else self.weight * among)
        marks = (np.arange(count) + np.random.default_rng(seed).uniform(1e-6, 1, count)) / count
        return np.asarray(np.searchsorted(total, marks * total[-1]).clip(0, len(total) - 1))

    def episodes(self, count: int, length_s: int, seed: int = 0) -> Iterator[slice]:
        """Stretches of one run each, up to `length_s` long, that start on a labelled second."""
        left_s = self.run_end - np.arange(len(self.soc))
        roomy = left_s >= min(length_s // 2, left_s[self.weight > 0].max())
        for start in self.draw(count, seed, roomy).tolist():
            yield slice(start, start + min(length_s, int(left_s[start])))

    def held_out(self, among: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """A quarter of the files, or every fourth stretch of five minutes if there is only one."""
        usable = among & (self.weight > 0)
        files = np.unique(self.file[usable])
        if len(files) > 1:
            return np.isin(self.file, files[1::4])
        labelled_s = np.cumsum(usable)
        mask: NDArray[np.bool_] = labelled_s // max(1, min(300, labelled_s[-1] // 8)) % 4 == 1
        return mask

    def _weights(self) -> Floats:
        """Hours of rest and trickle count for little, or they would outweigh the drives."""
        activity = np.concatenate([lag(np.abs(run.c_rate), 200) for run in self._runs])
        typical = max(float(activity @ activity / max(activity.sum(), 1e-9)), 1e-3)
        weights: Floats = (np.minimum(2 * activity / typical, 1) ** 2 + 0.02) * np.isfinite(self.soc)
        return weights
