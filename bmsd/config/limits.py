"""`[pack.limits]`: what the advised currents and powers must respect."""

from typing import Self

from pydantic import Field, model_validator

from bmsd.config.base import Number, Section
from bmsd.estimation.advice.types import Limits


class LimitsConfig(Section):
    min_cell_v: Number | None = Field(None, gt=0, le=5)
    """The lowest voltage of one cell. The remaining energy ends there. Default: `cutoff_v`."""
    max_cell_v: Number | None = Field(None, gt=0, le=5)
    """The highest, which is also what counts as full. Default: the learned or the model's full."""
    discharge_a: Number | None = Field(None, ge=0, le=1e6)
    """The largest pack current. Default: the most that the model was trained on."""
    charge_a: Number | None = Field(None, ge=0, le=1e6)
    """The same for charge, also positive. Default: likewise."""
    discharge_temperature_c: tuple[Number, Number] = Limits.discharge_temperature_c
    """The range in which the pack may be discharged."""
    charge_temperature_c: tuple[Number, Number] = Limits.charge_temperature_c
    """The range in which it may be charged."""

    def to_limits(self) -> Limits:
        return Limits(**dict(self))

    @model_validator(mode="after")
    def _ordered(self) -> Self:
        if self.min_cell_v and self.max_cell_v and self.min_cell_v >= self.max_cell_v:
            raise ValueError("min_cell_v must be below max_cell_v")
        for name in ("discharge_temperature_c", "charge_temperature_c"):
            lowest, highest = getattr(self, name)
            if not -60 <= lowest < highest <= 150:
                raise ValueError(f"{name} must be [lowest, highest], in °C")
        return self
