"""A log's curves, thinned for plotting as they pass. Time is counted in rows, so gaps take no room."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bmsd.estimation.model import Floats

BUCKETS = 1000  # at the most, and at least half as many once they hold more than a second
EXCERPT_S = 6 * 3600


@dataclass(frozen=True)
class Curves:
    """Each curve's mean over equal buckets, and for some their lowest and highest. NaN is unknown."""

    start_s: int
    bucket_s: int
    values: dict[str, Floats]

    @property
    def time_s(self) -> Floats:
        return self.start_s + self.bucket_s * (np.arange(len(next(iter(self.values.values())))) + 0.5)


class Trace:
    def __init__(self, names: tuple[str, ...], start_s: int = 0) -> None:
        self.rows = 0
        self._names, self._start_s, self._width = names, start_s, 1
        # Sum, count, lowest and highest, by bucket and curve.
        self._folds = ((np.add, 0.0), (np.add, 0.0), (np.fmin, np.nan), (np.fmax, np.nan))
        self._kept = [np.full((BUCKETS, len(names)), empty) for _, empty in self._folds]

    def push(self, curves: Mapping[str, Floats]) -> None:
        values = np.column_stack([curves[name] for name in self._names])
        while self.rows + len(values) > BUCKETS * self._width:
            self._halve()
        buckets, starts = np.unique((self.rows + np.arange(len(values))) // self._width, return_index=True)
        inputs = (np.nan_to_num(values), np.isfinite(values) * 1.0, values, values)
        for kept, (fold, _), new in zip(self._kept, self._folds, inputs, strict=True):
            kept[buckets] = fold(kept[buckets], fold.reduceat(new, starts))
        self.rows += len(values)

    def curves(self, means: Mapping[str, str], extremes: Mapping[str, str]) -> Curves:
        """The curves that are the mappings' values, under their keys. Extremes end in _low and _high."""
        total, count, low, high = (
            dict(zip(self._names, kept[: -(-self.rows // self._width)].T, strict=True)) for kept in self._kept
        )
        values = {
            key: total[name] / np.where(count[name], count[name], np.nan) for key, name in means.items()
        }
        for key, name in extremes.items():
            values |= {f"{key}_low": low[name], f"{key}_high": high[name]}
        return Curves(self._start_s, self._width, values)

    def _halve(self) -> None:
        for kept, (fold, empty) in zip(self._kept, self._folds, strict=True):
            kept[: BUCKETS // 2] = fold(kept[::2], kept[1::2])
            kept[BUCKETS // 2 :] = empty
        self._width *= 2


class Excerpt:
    """Some hours from a quarter to half of the way through a log whose length is not known in advance."""

    def __init__(self, names: tuple[str, ...]) -> None:
        self._names, self._rows = names, 0
        self._next_s = EXCERPT_S
        self._traces: list[Trace] = []

    def push(self, curves: Mapping[str, Floats]) -> None:
        if self._rows >= self._next_s:
            self._traces = [*self._traces[-1:], Trace(self._names, self._rows)]
            self._next_s = 2 * self._rows
        if self._traces and self._traces[-1].rows < EXCERPT_S:
            self._traces[-1].push(curves)
        self._rows += len(curves[self._names[0]])

    @property
    def trace(self) -> Trace | None:
        """None for a log that is short enough to be seen whole."""
        return self._traces[0] if self._rows > 8 * EXCERPT_S else None
