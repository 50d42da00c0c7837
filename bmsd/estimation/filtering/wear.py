"""How far to believe a young fit's SOH, which leans on the rating."""

from typing import NamedTuple

import numpy as np

from bmsd.estimation.types import Belief

_WEAR_SOHS = (0.02, 0.09)  # so far below the assumed SOH a fit's begins to count, and counts in full


class Wear(NamedTuple):
    assumed_soh: float
    fitted_soh: Belief

    @property
    def share(self) -> float:
        """How far the fit's SOH counts, from 0 to 1."""
        return float(np.interp(self.assumed_soh - self.fitted_soh.value, _WEAR_SOHS, (0, 1)))

    @property
    def least_soh(self) -> float:
        """That the pack may well have. A fit counts only as far as it shows wear."""
        soh = min(self.fitted_soh.value, self.assumed_soh)
        return max(soh - 2 * self.fitted_soh.sigma, soh / 2)

    def applied_to(self, soh: float) -> float:
        """Moved to the fit's, as far as that shows wear."""
        return soh + self.share * (self.fitted_soh.value - soh)
