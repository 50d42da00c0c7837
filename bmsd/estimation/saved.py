"""The formats of what an estimator keeps over a restart: the snapshot, and the archive of a learned pack."""

from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, PositiveFloat, ValidationError

from bmsd.estimation.diagnosis.diagnosis import Saved as SavedDiagnosis
from bmsd.estimation.learning.learner import Saved

Fraction = Annotated[float, Field(ge=0, le=5)]
Part = dict[str, Any]  # the part that owns it checks it


class _OfPack(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)

    capacity_ah: PositiveFloat
    series: int
    learner: Part | None = None

    def for_learner(self, capacity_ah: float, series: int) -> Saved | None:
        """What was learned under another count of cells is of other voltages."""
        return (
            Saved(self.learner, self.capacity_ah / capacity_ah)
            if self.learner and self.series == series
            else None
        )


class Snapshot(_OfPack):
    # 2 added `learner`, `pack` and `last_full_unix_s`; 3 `diagnosis`, and a deviation in the SOH history;
    # 4 the filter's `candidates`, and the learner's `young`; 5 the filter's `given_soc` and `heeded_soh`;
    # 6 its `rest_v`; 7 its `changed_v`; 8 the diagnosis's `filter_s`, `hold_s` and doubt of `series`.
    version: Literal[1, 2, 3, 4, 5, 6, 7, 8]
    model: str
    method: str
    soc: Fraction | None
    soc_sigma: Fraction | None
    soc_display: Fraction | None
    soh: Fraction | None
    learned: Part  # the method's, which holds only for one model and one size of pack
    pack: Part | None = None  # the method's, which outlives those
    diagnosis: SavedDiagnosis = Field(default_factory=SavedDiagnosis)
    last_full_unix_s: float | None = None
    lifetime: Part = Field(default_factory=dict)
    drive: list[float] | None = None


class Archive(_OfPack):
    version: Literal[1]


def in_short(error: Exception) -> str:
    if not isinstance(error, ValidationError):
        return repr(error)
    first = error.errors()[0]
    return f"{'.'.join(map(str, first['loc']))}: {first['msg']}"
