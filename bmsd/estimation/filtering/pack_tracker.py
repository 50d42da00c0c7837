"""The SOC of a pack on a borrowed model. The learner measures the capacity, so one filter is enough."""

from math import erfc, hypot, sqrt
from typing import Any

from bmsd.estimation.filtering.candidates import Candidates
from bmsd.estimation.filtering.cross_check import chance_of_change, normal_density
from bmsd.estimation.filtering.given import GivenSoc
from bmsd.estimation.filtering.hidden import HiddenCharge
from bmsd.estimation.filtering.soc_filter import ERROR_SPAN_SOC, SocFilter
from bmsd.estimation.filtering.start import FOLLOW_S, SETTLE_S, Phase, Start
from bmsd.estimation.filtering.tracker import UNKNOWN_SOC
from bmsd.estimation.filtering.wear import Wear, counted_soh
from bmsd.estimation.learning.cell import LearnedCell
from bmsd.estimation.learning.library import Library
from bmsd.estimation.learning.reader import PackReading
from bmsd.estimation.types import Belief, Reading

PERIOD_S, _GROWN_PERIOD_S, _QUIET_PERIOD_S = 5, 10, 60  # between readings
_YOUNG_SPAN_S, _SPAN_S = 10, 30
_OFFSET_SIGMA_C_RATE = 0.001  # about the learned offset
_PLATEAU_SOC = 0.08  # a reading much vaguer than this is a bound, and no hint of the middle
_CURVE_SPAN_SOC = 1.5  # over which the error of a wrong curve renews itself
_YOUNG_S, _YOUNG_WEIGHT = 120, 8  # so soon after a start, each reading counts as so many
_YOUNG_CONTRADICTED_S, _OLD_CONTRADICTED_S = 20, 180  # before the filter starts again
_UNLEARNED_CONTRADICTED_S = 75  # a flat curve makes much of an unknown resistance
_SURE_SIGMA, _VAGUE_SIGMA = 0.02, 0.1
_GIVEN_DISTRUST = 3.0  # of the candidates, against a given SOC
_SCALE_SPAN_SOC = 2.0  # of charge moved, over which a given SOC gives way to the learned scale


class PackTracker:
    """Counts each second, and filters once a period.

    No filter can see an error of the learned curve's scale, so that is added to the filter's deviation.
    Until a sloping curve is learned, the library's candidates give the SOC, or judge one that was given.
    """

    def __init__(self, library: Library, cell: LearnedCell, *, adaptive: bool = True) -> None:
        self.start = Start()
        self._library, self._cell = library, cell
        self.given = GivenSoc()
        self._candidates: Candidates | None = None
        self._hidden = HiddenCharge()
        self._gap_sigma = 0.0  # that the last gap added
        self._filter = SocFilter(UNKNOWN_SOC, Belief(0.0, 1.0), Belief(1.0, 1.0), adaptive=adaptive)
        self._learned_share = 1.0  # how much of the SOC rests on the learned curve, and not on a given figure
        self._noise_share = 0.0  # of the reading's variance; the rest is the curve's
        self._reading = UNKNOWN_SOC
        self._age_s = self._contradicted_s = 0
        self._uncounted_s, self._uncounted_c_rate, self._uncounted_variance = 0, 0.0, 0.0
        self.adopt(cell)

    @property
    def converged(self) -> bool:
        return self.start.settled and not (self._contradicted_s or self._hidden.suspected)

    @property
    def soc(self) -> float:
        drawn = self._uncounted_c_rate - self._uncounted_s * self.offset_c_rate
        return self._soc - drawn / (3600 * self._cell.soh)

    def longest_span_s(self) -> int:
        if self._age_s < 3 * PERIOD_S:
            return 1
        return _YOUNG_SPAN_S if self._young or self._contradicted_s else _SPAN_S

    def due(self, *, quiet: bool = False, hurried: bool = False) -> bool:
        """Readings of a quiet pack are so alike that fewer of them say as much."""
        if hurried or self._young or self._contradicted_s:
            return self._uncounted_s >= PERIOD_S or self._age_s <= 2 * PERIOD_S
        return self._uncounted_s >= (_QUIET_PERIOD_S if quiet else _GROWN_PERIOD_S)

    def trust_soc(self, soc: Belief) -> None:
        self._filter.set_soc(soc)
        self._learned_share, self.given = 0.0, GivenSoc(soc.value)
        self._hidden = HiddenCharge()
        if self._candidates:
            self._candidates.interrupt(moved_chance=1.0)
        self._choose_capacity()
        self.start.from_store()
        self._refresh()

    def adopt(self, cell: LearnedCell) -> None:
        """Carry the SOC over to a better known cell, as far as it rested on the old one."""
        old, self._cell, (soc, sigma) = self._cell, cell, self._filter.soc
        self._candidates = None if cell.fits or cell.flat else Candidates(self._library, cell)
        self._dissent, before = 0.0, self._filter.soh.value
        self._choose_capacity()
        shift = self._learned_share * (cell.same_soc(old, soc) - soc)
        if cell.flat and self.given.soc is not None:
            shift = self.given.count_again(soc, before / self._filter.soh.value) - soc
        sigma = hypot(sigma, shift / 2, self._learned_share * old.shape_sigma_at(soc))
        if not (cell.flat or old.seen_soc[0] < soc < old.seen_soc[1]):
            shift = 0.0  # there the old curve was a guess, which the SOC did not follow
        self._filter.set_soc(Belief(soc + shift, min(sigma, UNKNOWN_SOC.sigma)))
        self._filter.set_offset(Belief(cell.offset_c_rate, _OFFSET_SIGMA_C_RATE))
        self._refresh()

    def heed(self, fit: LearnedCell, dissent: float) -> None:
        """Take what a fit shows that is too young to be read by. Its SOC was `dissent` from this one."""
        self._dissent = dissent
        if self._candidates and fit.capacity_known:
            self._catch_up()
            self._candidates.heed(Belief(fit.soh, fit.soh_sigma))
            (soc, sigma), before = self._filter.soc, self._filter.soh.value
            self._choose_capacity()
            if self.given.soc is not None:
                soc = self.given.count_again(soc, before / self._filter.soh.value)
                self._filter.set_soc(Belief(soc, sigma))
            self._refresh()

    def count(self, c_rate: float, variance: float, seconds: int) -> None:
        self._uncounted_s += seconds
        self._uncounted_c_rate += c_rate * seconds
        self._uncounted_variance += variance
        self._age_s += seconds
        self.start.pass_seconds(seconds)

    def read(self, reading: PackReading | None, full: Belief | None = None) -> None:
        """Count up to now, and take what there is. `full` is the SOC that the end of a charge shows."""
        seconds = self._catch_up()
        if reading and self._candidates:
            self._follow(self._candidates, reading, max(seconds, 1))
        elif reading:
            self._take(reading, max(seconds, 1))
        if reading and self.given.soc is not None:
            self.given.compare(
                self._filter.soc.value, Belief(reading.soc, reading.noise_sigma * self._cell.flat)
            )
        if full:
            # The readings of one charge's end share their error, so many are no surer than one.
            least_sigma = min(self._filter.soc.sigma, full.sigma)
            self._filter.read_soc(full)
            self._filter.widen_soc(sqrt(max(least_sigma**2 - self._filter.soc.sigma**2, 0.0)))
            self.given.move_to(full.value)
            self._hidden = HiddenCharge()
            self.start.stop_following()
        elif self._cell.flat and self._filter.soc.value > 1:
            self._filter.set_soc(Belief(1.0, self._filter.soc.sigma))
        self._refresh()

    def unseen_soc(self, reading: PackReading) -> float:
        """What a reading shows to have been drawn uncounted, or 0 if it does not."""
        return self._filter.soc.value - reading.soc if self._rules_out(reading) else 0.0

    def skip(self, unseen_soc: float, *, stopped: bool) -> None:
        self.widen(unseen_soc)
        if stopped:
            self._filter.widen_soc(self._cell.gap_sigma)
            self._age_s, self._contradicted_s, self._gap_sigma = 0, 0, self._cell.gap_sigma
            self._filter.set_offset(Belief(self._cell.offset_c_rate, _OFFSET_SIGMA_C_RATE))
            self.start.after_gap()
            self._hidden.interrupt()
            if self._candidates:
                self._candidates.interrupt()
        self._refresh()

    def retract(self) -> None:
        """The readings since the start were stale."""
        self._catch_up()
        if self._candidates:
            self._candidates.retract()

    def widen(self, soc_sigma: float) -> None:
        self._catch_up()
        self._filter.widen_soc(soc_sigma)
        if self._candidates:
            self._candidates.count(0.0, soc_sigma**2, 0)
        self._refresh()

    def recount(self, soc: float) -> None:
        self._catch_up()
        pulled, sigma = self._filter.soc
        self._filter.set_soc(Belief(soc, hypot(sigma, (soc - pulled) / 2)))
        self._contradicted_s = 0
        self._seed_candidates()
        self._refresh()

    def snapshot(self) -> dict[str, Any]:
        """It is saved often, so what most packs lack is left out."""
        saved: dict[str, Any] = {
            "soc_sigma": round(self.filter_sigma, 6),
            "learned_share": self._learned_share,
        }
        if self.given.soc is not None and self._wear:
            saved["given_soc"] = round(self.given.soc, 4)
        if rest_v := self._hidden.snapshot():
            saved["rest_v"] = rest_v
        if candidates := self._candidates:
            saved["candidates"] = candidates.snapshot(self.soc - self._soc)
            saved["changed_v"] = round(candidates.changed_v, 3)
            if candidates.wear.share:
                saved["heeded_soh"] = round(candidates.wear.fitted_soh.value, 4)
        return saved

    def restore(self, snapshot: dict[str, Any] | None, *, same_pack: bool) -> None:
        """After `trust_soc`, and before `heed`. With no snapshot, the SOC was read off some other curve."""
        cell, soc = self._cell, self._filter.soc.value
        sigma, share = cell.shape_sigma_at(soc), 1.0
        if snapshot:
            sigma, share = float(snapshot["soc_sigma"]), float(snapshot["learned_share"])
        # Charge that was counted under another rating is not counted again.
        counted = snapshot if snapshot and same_pack else {}
        first_soc, heeded = float(counted.get("given_soc", soc)), float(counted.get("heeded_soh", cell.soh))
        if not (0 <= sigma < 10 and 0 <= share <= 1 and abs(first_soc) < 2 and 0.1 < heeded < 10):
            raise ValueError("the SOC's deviation, or what it was counted from, is out of range")
        self._filter.set_soc(Belief(soc, hypot(sigma, cell.gap_sigma)))
        self._learned_share, self._gap_sigma = share, cell.gap_sigma
        self.given = GivenSoc(first_soc if share < 1 else None)
        self.given.confirm()
        self._hidden = HiddenCharge(counted.get("rest_v"))
        if self._candidates:
            self._candidates.heed(Belief(heeded, cell.soh_sigma))
            self._seed_candidates()
            if saved := counted.get("candidates"):
                self._candidates.restore(saved, float(counted.get("changed_v", 0.0)))
        self._choose_capacity()
        self._refresh()

    def _seed_candidates(self) -> None:
        if self._candidates and self._learned_share == 1:
            self._candidates.seed(self._filter.soc)

    def _choose_capacity(self) -> None:
        given = float(self.given.soc is not None) if self._candidates else 1 - self._learned_share
        self._filter.set_soh(counted_soh(self._cell, given, self._wear))

    def _catch_up(self) -> int:
        seconds, c_rate_s = self._uncounted_s, self._uncounted_c_rate
        if seconds:
            noise = self._noise_share + 1e-6
            span_soc = 1 / (noise / ERROR_SPAN_SOC + (1 - noise) / _CURVE_SPAN_SOC)
            self._filter.count(c_rate_s / seconds, seconds, self._age_s / noise + 1, span_soc)
            self._filter.widen_soc(sqrt(self._uncounted_variance))
            self._hidden.count(c_rate_s)
            if self._candidates:
                self._candidates.count(c_rate_s, self._uncounted_variance, seconds)
            self._learned_share += (1 - self._learned_share) * abs(c_rate_s) / (3600 * _SCALE_SPAN_SOC)
        self._uncounted_s, self._uncounted_c_rate, self._uncounted_variance = 0, 0.0, 0.0
        return seconds

    def _follow(self, candidates: Candidates, reading: PackReading, seconds: int) -> None:
        """The candidates have counted and filtered already."""
        self._reading = candidates.read(reading.rest)
        if self._learned_share < 1:
            self._judge_given(candidates, seconds)
        if self.start.phase is Phase.UNKNOWN or self._contradicted_s > _YOUNG_CONTRADICTED_S:
            self._start_again()
        if self._learned_share == 1:
            self._filter.set_soc(self._reading)

    def _judge_given(self, candidates: Candidates, seconds: int) -> None:
        given, (soc, sigma) = self._filter.soc, self._reading
        unexplained = chance_of_change(candidates.likelihood(given))
        chance = 1 - (1 - unexplained) * (1 - candidates.moved_chance)
        self.given.judge_by_candidates(chance, soc - given.value)
        self._contradicted_s = self._contradicted_s + seconds if self.given.outdated else 0
        if not self._contradicted_s:
            self._filter.read(Reading(soc, sigma), _GIVEN_DISTRUST, seconds)

    def _take(self, reading: PackReading, seconds: int) -> None:
        if self._cell.flat and (charged := self._charge_in_gap(reading, seconds)):
            self._reading = charged
            self._start_again()
            self.start.stop_following()
            return
        if self.given.unconfirmed:
            apart_soc = reading.soc - self._filter.soc.value
            self.given.judge_by_reading(self._chance_outdated(reading), apart_soc, reading.noise_sigma)
        # Against a given SOC, a reading also has the error of the learned scale.
        scale_sigma = (1 - self._learned_share) * self._scale_sigma_of(reading)
        reading = reading._replace(shape_sigma=hypot(reading.shape_sigma, scale_sigma))
        soc, noise_sigma, shape_sigma, *_ = reading
        # On a plateau the SOC is anywhere between the bounds. Elsewhere the next readings are to decide.
        widened = 3.0 if noise_sigma < _PLATEAU_SOC else 0.6 if self._cell.flat else 1.0
        self._reading = Belief(min(max(soc, 0.0), 1.0), widened * hypot(noise_sigma, shape_sigma))
        self._contradicted_s = self._contradicted_s + seconds if self._rules_out(reading) else 0
        young_s = _YOUNG_CONTRADICTED_S if self._cell.fits else _UNLEARNED_CONTRADICTED_S
        patience_s = young_s if self._young else _OLD_CONTRADICTED_S
        if self.start.phase is Phase.UNKNOWN or self._contradicted_s > patience_s:
            self._start_again()
        if self._contradicted_s:
            return
        weight = seconds * (_YOUNG_WEIGHT if self._young else 1)
        if self.start.phase is Phase.FOLLOWING and self._young and not self._cell.fits:
            # The first steps of the current are still showing the resistance, so only the latest counts.
            self._filter.set_soc(self._reading)
        if self._age_s >= FOLLOW_S:
            self.start.stop_following()
            self.start.confirm()
        noise_sigma *= 1 + (noise_sigma / _PLATEAU_SOC) ** 2
        sigma = hypot(noise_sigma, shape_sigma)
        # No averaging removes a plateau's few lasting millivolts.
        self._noise_share = 0.0 if self._cell.flat else (noise_sigma / sigma) ** 2
        self._filter.read(Reading(soc, sigma), 1.0, weight)

    def _charge_in_gap(self, reading: PackReading, seconds: int) -> Belief | None:
        lasting_v = self._cell.rested_error_v if self._cell.fits else 0.0
        return self._hidden.read(reading, lasting_v, self._filter.soc.value, seconds, self._age_s)

    def _scale_sigma_of(self, reading: PackReading) -> float:
        cell = self._cell
        sigma = 2 * cell.scale_sigma_at(reading.soc)
        if not cell.flat:
            return sigma
        # A mild knee is near empty at any capacity, until the curve is drawn to a count from full.
        knee_sigma = hypot(reading.cold_sigma, cell.full_seen * (self._filter.soh.value / cell.soh - 1))
        return min(sigma, knee_sigma)

    @property
    def _wear(self) -> Wear | None:
        """None once a learned curve can tell the SOC."""
        if self._candidates:
            return self._candidates.wear
        return Wear.of_flat(self._cell) if self._cell.flat else None

    @property
    def _young(self) -> bool:
        return self._age_s < _YOUNG_S

    def _chance_outdated(self, reading: PackReading) -> float:
        cell, (soc, sigma) = self._cell, self._filter.soc
        sigma = hypot(sigma, reading.noise_sigma, reading.shape_sigma, 2 * cell.scale_sigma_at(reading.soc))
        return chance_of_change(normal_density(reading.soc - soc, sigma))

    def _rules_out(self, reading: PackReading) -> bool:
        soc, sigma = self._filter.soc
        low, high = reading.bounds
        if self._cell.flat and sigma > _VAGUE_SIGMA:
            margin = 0.0  # it has little to lose, and no reading of a plateau would move it
        elif self._young:
            # What a gap adds is for trips too short to show, and is no excuse for one that does.
            margin = 2 * sqrt(max(sigma**2 - self._gap_sigma**2, 0.0) + reading.shape_sigma**2)
        else:
            margin = 2 * (hypot(sigma, reading.shape_sigma) + min(reading.noise_sigma, _PLATEAU_SOC))
        return not low - margin < soc < high + margin or self.given.outdated

    def _start_again(self) -> None:
        self._filter.set_soc(self._reading)
        self.start.from_reading(max(SETTLE_S - self._age_s, 0))
        given, self._learned_share, self._age_s, self._contradicted_s = self._learned_share < 1, 1.0, 0, 0
        self.given, self._gap_sigma, self._dissent = GivenSoc(), 0.0, 0.0
        if given:
            self._choose_capacity()

    def _refresh(self) -> None:
        soc, sigma = self._filter.soc
        if self._contradicted_s:
            sigma = hypot(sigma, (self._reading.value - soc) / 2)
            # Just after a start the reading is the likelier of the two.
            soc = self._reading.value if self._young else soc
        if self._cell.flat and sigma > _SURE_SIGMA:
            soc = _mean_below_full(soc, sigma - _SURE_SIGMA)
        self._soc, self.filter_sigma, self.offset_c_rate = soc, sigma, self._filter.offset_c_rate.value
        shape_sigma = self._learned_share * self._cell.shape_sigma_at(soc)
        self.scale_sigma = self._learned_share * max(self._cell.scale_sigma_at(soc), self._dissent)
        self.sigma = hypot(max(sigma, shape_sigma), self.scale_sigma)
        if self.given.soc is not None and (wear := self._wear):
            # The candidates count too, so that they agree says little of the capacity.
            fade = self._filter.soh.value / wear.least_soh - 1
            self.sigma = max(self.sigma, self.given.drift_sigma(soc, fade, self._reading))
        if not self._contradicted_s:
            self.sigma = hypot(self.sigma, self.given.doubt_sigma(soc, self._reading, flat=self._cell.flat))


def _mean_below_full(soc: float, sigma: float) -> float:
    """The mean of a vague belief, less its part above full: a flat curve's knee would have shown that."""
    room = max(1 - soc, 0.0)
    return soc - sigma**2 * normal_density(room, sigma) / (0.5 * erfc(-room / (sqrt(2) * sigma)))
