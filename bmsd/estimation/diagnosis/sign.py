"""Whether the voltage rises with the current, as it does under a wrong sign."""

from bmsd.estimation.diagnosis.sensors import (
    ANSWERED_SHARE,
    MIN_RESISTANCE_V_PER_C,
    MIN_STEP_C_RATE,
    StepResponse,
)

_MIN_STEP_SHARE = 0.2
_REVERSED_VOTES, _MAX_VOTES, _MOST_VOTE_V = 4, 8, 0.003
_DISSENT_S = 120  # a vote that no other follows for so long was a stray


class CurrentSign:
    def __init__(self, response: StepResponse) -> None:
        self._response = response
        self._last: tuple[float, float] | None = None
        self._votes = self._silent_s = 0
        self._soc: float | None = None  # by the other sign, since the votes began to turn
        self.reversed = self.was_right = False

    @property
    def is_right(self) -> bool:
        return self._votes >= _REVERSED_VOTES

    def interrupt(self) -> None:
        self._last = self._soc = None

    def push(self, c_rate: float, cell_v: float, seconds: int, soc: float | None, soh: float) -> float | None:
        """Take means over some seconds. If they show a flip, give the SOC as counted from it."""
        vote, believed = self._vote(c_rate, cell_v), -1 if self.reversed else 1
        self._votes = min(max(self._votes + vote, -_MAX_VOTES), _MAX_VOTES)
        self._silent_s = 0 if vote else self._silent_s + seconds
        if vote == believed or self._silent_s > _DISSENT_S:
            self._soc = None
        elif self._soc is not None:
            self._soc += believed * c_rate * seconds / (3600 * soh)
        elif vote:
            self._soc = soc
        self.was_right = self.was_right or self._votes == _MAX_VOTES
        if self.reversed == (self._votes <= (0 if self.reversed else -_REVERSED_VOTES)):
            return None
        self.reversed, soc, self._soc = not self.reversed, self._soc, None
        return soc if self.was_right else None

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
