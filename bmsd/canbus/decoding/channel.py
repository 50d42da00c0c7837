"""The readings of one signal over time."""

import math

WAKE_UP_S = 10.0  # a temperature of zero that lasts this long is real


class Channel:
    """Each reading holds until the next, unless that is more than `stale_after_s` away."""

    __slots__ = (
        *("area", "first", "first_s", "low", "mark_s", "read_s"),
        *("resumed", "span_s", "stale_after_s", "value", "zero_since_s"),
    )

    def __init__(self, stale_after_s: float) -> None:
        self.stale_after_s = stale_after_s
        self.value = math.nan
        self.read_s = -math.inf
        self.zero_since_s: float | None = None
        # The rest describe the open second.
        self.mark_s = -math.inf  # integrated up to here
        self.area = self.span_s = 0.0
        self.first, self.first_s = math.nan, -math.inf  # the reading that it began with
        self.low = math.inf
        self.resumed = False  # a reading ended a silence

    def put(self, time_s: float, value: float) -> None:
        if time_s - self.read_s <= self.stale_after_s:
            span_s = time_s - self.mark_s
            self.area += self.value * span_s
            self.span_s += span_s
        else:
            self.resumed, self.first, self.first_s, self.low = True, value, time_s, value
        if value < self.low:
            self.low = value
        self.value = value
        self.read_s = self.mark_s = time_s

    def is_waking(self, time_s: float, is_zero: bool) -> bool:
        """Whether a temperature is the zero that a BMS sends before it has measured."""
        if not is_zero or self.fresh(time_s) is not None:
            self.zero_since_s = None
            return False
        if self.zero_since_s is None or time_s - self.zero_since_s > WAKE_UP_S + self.stale_after_s:
            self.zero_since_s = time_s
        return time_s - self.zero_since_s < WAKE_UP_S

    def expire(self, time_s: float) -> None:
        """Make the last reading stale now."""
        self.read_s = min(self.read_s, time_s - self.stale_after_s - 1e-3)

    def fresh(self, time_s: float) -> float | None:
        return self.value if time_s - self.read_s <= self.stale_after_s else None

    def close(self, end_s: float) -> float | None:
        """The mean over the known part of the second that ends now."""
        area, span_s = self.area, self.span_s
        if end_s - self.read_s <= self.stale_after_s:
            area += self.value * (end_s - self.mark_s)
            span_s += end_s - self.mark_s
        self.area = self.span_s = 0.0
        self.mark_s, self.resumed = end_s, False
        self.first, self.first_s, self.low = self.value, self.read_s, self.value
        return area / span_s if span_s > 0 else None
