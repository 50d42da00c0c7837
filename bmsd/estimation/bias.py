"""Errors of the model itself, which no reading shows and so no method's deviation holds."""

from dataclasses import dataclass

from pydantic import NonNegativeFloat

from bmsd.estimation.model import Model
from bmsd.estimation.parts import read_part

LABELS_PART = "labels"  # only where they are the learner's or the pack's own, and so not measured


@dataclass(frozen=True)
class Bias:
    empty_soc_sigma: NonNegativeFloat = 0.0
    full_soc_sigma: NonNegativeFloat = 0.0
    soh_sigma: NonNegativeFloat = 0.0

    def soc_sigma(self, soc: float) -> float:
        return self.empty_soc_sigma + (self.full_soc_sigma - self.empty_soc_sigma) * soc


# To a method that cannot learn it. Two deviations cover the 15 points that were seen.
_ANOTHER_MAKERS_CELL = Bias(0.08, 0.08, 0.05)


def bias_of(model: Model, *, borrowed: bool, learns: bool) -> Bias:
    if borrowed:
        return Bias() if learns else _ANOTHER_MAKERS_CELL
    return read_part(model, LABELS_PART, Bias) if LABELS_PART in model.parts else Bias()
