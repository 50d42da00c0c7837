"""When a pack that has stopped answering may be asked again. A request to a sleeping car can wake it."""

import math

SILENCE_S = 10.0  # of the whole bus: the car slept
FIRST_RETRY_S = 30.0
_LONGEST_RETRY_S = 3600.0
_RECENT_S = 2.0


class Sleep:
    """Asks again only while other nodes are talking, unless the user has set `retry_s`."""

    def __init__(self, retry_s: float | None) -> None:
        self._retry_s = retry_s
        self.since_s: float | None = None
        self._heard_s = self._woke_s = -math.inf
        self._wait_s = FIRST_RETRY_S / 2

    def begin(self, now_s: float) -> None:
        self.since_s = self._heard_s = now_s
        self._woke_s = -math.inf
        # A bus may be busy only because it was asked, so each vain try waits twice as long.
        self._wait_s = min(2 * self._wait_s, _LONGEST_RETRY_S)

    def hear(self, time_s: float, *_: object) -> None:
        if time_s - self._heard_s > SILENCE_S:
            self._woke_s = time_s
        self._heard_s = time_s

    def answered(self) -> None:
        self._wait_s = FIRST_RETRY_S / 2

    def is_over(self, now_s: float) -> bool:
        slept_s = now_s - (self.since_s or 0)
        is_busy = now_s - self._heard_s < _RECENT_S
        has_woken = self._woke_s > -math.inf
        return (is_busy and (has_woken or slept_s >= self._wait_s)) or slept_s >= (self._retry_s or math.inf)
