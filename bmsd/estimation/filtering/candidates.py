"""The SOC of a pack whose curve is not yet known, from a multiple-model filter over the library's curves.

One rest voltage is any of several SOCs, by the family of the cell. How the voltage moves with the counted
charge tells the families apart, so each curve is weighed by how well it has foretold the readings.
"""

import base64
from math import exp, hypot, pi, sqrt

import numpy as np

from bmsd.estimation.filtering.mixture import (
    CURVE_ERROR,
    DROP_ERROR,
    INVERSE_SOH,
    MOVED,
    SOC,
    STATES,
    STAYED,
    Mixture,
)
from bmsd.estimation.filtering.wear import Wear
from bmsd.estimation.learning.cell import LearnedCell
from bmsd.estimation.learning.library import Library
from bmsd.estimation.learning.memory import STALE_S
from bmsd.estimation.learning.reader import RestVoltage
from bmsd.estimation.types import Belief

_USUAL_SOH = Belief(0.95, 0.05)
_MOVED_CHANCE = 0.3  # that a pack was charged or driven in a gap
_LOST_SIGMAS = 4.0  # such a reading is taken as the first after a gap
_CHANGED_SIGMAS = 0.5
_STEP_SOC, _LONGEST_STEP_S = 0.01, 300  # readings are averaged over so much
_READING_SPAN_AGES = 3.0  # the unknown load before a start is forgotten over so many times its age
_IDLE_C_RATE = 0.02  # may be the sensor's offset
_IDLE_VARIANCE = 0.3  # the most that its charge adds, for each unit of SOC
_IDLE_SPAN_SOC = 0.02  # of real use, over which that doubt is forgotten
_ALIKE_SOC = 0.06  # candidates further than this from the answer hardly move it
_FULL_SIGMA, _FULL_SPAN_SOC = 0.04, 4.0  # where charges end is not known, and the highest SOC is forgotten

# A snapshot has these states for each curve, and the mean of those.
_OWN, _SHARED, _ROOT = [SOC, CURVE_ERROR], [INVERSE_SOH, DROP_ERROR], np.tril_indices(STATES - 1)


class Candidates:
    def __init__(self, library: Library, assumed: LearnedCell) -> None:
        """`assumed` is the library's unknown cell, or that with a given capacity."""
        soh = _USUAL_SOH if assumed is library.unknown_cell else Belief(assumed.soh, assumed.soh_sigma)
        self._library, self._first_soh = library, soh
        self.wear = Wear(assumed.soh, Belief(assumed.soh, assumed.soh_sigma))
        self._kept = self._now = Mixture.unread(library, soh)  # without and with readings that may be stale
        self._gap_chance: float | None = 1.0  # that the pack moved, until a reading after a gap is kept
        self._full = 1.0  # on the curves: a pack may be charged further than their cells were
        self.changed_v = 0.0  # the first reading, or the last that had changed in a gap
        self._at_gap = (self._kept, 1.0, self._full, self.changed_v)
        self._answer, self._inverse_soh = Belief(0.5, 1.0), 1 / soh.value
        self._age_s = self._step_s = 0
        self._drawn = self._throughput = self._variance = 0.0  # since the last step
        self._idle_soc = 0.0  # counted under an idle current, of late
        self._readings: list[tuple[float, ...]] = []

    @property
    def moved_chance(self) -> float:
        """That the pack was charged or driven in the last gap. 0 if nothing was known before it."""
        weights = self._now.weights
        return float(weights[MOVED].sum()) if len(weights) > 1 and weights[STAYED].any() else 0.0

    def count(self, c_rate_s: float, variance: float, seconds: int) -> None:
        self._drawn += c_rate_s / 3600
        moved = abs(c_rate_s) / 3600
        if abs(c_rate_s) < _IDLE_C_RATE * seconds:
            # All of it may be wrong, so its variance grows as its square.
            variance += min(2 * self._idle_soc + moved, _IDLE_VARIANCE) * moved
            self._idle_soc += moved
        else:
            self._throughput += moved
            self._idle_soc *= exp(-moved / _IDLE_SPAN_SOC)
        self._variance += variance
        self._step_s += seconds
        self._age_s += seconds

    def interrupt(self, moved_chance: float = _MOVED_CHANCE) -> None:
        """Note a gap."""
        self._catch_up(self._drawn)
        self._gap_chance, self._age_s = max(moved_chance, self._gap_chance or 0.0), 0

    def retract(self) -> None:
        """Forget the readings since the last gap."""
        self._catch_up(self._drawn)
        self._kept, self._gap_chance, self._full, self.changed_v = self._at_gap
        self._age_s = 0

    def heed(self, fitted_soh: Belief) -> None:
        """Count all the charge again, as if the wear that a fit shows had been assumed from the first."""
        first, sigma = self._first_soh
        before, self.wear = self.wear, self.wear._replace(fitted_soh=fitted_soh)
        shift = (1 / self.wear.applied_to(first) - 1 / before.applied_to(first)) * (first**2 / sigma) ** 2
        self._kept, self._now, at_gap = (
            each.shifted(INVERSE_SOH, shift) for each in (self._kept, self._now, self._at_gap[0])
        )
        self._at_gap = (at_gap, *self._at_gap[1:])
        self._conclude()

    def seed(self, soc: Belief) -> None:
        """Go on from an SOC that was found some other way, if the next readings allow it."""
        self.interrupt()
        self._kept = self._kept.replaced(SOC, soc.value * self._full, soc.sigma)
        self._gap_chance = _MOVED_CHANCE

    def read(self, rest: RestVoltage) -> Belief:
        """Gives the SOC. Readings are averaged over steps, which are short while each says something new."""
        self._readings.append((rest.error_v**-2, self._drawn, *rest))
        long = self._throughput >= _STEP_SOC or self._step_s >= min(self._age_s / 2, _LONGEST_STEP_S)
        if long or self._gap_chance:
            self._step()
        soc, sigma = self._answer
        return Belief(soc - self._drawn * self._inverse_soh, hypot(sigma, sqrt(self._variance)))

    def likelihood(self, soc: Belief) -> float:
        """Of all the readings if the SOC is this, against any SOC."""
        variances = self._now.soc_variances + soc.sigma**2 + self._library.least_spread**2
        apart = self._now.means[..., SOC] / self._full - self._drawn * self._inverse_soh - soc.value
        densities = np.exp(-0.5 * apart**2 / variances) / np.sqrt(2 * pi * variances)
        return float((self._now.weights * densities).sum())

    def snapshot(self, uncounted_soc: float) -> str | None:
        """It is saved often, so all curves share one covariance. A restart is a gap."""
        if self._gap_chance == 1:
            return None
        now = self._kept.counted(self._drawn - uncounted_soc, self._throughput, self._variance, 0.0)
        [weights], [means], [covariances] = now.merged()
        root = np.linalg.cholesky(np.tensordot(weights, covariances, 1)[:-1, :-1] + 1e-8 * np.eye(STATES - 1))
        values = np.hstack([self._full, weights @ means[:, _SHARED], root[_ROOT], weights, *means[:, _OWN].T])
        return base64.b64encode(values.astype("<f2").tobytes()).decode()

    def restore(self, snapshot: str, changed_v: float = 0.0) -> None:
        """That of another library is of no use."""
        values = np.frombuffer(base64.b64decode(snapshot, validate=True), "<f2").astype(float)
        [full], shared, lower, rest = np.split(values, np.cumsum([1, len(_SHARED), len(_ROOT[0])]))
        weights, *own = rest.reshape(1 + len(_OWN), -1)
        if not ((np.abs(values) < 100).all() and (weights > 0).all() and full >= 1 and abs(changed_v) < 100):
            raise ValueError("the candidate curves are out of range")
        if len(weights) != len(self._library.weights):
            return
        means, root = np.zeros((1, len(weights), STATES)), np.zeros((STATES, STATES))
        means[..., _SHARED], means[..., _OWN], root[_ROOT] = shared, np.transpose(own), lower
        covariances = np.tile(root @ root.T, (1, len(weights), 1, 1))
        self._kept = Mixture(weights[None] / weights.sum(), means, covariances)
        self._full, self._gap_chance, self.changed_v = float(full), _MOVED_CHANCE, changed_v

    def _catch_up(self, drawn: float) -> None:
        """To where so much of the step's charge had been drawn."""
        forgotten = self._step_s / (_READING_SPAN_AGES * self._age_s + 1)
        self._kept = self._kept.counted(drawn, self._throughput, self._variance, forgotten)
        self._full = 1 + (self._full - 1) * exp(-self._throughput / _FULL_SPAN_SOC)
        self._drawn -= drawn
        self._throughput, self._variance, self._step_s, self._readings = 0.0, 0.0, 0, []

    def _step(self) -> None:
        table, library, chance = np.array(self._readings), self._library, self._gap_chance
        drawn, *mean = (table[:, 0] @ table[:, 1:] / table[:, 0].sum()).tolist()
        rest = RestVoltage(*mean)
        parked = self._throughput <= self._idle_soc
        self._catch_up(drawn)
        before, changed = self._kept, self._has_changed(rest)
        # Owners charge to a limit. A small charge would else pass for a reading's error, night after night.
        topped_up = changed and chance != 1 and abs(rest.cell_v - self.changed_v) < rest.error_v
        if chance:
            self._at_gap = (self._kept, chance, self._full, self.changed_v)
            before = (before.topped_up(rest, library) if topped_up else before).split(chance, rest, library)
        self._now, sigmas = before.read(rest, library)
        if sigmas > _LOST_SIGMAS and not chance:
            self._now, _ = before.split(_MOVED_CHANCE, rest, library).read(rest, library)
        elif topped_up or (parked and not changed):
            # The same voltage, again and again, would speak for the flattest curve.
            self._now = self._now.with_curves_of(before)
        # With nothing to go on from, the first seconds are kept too: they may be the only rest.
        if not chance or chance == 1 or self._age_s >= STALE_S:
            self._kept, self._gap_chance = self._now, None
            self.changed_v = rest.cell_v if changed else self.changed_v
        self._conclude()

    def _has_changed(self, rest: RestVoltage) -> bool:
        """Whether this is the first reading, or one that has changed in a gap."""
        if not self._gap_chance:
            return False
        return self._gap_chance == 1 or self._kept.stayed().read(rest, self._library)[1] > _CHANGED_SIGMAS

    def _conclude(self) -> None:
        """The mean of the candidates that are like most. A plain mean would lie between families."""
        (weights, means, _), variances = self._now, self._now.soc_variances
        # A pack that most likely stayed as it was keeps its SOC, and the other chance is only a doubt.
        rows = weights.sum(axis=1, keepdims=True)
        likelier = weights * (rows == rows.max())
        socs, shares = means[..., SOC], likelier / likelier.sum()
        for _ in range(4):
            shares = likelier / (1 + ((socs - (shares * socs).sum()) / _ALIKE_SOC) ** 2)
            shares /= shares.sum()
        soc = float((shares * socs).sum())
        sigma = sqrt((weights * (variances + (socs - soc) ** 2)).sum())
        self._full = max(self._full, soc - sigma)
        self._answer = Belief(soc / self._full, hypot(sigma, self._library.least_spread, _FULL_SIGMA * soc))
        self._inverse_soh = float((shares * means[..., INVERSE_SOH]).sum()) / self._full
