"""Errors kept as sums, so that a log of any length, or a fleet of them, needs no more memory."""

from dataclasses import dataclass, field, fields
from math import sqrt
from typing import Self

import numpy as np

from bmsd.estimation.health.classes import CLASS_WIDTH, CLASSES
from bmsd.estimation.model import Floats

MAPE_FLOOR = 0.05  # an error divided by a label near 0 would swamp the mean


@dataclass
class Errors:
    """Of estimate minus label, over seconds. A figure is None where no second supports it."""

    labelled: int = 0
    scored: int = 0  # labelled, and with an estimate
    error: float = 0.0
    absolute: float = 0.0
    squared: float = 0.0
    relative: float = 0.0
    above_floor: int = 0
    label: float = 0.0
    label_squared: float = 0.0
    outside: int = 0
    largest: float = 0.0

    @classmethod
    def of(cls, estimate: Floats, sigma: Floats, label: Floats) -> Self:
        labelled = int(np.isfinite(label).sum())
        known = np.isfinite(estimate + label)
        label = label[known]
        error = estimate[known] - label
        size, high = abs(error), label >= MAPE_FLOOR
        return cls(
            labelled,
            len(error),
            float(error.sum()),
            float(size.sum()),
            float((error**2).sum()),
            float((size[high] / label[high]).sum()),
            int(high.sum()),
            float(label.sum()),
            float((label**2).sum()),
            int((size > 2 * sigma[known]).sum()),
            float(size.max(initial=0)),
        )

    def __add__(self, other: Self) -> Self:
        sums = {f.name: getattr(self, f.name) + getattr(other, f.name) for f in fields(self)}
        sums["largest"] = max(self.largest, other.largest)
        return type(self)(**sums)

    @property
    def me(self) -> float | None:
        return _share(self.error, self.scored)

    @property
    def mae(self) -> float | None:
        return _share(self.absolute, self.scored)

    @property
    def rmse(self) -> float | None:
        return sqrt(self.squared / self.scored) if self.scored else None

    @property
    def mape(self) -> float | None:
        return _share(self.relative, self.above_floor)

    @property
    def r_squared(self) -> float | None:
        spread = self.label_squared - self.label**2 / max(self.scored, 1)
        return 1 - self.squared / spread if spread > 1e-10 * self.scored else None

    @property
    def worst(self) -> float | None:
        return self.largest if self.scored else None

    @property
    def outside_2_sigma(self) -> float | None:
        return _share(self.outside, self.scored)

    @property
    def unanswered(self) -> float | None:
        return _share(self.labelled - self.scored, self.labelled)


@dataclass
class Score:
    soc: Errors = field(default_factory=Errors)
    soh: Errors = field(default_factory=Errors)
    # Seconds by the label's class, then the estimate's.
    confusion: list[list[int]] = field(default_factory=lambda: [[0] * CLASSES for _ in range(CLASSES)])
    steps: int = 0
    step_s: float = 0.0

    def __add__(self, other: "Score") -> "Score":
        return Score(
            self.soc + other.soc,
            self.soh + other.soh,
            np.add(self.confusion, other.confusion).tolist(),
            self.steps + other.steps,
            self.step_s + other.step_s,
        )

    @property
    def wrong_class(self) -> float | None:
        total = int(np.sum(self.confusion))
        return _share(total - int(np.trace(self.confusion)), total)

    @property
    def step_us(self) -> float | None:
        return _share(1e6 * self.step_s, self.steps)


def confusion(estimated_class: Floats, true_soh: Floats) -> list[list[int]]:
    known = np.isfinite(estimated_class + true_soh)
    true_index = np.floor((1 - true_soh[known]) / CLASS_WIDTH + 1e-9).clip(0, CLASSES - 1)
    cells = (true_index * CLASSES + estimated_class[known] - 1).astype(np.intp)
    counts: list[list[int]] = np.bincount(cells, minlength=CLASSES**2).reshape(CLASSES, CLASSES).tolist()
    return counts


def _share(total: float, count: int) -> float | None:
    return total / count if count else None
