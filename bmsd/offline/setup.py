"""How logs are to be read and estimated. It holds no open file, so it can be sent to another process."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Self

from bmsd import __version__
from bmsd.bundle import Bundle, load_bundle
from bmsd.config import PackConfig
from bmsd.config.text import read_text
from bmsd.errors import InputError, check_range
from bmsd.estimation.estimator import Estimator
from bmsd.estimation.methods.registry import DEFAULT_METHOD
from bmsd.logs.options import TableOptions

_ANY_SIZE = 1 << 28  # the DBC's own reader holds the limit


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
    config: Path | None = None  # the file that `pack` is from
    learn: bool = True
    cathode: str | None = None

    def checked(self, spell: Callable[[str], str] = str) -> Self:
        """Fit to be run, or InputError for what would fail on every log. `spell` names a field."""
        check_range(spell("capacity_ah"), self.capacity_ah, 0.001)
        check_range(spell("series"), self.series, 1)
        check_range(spell("initial_soh"), self.initial_soh, 0.2, 1.3)
        if self.series and self.series % 1:
            raise InputError(f"{spell('series')} {self.series:g}: must be a whole number")
        soc = self.initial_soc
        # A counted label leaves 0..1 a little, and is handed on as it is.
        if isinstance(soc, float) and -0.1 <= soc <= 1.1:
            soc = min(max(soc, 0.0), 1.0)
        check_range(spell("initial_soc"), soc, 0, 1)
        # numpy's numbers could not be saved as JSON.
        setup = replace(
            self,
            model=model_reference(self.model),
            cathode=None if self.cathode is None else str(self.cathode),
            capacity_ah=self.capacity_ah and float(self.capacity_ah),
            series=self.series and int(self.series),
            initial_soc=None if soc is None else float(soc),
            initial_soh=self.initial_soh and float(self.initial_soh),
        )
        setup.estimator()
        return setup

    def files(self) -> list[Path | None]:
        """The inputs besides the logs, which no output may replace."""
        bundle = self.bundle()
        model = [Path(bundle.source), *(bundle.folder / name for name in bundle.files)]
        return [self.config, self.pack.dbc_path if self.pack else None, *model]

    def bundle(self) -> Bundle:
        return load_bundle(self.model)

    def estimator(self) -> Estimator:
        estimator = Estimator(
            self.bundle(),
            capacity_ah=self.capacity_ah,
            series=self.series,
            method=self.method,
            borrowed=self.borrowed,
            learn=self.learn,
            cathode=self.cathode,
            cutoff_v=self.pack.cutoff_v if self.pack else None,
            limits=self.pack.limits.to_limits() if self.pack else None,
        )
        estimator.resume(self.initial_soc, self.initial_soh)
        return estimator

    def provenance(self) -> str:
        """A digest of what a result depends on besides the log and these fields: code, model and DBC."""
        dbc = read_text(self.pack.dbc_path, _ANY_SIZE) if self.pack else ""
        return hashlib.sha256(f"{_code_digest()} {self.bundle().digest} {dbc}".encode()).hexdigest()


@cache
def _code_digest() -> str:
    digest = hashlib.sha256(__version__.encode())
    for package in ("bundle", "canbus", "config", "estimation", "logs", "offline"):
        for source in sorted((Path(__file__).parents[1] / package).rglob("*.py")):
            digest.update(source.read_bytes())
    return digest.hexdigest()


def model_reference(model: str, relative_to: Path | None = None) -> str:
    """A name for the model that holds from any working folder."""
    bundle = load_bundle(model, relative_to)
    return bundle.folder.name if bundle.shipped else str(bundle.folder)
