"""The capacity to count with, and how far to believe a young fit's, which leans on the rating."""

from math import hypot, sqrt
from typing import NamedTuple

import numpy as np

from bmsd.estimation.learning.cell import LearnedCell
from bmsd.estimation.types import Belief

_WEAR_SOHS = (0.02, 0.09)  # so far below the assumed SOH a fit's begins to count, and counts in full
_UNTOLD_SOH = 0.9  # that a fit gives while it has seen only a plateau
_LEARNED_SOH_SIGMA = 0.01  # the learned curve is in the learned capacity's terms, however wrong that is
_KNOWN_SOH_SIGMA = 0.025


class Wear(NamedTuple):
    assumed_soh: float
    fitted_soh: Belief

    @staticmethod
    def of_flat(cell: LearnedCell) -> "Wear":
        return Wear(max(_UNTOLD_SOH, cell.soh), Belief(cell.soh, cell.soh_sigma))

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


def counted_soh(cell: LearnedCell, given_share: float, wear: Wear | None) -> Belief:
    """A given SOC is a share of the rating, so it is counted with that as far as the pack allows."""
    # A plateau has no voltage to follow, and a fit there is mostly the rating's: it gives way later.
    patience = 2 if cell.flat else 1
    allowed = patience * sqrt(max(cell.soh_sigma**2 - _KNOWN_SOH_SIGMA**2, 0.0))
    soh = cell.soh + min(patience * given_share, 1.0) * min(max(1 - cell.soh, -allowed), allowed)
    learned_sigma = _LEARNED_SOH_SIGMA if cell.fits or cell.flat else cell.soh_sigma
    # Most packs hold less than that, which is a doubt besides.
    given_sigma = hypot(given_share * cell.soh_sigma, (soh - cell.soh) / patience)
    return Belief(wear.applied_to(soh) if wear else soh, max(learned_sigma, given_sigma))
