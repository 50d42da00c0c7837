"""When the pack was last full."""

from bmsd.estimation.types import Estimate

_FULL_SOC = 0.97


class LastFull:
    def __init__(self, unix_s: float | None = None) -> None:
        self.unix_s = unix_s
        self._time_s: float | None = None  # on the samples' clock, which does not outlive a restart

    def note(self, estimate: Estimate, unix_s: float | None) -> None:
        if estimate.soc is not None and estimate.soc >= _FULL_SOC:
            self._time_s, self.unix_s = estimate.time_s, unix_s

    def since_s(self, time_s: float, unix_s: float | None) -> float | None:
        if self._time_s is not None and time_s >= self._time_s:
            return time_s - self._time_s
        return unix_s - self.unix_s if unix_s and self.unix_s and unix_s >= self.unix_s else None
