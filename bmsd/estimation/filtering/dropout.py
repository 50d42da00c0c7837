"""A gap in mid-drive. No vehicle is switched off under load, and none drives off in its first second."""

from bmsd.estimation.learning.load import Polarisation

_DRIVING_C_RATE = 0.1
_LONGEST_S = 900


class Dropout:
    def __init__(self) -> None:
        self._driven_soc = 0.0  # had the drive gone on through the last gap
        self._surely = False

    def skip(self, gap_s: float, before: Polarisation) -> None:
        last_c_rate, _, mean_c_rate, _ = before.c_rates
        self._surely = last_c_rate > _DRIVING_C_RATE
        # After a long one, a gateway that is slow to start wakes under load too.
        possible = self._surely or gap_s < _LONGEST_S
        self._driven_soc = possible * max(mean_c_rate, 0.0) * min(gap_s, _LONGEST_S) / 3600

    def unseen_soc(self, c_rate: float) -> float:
        """For each step. It is 0 but for the first after such a gap."""
        driven_soc, self._driven_soc = self._driven_soc, 0.0
        return driven_soc if self._surely or c_rate > _DRIVING_C_RATE else 0.0
