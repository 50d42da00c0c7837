"""When to fit, whether to adopt a fit, and when to start afresh."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from bmsd.estimation.learning.cell import BEYOND_SOC, KNEE_SOC, LearnedCell
from bmsd.estimation.learning.change import is_another, resized_soh
from bmsd.estimation.learning.ends import Ends
from bmsd.estimation.learning.fit import NO_ROWS, Fit, Work
from bmsd.estimation.learning.full import PROVING_ROWS, limit_doubt
from bmsd.estimation.learning.library import Library
from bmsd.estimation.learning.memory import Memory
from bmsd.estimation.learning.observer import Observer
from bmsd.estimation.learning.reader import PackReading
from bmsd.estimation.learning.rows import RUN_SOC, Rows
from bmsd.estimation.learning.scale import Known, Placed, place
from bmsd.estimation.learning.solver import quantile
from bmsd.estimation.types import Belief

RECENT_ROWS = 32  # in each `snapshot`, so that the archive is seldom written
_FIRST_ROWS = 14
_FEWEST_ROWS, _MOST_ROWS, _GROWTH = 5, 200, 0.12  # between two fits
_HURRY, _BEYOND_C = 4, 1.0  # so many times sooner, where the last fit had no rows
_RESCALED_SHARE = 0.04
_LEAST_CYCLES = 0.03
_YOUNG_CYCLES = 0.6
_ENDING_ROWS, _ENDING_SOC, _ENDING_CHARGE = 2, 0.85, 0.015
_OVERFULL_SOC = 1.05  # what passed for full was a daily limit
_CHEAP_ROWS, _WAIT_S_PER_ROW = 400, 18
_SCAN_EVERY = 12  # rows; to scan them all at each would cost a fifth more time
_LEAST_SPAN = 0.1  # of SOC
_TELLING_SPAN, _MOST_REFUSALS = 0.5, 4
_HELD_OUT_SHARE, _FEWEST_HELD_OUT, _LAST_ROWS, _TRIED_ROWS = 0.2, 2, 2, 60
_WORST_ERROR_V = 0.02
_CHECKED_ROWS, _CHECK_EVERY, _STRIKES, _SETTLED_ROWS = 80, 40, 3, 160
_WATCHED_CHECK_H = 2.0  # between the checks of a pack that has had no gap


class Saved(NamedTuple):
    state: dict[str, Any]
    rerated: float  # the rated capacity that it was made with, over today's


class Learner:
    """Is given each second through `push`, and a slice of time with each call of `work`."""

    def __init__(self, library: Library, full_v: float | None = None, *, enabled: bool = True) -> None:
        self._library, self._full_v, self.enabled = library, full_v, enabled
        self.memory = Memory(library.telling_v)
        self.cell = self._assumed = library.unknown_cell
        self._ends = Ends()
        self.young = True  # all that was seen may be one charge or one drive
        self.swaps = 0
        self.dissent = 0.0  # how far the last young fit put the SOC from the estimator's
        self.deferred = False  # set from outside, while other packs have their turn
        self._given_soh: Belief | None = None
        self._row_soc: float | None = None  # the estimator's, at the last row
        self._read_soc = 1.0  # by the last reading
        self._strikes = 0  # checks in a row in which the pack was not the one that was learned
        self._refusals = 0  # of first fits that had enough to go on
        self._rescaled = False  # the last fit, adopted or not, found another capacity
        self._fitted = self._checked = 0  # as counts of the rows ever remembered
        self._work: Work[LearnedCell | None] | None = None
        self._behind = False  # a row has ended since that began, and may be the last for a long time

    @property
    def suspicious(self) -> bool:
        return self._strikes > 1

    @property
    def due(self) -> bool:
        return self._work is not None

    @property
    def working(self) -> bool:
        return self.due and not self.deferred

    @property
    def baffled(self) -> bool:
        """Whether no circuit of this chemistry has been found to explain the pack."""
        return not self.cell.fits and self._refusals >= _MOST_REFUSALS

    @property
    def perhaps_limited(self) -> bool:
        """Whether what is taken as full may as well be a daily limit."""
        guessed = self.cell.full_seen and not self.cell.flat and self._full_v is None
        return guessed and limit_doubt(self.cell.full_v, self._library) > 1 / 2

    @property
    def read_by(self) -> LearnedCell:
        """The cell to read the SOC by. A young fit takes a lasting drop for part of a sloping curve."""
        return self.cell if self.cell.fits and (self.cell.flat or not self.young) else self._assumed

    @property
    def revision(self) -> tuple[int, int, float, int]:
        """Changes when `archive` should be saved again."""
        return self.swaps, self.cell.fits, self.cell.soh, self.memory.added // (RECENT_ROWS - 4)

    def trust(self, soh: Belief) -> None:
        """Take a capacity that the owner knows, in place of the rating."""
        self._assume(soh)
        self.cell = replace(self.cell, soh=soh.value, soh_sigma=soh.sigma)

    def _assume(self, soh: Belief | None) -> None:
        unknown, self._given_soh = self._library.unknown_cell, soh
        self._assumed = replace(unknown, soh=soh.value, soh_sigma=soh.sigma) if soh else unknown

    def note(self, reading: PackReading, age_s: int) -> None:
        """Take a reading made so long after a start."""
        self._read_soc = reading.soc
        if self.enabled and self.young:
            self._ends.offer(reading, age_s, self.memory)

    def retract(self) -> None:
        """The readings since the start were stale. Only those of the very first were taken."""
        if not self.memory.added:
            self._ends = Ends()

    def push(self, cell_v: float, temperature_c: float, observer: Observer, soc: float | None = None) -> None:
        if self.memory.push(cell_v, temperature_c, observer):
            self._row_soc = None if soc is None else soc + self.memory.drawn_since_row / self.cell.soh
            self.plan()

    def interrupt(self) -> None:
        if self.memory.interrupt():
            self._row_soc = None
            self.plan()

    def plan(self) -> None:
        """Begin a check or a fit, if the rows call for one."""
        memory = self.memory
        if self.young:
            self.young = memory.cycles_seen < _YOUNG_CYCLES and min(memory.rows().longest_runs()) <= RUN_SOC
        self._behind = self._work is not None
        if self._behind:
            return
        if self._worth_a_check(memory.added - self._checked):
            self._work = self._check()
            return
        new = memory.added - self._fitted
        if not self._strikes and (self._is_ending(new) or self._worth_a_fit(new)):
            self._work = self._fit()

    def _worth_a_check(self, new: int) -> bool:
        if not (self.cell.well_seen and len(self.memory) > _SETTLED_ROWS and new >= _CHECK_EVERY):
            return False
        if self._perhaps_swapped():
            return True
        # A watched pack has more checks to pass by chance, so those that count against it share no rows.
        return new >= _CHECKED_ROWS if self._strikes else self.memory.hours(new) >= _WATCHED_CHECK_H

    def _perhaps_swapped(self) -> bool:
        """No pack is swapped while it is being watched, though a module of it may drop out."""
        return bool(self.memory.rows(_SETTLED_ROWS + self._strikes * _CHECK_EVERY).after_gap.any())

    def _is_ending(self, new: int) -> bool:
        """The last rows of a first or fullest charge show where full is, and those below a plateau where
        empty is. They may be all that the pack ever shows."""
        if self.cell.flat and not self.cell.full_seen and new and self.memory.rows(new).missing.any():
            first = int(np.count_nonzero(self.memory.rows().missing)) <= _ENDING_ROWS
            return first and len(self.memory) >= _FIRST_ROWS
        if not self.cell.fits or new < _ENDING_ROWS:
            return False
        if (self._row_soc or 0.0) > _OVERFULL_SOC and self.memory.went_further(new):
            return True
        if self.cell.flat and self._read_soc < min(self.cell.seen_soc[0] - BEYOND_SOC, KNEE_SOC):
            return True
        return (
            self.memory.cycles_seen < _YOUNG_CYCLES
            and (self._row_soc or 0.0) > _ENDING_SOC
            and bool(self.memory.rows(new).drawn.sum() < -_ENDING_CHARGE)
        )

    def _worth_a_fit(self, new: int) -> bool:
        memory = self.memory
        if new < (_FEWEST_ROWS if self.cell.fits else _FIRST_ROWS):
            return False
        usual = min(_GROWTH * len(memory), _MOST_ROWS)
        hurry = _HURRY if _HURRY * new >= usual and (self._unfamiliar() or self._scale_overdue(new)) else 1
        if hurry * new < usual:
            return False
        # A fit costs by the rows remembered, so a pack that is cycled hard must not have ever more of them.
        waited_s = hurry * 3600 * memory.hours(new)
        affordable = len(memory) < _CHEAP_ROWS or waited_s >= _WAIT_S_PER_ROW * len(memory)
        return affordable and bool(np.ptp(memory.rows(new).cycles) >= _LEAST_CYCLES)

    def work(self) -> bool:
        """Go on for a millisecond or two, and say whether `cell` has changed."""
        if self._work is None or self.deferred:
            return False
        try:
            next(self._work)
            return False
        except StopIteration as done:
            self._work, self.cell = None, done.value or self.cell
            if self._behind:
                self.plan()
            return done.value is not None
        except np.linalg.LinAlgError:
            self._work, self._fitted, self._checked = None, self.memory.added, self.memory.added
            return False

    def snapshot(self) -> dict[str, Any]:
        """What is small and changes often."""
        young = {"ends": self._ends.snapshot(), "dissent": round(self.dissent, 3)} if self.young else None
        return self._counts() | {"young": young, "memory": self.memory.snapshot(RECENT_ROWS)}

    def _counts(self) -> dict[str, Any]:
        return {
            "swaps": self.swaps,
            "given_soh": self._given_soh and list(self._given_soh),
            "strikes": self._strikes,
            "fitted": self._fitted,
            "checked": self._checked,
        }

    def archive(self) -> dict[str, Any]:
        """All that was learned."""
        return self._counts() | {"cell": self.cell.snapshot(), "memory": self.memory.snapshot()}

    def restore(self, archive: Saved | None, snapshot: Saved | None) -> None:
        """Either may be the newer."""
        if archive:
            cell = LearnedCell.from_snapshot(archive.state["cell"])
            if abs(quantile(cell.ocv_v - self.cell.ocv_v, 0.5)) > self._library.SAME_CHEMISTRY_V:
                return
            # Under an absurd rating the cell is given up. The rows make another.
            if cell.fits and (cell := cell.rescaled(archive.rerated)).is_sound():
                self.cell = cell
            self._restore(*archive)
        if (
            snapshot
            and snapshot.state["swaps"] >= self.swaps
            and snapshot.state["memory"]["added"] >= self.memory.added
        ):
            if snapshot.state["swaps"] > self.swaps:
                self.memory, self.cell = Memory(self._library.telling_v), self._library.unknown_cell
            self._restore(*snapshot)
            young = snapshot.state.get("young")
            # Before version 4 any fit was read by, and such a pack goes on so.
            self.young = bool(young) or not self.cell.fits
            if young and snapshot.rerated == 1:
                self._ends.restore(young["ends"])
                self.dissent = min(1.0, abs(young["dissent"]))
        if not self.cell.fits:
            self.cell = self._assumed
        if not self.cell.well_seen:
            self._strikes = 0
        self.memory.interrupt()
        self.plan()

    def _restore(self, state: dict[str, Any], rerated: float) -> None:
        self.swaps, self._strikes, self._fitted, self._checked = (
            int(state[name]) for name in ("swaps", "strikes", "fitted", "checked")
        )
        self._assume(state["given_soh"] and Belief(*(rerated * part for part in state["given_soh"])))
        self.memory.restore(state["memory"], rerated)
        if rerated != 1:
            self._fitted = 0  # the rating has a vote on the scale

    def _unfamiliar(self) -> bool:
        """Whether the last row is emptier, colder or warmer than any that was fitted."""
        (coldest_c, hottest_c), soc = self.cell.seen_c, self._row_soc
        emptier = soc is not None and soc < self.cell.seen_soc[0] - BEYOND_SOC
        return emptier or not coldest_c - _BEYOND_C < self.memory.last_temperature_c < hottest_c + _BEYOND_C

    def _scale_overdue(self, new: int) -> bool:
        """With many rows the next fit is far off. A trial is blind to the scale, and may refuse a better."""
        memory = self.memory
        if len(memory) <= _CHEAP_ROWS:
            return False
        return self._rescaled or (memory.added % _SCAN_EVERY == 0 and memory.went_further(new + PROVING_ROWS))

    def _fit(self) -> Work[LearnedCell | None]:
        """Fit without some of the new rows, which neither the old cell nor the new has then seen."""
        rows, added, soc = self.memory.rows(), self.memory.added, self._row_soc
        new = min(added - self._fitted, _MOST_ROWS, rows.size)
        # Not the very last: a first charge's end must be in the fit, and a curve is a guess beyond its rows.
        count = max(int(_HELD_OUT_SHARE * new), _FEWEST_HELD_OUT)
        held_out = slice(-count - _LAST_ROWS, -_LAST_ROWS)
        known = Known(self._full_v, self._given_soh, self._ends.beside(rows, added) if self.young else ())
        placed = yield from fit_cell(rows, self.cell, self._library, known, held_out)
        if placed and self.young and soc is not None:
            self.dissent = abs(float(placed.socs[-1]) - soc)
        self._rescaled = bool(placed and abs(placed.cell.soh / self.cell.soh - 1) > _RESCALED_SHARE)
        if placed:
            cell = placed.cell
            # Any curve explains a few rows at some SOC, so those before them say at which.
            trials = [Fit(rows.part(-_TRIED_ROWS), each) for each in (cell, self.cell)]
            for trial in trials:
                yield from trial.locate()
            if trials[0].cost(held_out) < trials[1].cost(held_out):
                self._fitted = added
                return cell
        if not self.cell.fits and np.ptp(np.cumsum(rows.drawn)) > _TELLING_SPAN:
            self._refusals += 1
        self._fitted = added - new // 2  # the next try comes sooner
        newly_filled = rows.missing.any() and (self._rescaled or not self.cell.full_seen)
        if not (self.cell.fits and (newly_filled if self.cell.flat else known.ends)):
            return None
        # The old circuit stays, but the ends of the range may have more to say of its scale.
        kept = Fit(rows, self.cell)
        kept.span_knees()
        yield from kept.locate()
        cell = (yield from place(kept, self.cell.fits, self._library, known)).cell
        return cell if _is_possible(cell, self._library) else None

    def _check(self) -> Work[LearnedCell | None]:
        """Start afresh if the newest rows are, again and again, not of the pack that was learned."""
        added, perhaps_swapped = self.memory.added, self._perhaps_swapped()
        fit = Fit(self.memory.rows(_CHECKED_ROWS), self.cell)
        yield from fit.locate()
        yield from fit.adjust()
        resized = resized_soh(fit, self.cell, suspected=self._strikes > 0)
        changed = resized or (perhaps_swapped and is_another(fit, self.cell))
        self._checked, self._strikes = added, self._strikes + 1 if changed else 0
        if self._strikes < _STRIKES:
            return None
        self.memory.keep_last(_CHECKED_ROWS)
        self._refusals = 0
        self.swaps, self._strikes, self._fitted, self._ends = self.swaps + 1, 0, 0, Ends()
        self._assume(resized)
        return self._assumed


def fit_cell(
    rows: Rows, start: LearnedCell, library: Library, known: Known, held_out: slice = NO_ROWS
) -> Work[Placed | None]:
    """None if the rows span too little, or no circuit explains them."""
    fit = Fit(rows, start, held_out)
    yield
    fit.span_knees()
    yield from fit.locate()
    yield from fit.refine()
    if not (np.ptp(fit.socs) >= _LEAST_SPAN and fit.error_v < _WORST_ERROR_V):
        return None
    placed = yield from place(fit, start.fits + 1, library, known)
    return placed if _is_possible(placed.cell, library) else None


def _is_possible(cell: LearnedCell, library: Library) -> bool:
    """A plateau is every maker's, so a fit that moves it would hide a wrong count of cells."""
    return cell.is_sound() and (not library.flat or library.explains(cell))
