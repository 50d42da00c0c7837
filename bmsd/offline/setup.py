"""How logs are to be read and estimated. It holds no open file, so it can be sent to another process."""

from dataclasses import dataclass, field
from pathlib import Path

from bmsd.bundle import Bundle, load_bundle
from bmsd.config import PackConfig
from bmsd.estimation.estimator import Estimator
from bmsd.estimation.registry import DEFAULT_METHOD
from bmsd.logs.options import TableOptions


@dataclass(frozen=True)
class Setup:
    model: str  # a shipped name or an absolute path
    method: str = DEFAULT_METHOD
    capacity_ah: float | None = None
    series: int | None = None
    borrowed: bool | None = None
    initial_soc: float | None = None
    initial_soh: float | None = None
    options: TableOptions = field(default_factory=TableOptions)
    pack: PackConfig | None = None

    def bundle(self) -> Bundle:
        return load_bundle(self.model)

    def estimator(self) -> Estimator:
        estimator = Estimator(
            self.bundle(),
            capacity_ah=self.capacity_ah,
            series=self.series,
            method=self.method,
            borrowed=self.borrowed,
            cutoff_v=self.pack.cutoff_v if self.pack else None,
        )
        estimator.resume(self.initial_soc, self.initial_soh)
        return estimator


def model_reference(model: str, relative_to: Path | None = None) -> str:
    """A name for the model that holds from any working folder."""
    bundle = load_bundle(model, relative_to)
    return bundle.folder.name if bundle.shipped else str(bundle.folder)
