"""The daemon's time, and the arrival times of frames on it."""

import time

# Unlike CLOCK_MONOTONIC, this counts a suspend, which must show as a gap in the input.
_STEADY = getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC)
_STEP_S = 0.02


class Clock:
    """Seconds since it was made, `speed` times faster than real time. Setting the date does not move it."""

    def __init__(self, speed: float = 1.0) -> None:
        self.speed = speed
        self._start_s = time.clock_gettime(_STEADY)

    def now(self) -> float:
        return (time.clock_gettime(_STEADY) - self._start_s) * self.speed

    def wall_origin(self) -> float:
        """The Unix time at which this clock read 0, by the date as it is set now."""
        while True:
            before_s, wall_s, after_s = self.now(), time.time(), self.now()
            if after_s - before_s < _STEP_S * self.speed / 4:  # else the process was paused in between
                return wall_s - after_s / self.speed


class Arrivals:
    """Turns the wall-clock stamps on frames into the daemon's time, even if the date was set meanwhile.

    A frame read late keeps its true time. Times never go back, and are never in the future.
    """

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self.origin = self._old_origin = clock.wall_origin()
        self.latest_s = clock.now()

    def refresh(self) -> None:
        """Call before each batch of frames."""
        origin = self._clock.wall_origin()
        if abs(origin - self.origin) > _STEP_S:
            self._old_origin = self.origin
        self.origin = origin

    def time_of(self, stamp: float) -> float:
        clock = self._clock
        now_s, slack_s = clock.now(), _STEP_S * clock.speed
        for origin in (self.origin, self._old_origin):
            time_s = (stamp - origin) * clock.speed
            if self.latest_s - slack_s <= time_s <= now_s + slack_s:
                break
        else:
            time_s = now_s  # an adapter's own clock
        self.latest_s = min(max(time_s, self.latest_s), now_s)
        return self.latest_s
