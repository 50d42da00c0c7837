"""The one interface behind which every SOC method sits."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import hypot
from typing import TYPE_CHECKING, Any, NamedTuple

from bmsd.estimation.types import Belief, Sample

if TYPE_CHECKING:
    from bmsd.estimation.learning.learner import Learner


class Second(NamedTuple):
    """One second of one cell, complete and plausible, or the mean of a span that ends with `sample`."""

    c_rate: float  # against the capacity when new
    cell_v: float
    temperature_c: float
    sample: Sample
    seconds: int = 1


class Outlook(NamedTuple):
    """How to count the SOC through a span."""

    longest_s: int
    soc: float
    offset_c_rate: float
    soh: float


CONVERGED_SIGMA = 0.05


class Borrowing(NamedTuple):
    """How to treat a pack that is not of the model's cell."""

    learn: bool = True
    full_v: float | None = None  # of one cell at rest, where the owner has said
    cathode: str | None = None  # likewise: a family of the library


@dataclass(frozen=True)
class Ablation:
    """Parts that can be switched off, to measure what each is worth."""

    adaptation: bool = True
    cross_check: bool = True
    classifier: bool = True
    capacity_tracking: bool = True
    bank: bool = True  # off: always the class 1 network, with no doubt
    # With a family's bank, the two readings.
    network: bool = True
    circuit: bool = True


class Health(NamedTuple):
    soh: float
    sigma: float
    soh_class: int
    evidence_age_s: float | None


class Method(ABC):
    """Estimates SOC from consecutive seconds. The pipeline around it handles scaling, gaps and status."""

    soc: float | None = None
    soc_sigma: float | None = None
    # The part of that which moves the SOC and the ends of a learned curve together.
    scale_sigma: float = 0.0
    offset_c_rate: float | None = None
    health: Health | None = None
    soh_probabilities: tuple[float, ...] | None = None
    soh_triggers: int = 0
    converged: bool = True
    misfit: str | None = None  # why the estimate is degraded, if it is
    held: bool = False  # set from outside under a fault, which a learner must not remember
    learner: "Learner | None" = None  # with one, the method allows for a borrowed model itself

    @property
    def settled(self) -> bool:
        """Whether the SOC is fit to be marked `ok`."""
        return self.converged and (self.soc_sigma or 0.0) < CONVERGED_SIGMA

    @abstractmethod
    def step(self, second: Second) -> None:
        """Advance, and update the attributes above."""

    @abstractmethod
    def resume(self, soc: float | None, soc_sigma: float, soh: float | None) -> None:
        """Start from stored values, before the first step."""

    @abstractmethod
    def skip(self, gap_s: float) -> None:
        """Note that `gap_s` seconds passed unseen. It is infinite after a restart."""

    def outlook(self) -> Outlook | None:
        """None unless the next step may stand for several seconds."""
        return None

    def trigger_progress(self) -> tuple[float, float] | None:
        """The shares of the SOH trigger's time and charge that the present window has reached."""
        return None

    def coast(self, c_rate: float) -> None:
        """Pass one second that has a current and no voltage."""
        self.skip(1.0)
        if self.soc is not None:
            self.soc -= c_rate / 3600

    def retract(self) -> None:  # noqa: B027
        """The readings since the last gap were not the pack's."""

    def realign(self) -> None:  # noqa: B027
        """Current and voltage were out of step until now, so running means of them would mislead."""

    def widen(self, soc_sigma: float) -> None:
        """Allow for so much charge that was not counted."""
        if soc_sigma and self.soc is not None:
            self.resume(self.soc, hypot(self.soc_sigma or 0.0, soc_sigma), None)

    def recount(self, soc: float) -> None:
        """Take back what a faulty signal did to the SOC. Some of that may have been right."""
        if self.soc is not None:
            self.resume(soc, hypot(self.soc_sigma or 0.0, (soc - self.soc) / 2), None)

    def snapshot(self) -> dict[str, Any]:
        """What is worth keeping over a restart beyond SOC and SOH, as JSON values."""
        return {}

    def restore(self, snapshot: dict[str, Any]) -> None:  # noqa: B027
        """Take a snapshot back, after `resume`."""

    def snapshot_pack(self) -> dict[str, Any] | None:
        """As `snapshot`, for what is the pack's own and outlives a new model."""
        return None

    def restore_pack(
        self, snapshot: dict[str, Any] | None, soc: Belief | None, soh: float | None, *, same_pack: bool
    ) -> None:
        """Start from saved values, which are not as sure as given ones. The learner is restored first."""
        self.resume(soc.value if soc else None, soc.sigma if soc else 0.0, soh)
