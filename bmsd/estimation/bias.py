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
_FIELD_RMSE, _BEST_FIELD_RMSE = 0.0125, 0.005


def capacity_distrust(model: Model, validation_rmse: float) -> float:
    """How far a tracked capacity errs, in its own deviations.

    A network of a vehicle's logs misses the slope of whole stretches of the curve, however well it fits
    their labels, and the filter takes that for evidence of the capacity.
    """
    if LABELS_PART not in model.parts:
        return 1.0
    return max(_FIELD_RMSE / max(validation_rmse, _BEST_FIELD_RMSE), 1.0)


def bias_of(model: Model, *, borrowed: bool, learns: bool) -> Bias:
    if borrowed:
        return Bias() if learns else _ANOTHER_MAKERS_CELL
    return read_part(model, LABELS_PART, Bias) if LABELS_PART in model.parts else Bias()
