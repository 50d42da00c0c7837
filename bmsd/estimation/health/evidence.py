"""What the classifier's answers add up to."""

from math import hypot
from typing import Any

import numpy as np

from bmsd.estimation.health.classes import CLASSES
from bmsd.estimation.model import Floats
from bmsd.estimation.types import Belief

_MEMORY = 0.96  # of the classifier's evidence, for each trigger
_MIN_TRIGGERS = 3


class ClassEvidence:
    """A weighted mean of the classifier's log probabilities.

    Buffers of one pack share most of their error, so many are steadier than one, but no surer.
    """

    def __init__(self, class_sohs: list[float], sigma_floor: float) -> None:
        self._class_sohs = np.array(class_sohs)
        self._sigma_floor = sigma_floor
        self._log_sum = np.zeros(CLASSES)
        self._weight = 0.0
        self._triggers = 0
        self.probabilities: tuple[float, ...] | None = None
        self.belief: Belief | None = None

    def add(self, probabilities: Floats, stretch_charge: float) -> None:
        # A buffer deep into a discharge has seen all that the earlier ones saw, and more.
        weight = (0.001 + stretch_charge**3) / self._as_belief(probabilities).sigma ** 2
        self._log_sum = _MEMORY * self._log_sum + weight * np.log(np.maximum(probabilities, 1e-4))
        self._weight = _MEMORY * self._weight + weight
        self._triggers += 1
        self._pool()

    def fade(self) -> None:
        """Keep the verdict, and let the next buffers outweigh it."""
        if self._weight > 1:
            self._log_sum, self._weight = self._log_sum / self._weight, 1.0

    def snapshot(self) -> dict[str, Any]:
        return {"log_sum": self._log_sum.tolist(), "weight": self._weight, "triggers": self._triggers}

    def restore(self, snapshot: dict[str, Any]) -> None:
        self._log_sum = np.array(snapshot["log_sum"], float).reshape(CLASSES)
        self._weight, self._triggers = float(snapshot["weight"]), int(snapshot["triggers"])
        if self._weight > 0:
            self._pool()

    def _pool(self) -> None:
        pooled = np.exp(self._log_sum / self._weight)
        pooled /= pooled.sum()
        self.probabilities = tuple(pooled.tolist())
        if self._triggers >= _MIN_TRIGGERS:
            self.belief = self._as_belief(pooled)

    def _as_belief(self, probabilities: Floats) -> Belief:
        mean = float(probabilities @ self._class_sohs)
        spread = float(probabilities @ (self._class_sohs - mean) ** 2) ** 0.5
        return Belief(mean, hypot(spread, self._sigma_floor))
