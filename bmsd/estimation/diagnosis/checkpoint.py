"""What a method had learned before a fault. A fault shows late, and by then it has taught something wrong."""

from collections import deque
from typing import Any, NamedTuple

from bmsd.estimation.method import Health, Method

_PERIOD_S = 300


class Sound(NamedTuple):
    learned: dict[str, Any]
    health: Health | None


class Checkpoint:
    def __init__(self) -> None:
        self._kept: deque[Sound] = deque(maxlen=2)
        self._age_s = _PERIOD_S

    def sound(self, method: Method) -> Sound:
        """At least a period old, if the method has run that long."""
        return self._kept[0] if self._kept else Sound(method.snapshot(), method.health)

    def renew(self, method: Method, seconds: int) -> None:
        """After so many seconds without a doubt."""
        self._age_s += seconds
        if self._age_s >= _PERIOD_S:
            self._kept.append(Sound(method.snapshot(), method.health))
            self._age_s = 0

    def roll_back(self, method: Method) -> None:
        if len(self._kept) > 1:
            self._kept.pop()
        if learned := self.sound(method).learned:
            # That takes the SOC's deviation back too, and the SOC stays.
            sigma = method.soc_sigma
            method.restore(learned)
            method.widen(sigma or 0.0)
        self._age_s = 0
