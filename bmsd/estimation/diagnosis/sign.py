"""Whether the voltage rises with the current, as it does under a wrong sign."""

from bmsd.estimation.diagnosis.sensors import (
    ANSWERED_SHARE,
    MIN_RESISTANCE_V_PER_C,
    MIN_STEP_C_RATE,
    StepResponse,
)

_MIN_STEP_SHARE = 0.2
_REVERSED_VOTES, _MAX_VOTES, _MOST_VOTE_V = 4, 8, 0.003


class CurrentSign:
    def __init__(self, response: StepResponse) -> None:
        self._response = response
        self._last: tuple[float, float] | None = None
        self._votes = 0
        self._soc: float | None = None  # by the other sign, since the votes began to turn
        self.reversed = self.was_right = False

    @property
    def is_right(self) -> bool:
        return self._votes >= _REVERSED_VOTES

    def doubt_sigma(self, soc: float | None) -> float:
        """Of that SOC. Under a load that seldom steps, a flip takes long to be sure of."""
        doubted = self._believed * self._votes <= _REVERSED_VOTES and self.was_right
        return abs(self._soc - soc) / 2 if doubted and self._soc is not None and soc is not None else 0.0

    def interrupt(self) -> None:
        self._last = None

    def drop_count(self) -> None:
        """Charge has moved unseen."""
        self._soc = None

    def push(self, c_rate: float, cell_v: float, seconds: int, soc: float | None, soh: float) -> float | None:
        """Take means over some seconds. If they show a flip, give the SOC as counted from it."""
        vote, believed = self._vote(c_rate, cell_v), self._believed
        self._votes = min(max(self._votes + vote, -_MAX_VOTES), _MAX_VOTES)
        self.was_right = self.was_right or self._votes == _MAX_VOTES
        if vote == believed and believed * self._votes > _REVERSED_VOTES:
            self._soc = None
        elif self._soc is not None:
            self._soc += believed * c_rate * seconds / (3600 * soh)
        elif vote == -believed:
            self._soc = soc
        flipped = self._votes > 0 if self.reversed else self._votes <= -_REVERSED_VOTES
        if not flipped:
            return None
        self.reversed, soc, self._soc = not self.reversed, self._soc, None
        return soc if self.was_right else None

    @property
    def _believed(self) -> int:
        return -1 if self.reversed else 1

    def _vote(self, c_rate: float, cell_v: float) -> int:
        last, self._last = self._last, (c_rate, cell_v)
        if last is None or abs(step := c_rate - last[0]) <= MIN_STEP_C_RATE:
            return 0
        # Beside a heavy steady load, a coarse voltage's next count would pass for the answer.
        if abs(step) < _MIN_STEP_SHARE * abs(c_rate):
            return 0
        # A drop far below the cell's resistance is noise, relaxation, or the SOC moving.
        drop_v, response = last[1] - cell_v, self._response
        least_v_per_c = max(MIN_RESISTANCE_V_PER_C, ANSWERED_SHARE * (response.resistance_v_per_c or 0.0))
        if abs(drop_v) <= max(min(response.noise_v, _MOST_VOTE_V), least_v_per_c * abs(step)):
            return 0
        return 1 if step * drop_v > 0 else -1
