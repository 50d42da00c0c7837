"""An SOC that was given from outside, and the doubt of it until the readings confirm it."""

from math import hypot, sqrt

from bmsd.estimation.types import Belief

_CONFIRMED, _OUTDATED = 0.025, 0.7  # chances that it is out of date
_DISPUTED_SIGMA = 0.05  # that such a chance adds


class GivenSoc:
    def __init__(self, soc: float | None = None) -> None:
        """With None there is nothing to doubt."""
        self.soc = soc
        self._chance = None if soc is None else 0.0  # that it is out of date, until it is confirmed
        self.disputed = False  # a reading is far from it, though some rare cell would read so

    @property
    def unconfirmed(self) -> bool:
        return self._chance is not None

    @property
    def outdated(self) -> bool:
        return (self._chance or 0.0) > _OUTDATED

    def confirm(self) -> None:
        self._chance, self.disputed = None, False

    def judge_by_candidates(self, chance: float, apart_soc: float) -> None:
        """They weigh all the readings each time, so none confirms it for good."""
        self._chance = chance
        self.disputed = sqrt(chance) * abs(apart_soc) > _DISPUTED_SIGMA / (1 + self.disputed)

    def judge_by_reading(self, chance: float, apart_soc: float, noise_sigma: float) -> None:
        self._chance, beyond_soc = chance, abs(apart_soc) - 2 * noise_sigma
        self.disputed = sqrt(chance) * beyond_soc > (0.0 if self.disputed else _DISPUTED_SIGMA)
        if chance <= _CONFIRMED:
            self.confirm()

    def doubt_sigma(self, soc: float, reading: Belief, *, flat: bool) -> float:
        """What the chance that it is out of date adds to the deviation of `soc`."""
        if not self._chance:
            return 0.0
        apart = hypot(reading.value - soc, reading.sigma * (flat or self.disputed))
        return max(sqrt(self._chance), self.disputed / 2) * apart
