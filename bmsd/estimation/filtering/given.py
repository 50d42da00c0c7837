"""An SOC that was given from outside, and the doubt of it until the readings confirm it."""

from math import copysign, hypot, sqrt

from bmsd.estimation.types import Belief

_CONFIRMED, _OUTDATED = 0.025, 0.7  # chances that it is out of date
_DISPUTED_SIGMA = 0.05  # that such a chance adds
_AHEAD_SIGMAS = 1.5  # a reading seldom shows all that a count lags by


class GivenSoc:
    def __init__(self, soc: float | None = None) -> None:
        """With None there is nothing to doubt."""
        self.soc = soc
        self._chance = None if soc is None else 0.0  # that it is out of date, until it is confirmed
        self.disputed = False  # a reading is far from it, though some rare cell would read so
        self._ahead_soc = 0.0  # the most that a reading has run ahead of the count, as a worn pack's does

    @property
    def unconfirmed(self) -> bool:
        return self._chance is not None

    @property
    def outdated(self) -> bool:
        return (self._chance or 0.0) > _OUTDATED

    def confirm(self) -> None:
        self._chance, self.disputed = None, False

    def move_to(self, soc: float) -> None:
        """The count goes on from a full charge."""
        self.soc, self._ahead_soc = None if self.soc is None else soc, 0.0
        self.confirm()

    def count_again(self, soc: float, stretch: float) -> float:
        """What `soc` would be, had each charge counted `stretch` times as much."""
        assert self.soc is not None
        self._ahead_soc = 0.0
        return self.soc + (soc - self.soc) * stretch

    def compare(self, soc: float, reading: Belief) -> None:
        assert self.soc is not None
        ahead_soc = copysign(1, soc - self.soc) * (reading.value - soc) - reading.sigma
        # No pack that is still in use has lost more than half.
        self._ahead_soc = max(self._ahead_soc, min(ahead_soc, abs(soc - self.soc)))

    def drift_sigma(self, soc: float, fade: float, reading: Belief) -> float:
        """Of the count since, if each charge may move the SOC by a share of `fade` more."""
        assert self.soc is not None
        read_sigma = hypot(reading.sigma, reading.value - soc)
        return max(min(abs(soc - self.soc) * fade / 2, read_sigma), self._ahead_soc / _AHEAD_SIGMAS)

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
