"""The SOC for a driver: it never jumps, never rises in discharge, and reaches 0 at cut-off."""

MAX_STEP = 0.01  # in one second
_CATCH_UP_STEP = 0.0002  # how fast it follows a corrected estimate
_HEADROOM_SHARE = 0.2  # of the voltage window: below this the gauge heads for 0
_RECOVERY_TIME_S = 600
_CHANGED_SOC = 0.03


class Display:
    def __init__(self, cutoff_v: float, full_v: float) -> None:
        self._cutoff_v = cutoff_v
        self._headroom_v = _HEADROOM_SHARE * (full_v - cutoff_v)
        self._usable = 1.0
        self.value: float | None = None
        self.paused = True
        self._paused_soc: float | None = None

    def pause(self, soc: float | None) -> None:
        """The vehicle is off. If the SOC is another when it wakes, the gauge starts afresh."""
        if not self.paused or self._paused_soc is None:
            self.paused, self._paused_soc = True, soc

    def step(self, soc: float, c_rate: float, cell_v: float) -> float:
        if self.paused:
            self.paused = False
            if self._paused_soc is None or abs(soc - self._paused_soc) > _CHANGED_SOC:
                self.value, self._usable = None, 1.0
        # The share of the charge that is within reach shrinks as load peaks come near the cut-off.
        headroom = max((cell_v - self._cutoff_v) / self._headroom_v, 0.0)
        usable = self._usable = min(self._usable + (1 - self._usable) / _RECOVERY_TIME_S, headroom)
        target = soc * usable
        value = target if self.value is None else self.value
        counted = abs(c_rate) / 3600
        if target < value:
            value = max(
                target, value - (MAX_STEP if usable < 0.99 else min(_CATCH_UP_STEP + 2 * counted, MAX_STEP))
            )
        elif c_rate <= 0:
            value = min(target, value + min(_CATCH_UP_STEP + 2 * counted, MAX_STEP))
        self.value = value
        return value
