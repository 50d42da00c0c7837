"""manifest.json, the description of a bundle."""

from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, StringConstraints, model_validator

from bmsd.estimation.model import Cell

FILE_NAME = "manifest.json"
FORMAT_VERSION = 2
SAME_CELL_DIGEST = "same_cell_digest"  # in a family's part: the bundle's digest before that was added


class Manifest(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False)

    format_version: int = FORMAT_VERSION
    name: str
    made_by: str
    simulated: bool
    credit: str
    logs: list[str]
    cell: Cell
    parts: dict[str, dict[str, Any]]
    # SHA-256 by file name. A name has no folder in it, so a bundle never reads outside its own.
    checksums: dict[Annotated[str, StringConstraints(pattern=r"^\w[\w.-]*$")], str]

    @model_validator(mode="after")
    def _cell_is_possible(self) -> Self:
        if not (
            self.cell.capacity_ah > 0 and self.cell.series > 0 and 0 < self.cell.cutoff_v < self.cell.full_v
        ):
            raise ValueError(
                "cell: capacity_ah, series and cutoff_v must be positive, and full_v above cutoff_v"
            )
        return self
