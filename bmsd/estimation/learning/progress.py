"""How far learning has come, in figures and in plain words."""

from enum import StrEnum
from math import floor, log10
from typing import NamedTuple

from bmsd.estimation.learning.cell import HIGHEST_SOH, LOWEST_SOH
from bmsd.estimation.learning.learner import Learner

_WIDE_SPAN, _DEEP_SOC, _ENOUGH_CYCLES = 0.65, 0.35, 3.0


class Stage(StrEnum):
    OFF = "off"
    STARTING = "starting"
    LEARNING = "learning"
    LEARNED = "learned"


class Need(StrEnum):
    """What would help most. The values are the words."""

    ENABLING = "learning is switched off"
    USE = "too little use seen yet; drive and charge as usual"
    RATING = "the capacity is far from the rated one; check `capacity_ah` and the current's scale"
    FULL_CHARGE = "no full charge seen yet; one or two would help most"
    DEEP_DISCHARGE = "no deep discharge seen yet; one to below 30 % would help most"
    CYCLES = "a few more charges and drives will sharpen it"


class Progress(NamedTuple):
    stage: Stage
    progress: float
    summary: str
    need: Need | None
    fits: int
    full_cell_v: float | None

    @property
    def words(self) -> str:
        return f"{self.summary}; {self.need}" if self.need else self.summary


def capacity_words(capacity_ah: float, sigma_ah: float) -> str:
    """With two deviations, both to the capacity's third digit."""
    decimals = max(2 - floor(log10(capacity_ah)), 0)
    return f"{capacity_ah:.{decimals}f} ± {2 * sigma_ah:.{decimals}f} Ah"


def describe(learner: Learner, rated_ah: float) -> Progress:
    cell, cycles = learner.cell, learner.memory.cycles_seen
    afresh = "the pack seems to have been swapped or resized, and is being learned afresh; " * (
        learner.swaps > 0 and cycles < _ENOUGH_CYCLES
    )
    if not learner.enabled:
        return Progress(Stage.OFF, 0.0, "a typical cell of this chemistry is assumed", Need.ENABLING, 0, None)
    if not cell.fits:
        summary = f"{afresh}a typical cell of this chemistry is assumed so far"
        return Progress(Stage.STARTING, 0.0, summary, Need.USE, 0, None)

    low, high = cell.seen_soc
    summary = f"{afresh}the voltage curve is known from {100 * low:.0f} to {100 * high:.0f} %"
    if cell.capacity_known:
        summary += f", and the capacity is {capacity_words(cell.soh * rated_ah, cell.soh_sigma * rated_ah)}"
    misrated = cell.capacity_known and not LOWEST_SOH <= cell.soh <= HIGHEST_SOH
    if misrated:
        summary += f", far {'above' if cell.soh > 1 else 'below'} the configured {rated_ah:g} Ah"
    if learner.perhaps_limited:
        summary += (
            f"; {cell.full_v:.2f} V a cell is taken as full, so if a limit is set, charge once without it"
        )
    needs = {
        Need.RATING: misrated,
        Need.FULL_CHARGE: not cell.full_seen,
        Need.DEEP_DISCHARGE: low > _DEEP_SOC,
        Need.CYCLES: cycles < _ENOUGH_CYCLES,
    }
    need = next((need for need, lacking in needs.items() if lacking), None)
    share = (min((high - low) / _WIDE_SPAN, 1.0) + cell.full_seen + min(cycles / _ENOUGH_CYCLES, 1.0)) / 3
    stage = Stage.LEARNING if need else Stage.LEARNED
    return Progress(stage, share, summary, need, cell.fits, cell.full_v if cell.full_seen else None)
