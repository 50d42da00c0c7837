"""A weighted extended Kalman filter for each curve of a library, all stepped at once.

The states are the SOC, the inverse of the SOH, and three errors of a rest voltage: how far the cell is from
the curve, the share by which all its drops are misjudged, and the passing rest, in the reading's deviations.
"""

from math import exp, pi, sqrt
from typing import NamedTuple

import numpy as np

from bmsd.estimation.filtering.soc_filter import SOH_WALK
from bmsd.estimation.learning.library import SOCS, Library
from bmsd.estimation.learning.reader import RestVoltage
from bmsd.estimation.model import Floats
from bmsd.estimation.types import Belief

STATES = 5
SOC, INVERSE_SOH, CURVE_ERROR, DROP_ERROR, READING_ERROR = range(STATES)
STAYED, MOVED = range(2)

_UNKNOWN_SIGMA = 0.25  # about the SOC at which a curve has the first voltage
_PARKED_SIGMA = 0.005
_UNLIKE_V, _DROP_SHARE, _DISTRUST = 0.025, 0.9, 2.2  # the size of each error
_UNLIKE_SPAN_SOC, _READING_SPAN_SOC = 1.5, 0.015  # the charge over which the first and last renew themselves
_WHITE_V, _WHITE_SHARE = 0.004, 0.2
_FREEDOM, _OUTLIER_SIGMAS = 6.0, 2.0
_SLOPE_SPANS_SOC = (0.01, 0.1)
_LEAST_WEIGHT = 1e-4  # so that no run of bad readings rules a curve out for good


class Mixture(NamedTuple):
    """A column for each curve. After a gap there are two rows: the pack stayed as it was, or it moved."""

    weights: Floats
    means: Floats
    covariances: Floats

    @staticmethod
    def unread(library: Library, soh: Belief) -> "Mixture":
        means = np.zeros((1, len(library.weights), STATES))
        means[..., INVERSE_SOH] = 1 / soh.value
        sigmas = (_UNKNOWN_SIGMA, soh.sigma / soh.value**2, _UNLIKE_V, _DROP_SHARE, 1.0)
        return Mixture(
            library.first_weights[None], means, np.tile(np.diag(sigmas) ** 2, (*means.shape[:2], 1, 1))
        )

    @property
    def soc_variances(self) -> Floats:
        return self.covariances[..., SOC, SOC]

    def counted(self, drawn: float, throughput: float, variance: float, forgotten: float) -> "Mixture":
        """Charge is in rated capacities. `forgotten` renews the reading's error besides, as an exponent."""
        curve_kept = exp(-abs(drawn) / _UNLIKE_SPAN_SOC)
        reading_kept = exp(-throughput / _READING_SPAN_SOC - forgotten)
        transition = np.diag([1.0, 1.0, curve_kept, 1.0, reading_kept])
        transition[SOC, INVERSE_SOH] = -drawn
        renewed = (_UNLIKE_V**2 * (1 - curve_kept**2), 0.0, 1 - reading_kept**2)
        walk = np.diag([variance, SOH_WALK**2 * throughput, *renewed])
        covariances = transition @ self.covariances @ transition.T + walk
        return Mixture(self.weights, self.means @ transition.T, covariances)

    def merged(self) -> "Mixture":
        """One row, with the mean and spread of all."""
        weights = self.weights.sum(axis=0, keepdims=True)
        shares = (self.weights / weights)[..., None]
        means = (shares * self.means).sum(axis=0, keepdims=True)
        apart = self.means - means
        spreads = self.covariances + apart[..., None] * apart[..., None, :]
        return Mixture(weights, means, (shares[..., None] * spreads).sum(axis=0, keepdims=True))

    def with_curves_of(self, other: "Mixture") -> "Mixture":
        """With each curve's weight as the other has it."""
        weights = self.weights * other.weights.sum(axis=0) / self.weights.sum(axis=0)
        return self._replace(weights=weights / weights.sum())

    def replaced(self, state: int, value: Floats | float, sigma: float) -> "Mixture":
        """With one state set, and independent of the rest."""
        means, covariances = self.means.copy(), self.covariances.copy()
        covariances[..., state, :] = covariances[..., :, state] = 0.0
        means[..., state], covariances[..., state, state] = value, sigma**2
        return Mixture(self.weights, means, covariances)

    def shifted(self, state: int, shift_per_variance: float) -> "Mixture":
        """As if one state's prior mean had been higher by so much, over the prior's variance."""
        return self._replace(means=self.means + shift_per_variance * self.covariances[..., state])

    def stayed(self) -> "Mixture":
        """One row, for a pack that is after a gap as it was before."""
        stayed = self.merged().replaced(READING_ERROR, 0.0, 1.0)
        stayed.covariances[..., SOC, SOC] += _PARKED_SIGMA**2
        return stayed

    def moved(self, rest: RestVoltage, library: Library) -> "Mixture":
        """One row, with each curve at about the SOC of this reading."""
        stayed = self.stayed()
        volts = rest.cell_v - stayed.means[0, :, CURVE_ERROR]
        socs = [np.interp(v, curve_v, SOCS) for v, curve_v in zip(volts, library.curves_v, strict=True)]
        return stayed.replaced(SOC, np.add(socs, rest.shift_soc).clip(0, 1), _UNKNOWN_SIGMA)

    def topped_up(self, rest: RestVoltage, library: Library) -> "Mixture":
        """One row, with each curve's SOC in doubt by as much as this reading would move it."""
        stayed = self.stayed()
        stayed.covariances[..., SOC, SOC] += (self.moved(rest, library).means - stayed.means)[..., SOC] ** 2
        return stayed

    def split(self, moved_chance: float, rest: RestVoltage, library: Library) -> "Mixture":
        """Into the two rows, for the first reading after a gap."""
        rows = zip(self.stayed(), self.moved(rest, library), strict=True)
        weights, means, covariances = map(np.vstack, rows)
        # A pack that moved may be anywhere, and not only so near to what this reading says.
        chances = [[1 - moved_chance], [moved_chance * sqrt(2 * pi) * _UNKNOWN_SIGMA]]
        return Mixture(weights * chances, means, covariances)

    def read(self, rest: RestVoltage, library: Library) -> tuple["Mixture", float]:
        """Also gives by how many deviations the reading differed from what was foretold."""
        weights, means, covariances = self
        socs, span = means[..., SOC] - rest.shift_soc, np.sqrt(self.soc_variances).clip(*_SLOPE_SPANS_SOC)
        below_v, curve_v, above_v = library.volts_at(np.array([socs - span, socs, socs + span]))
        slopes = np.empty_like(means)
        slopes[:] = (0.0, 0.0, 1.0, rest.drop_v, _DISTRUST * rest.error_v)
        errors_v = rest.cell_v - curve_v - (slopes * means).sum(axis=-1)
        slopes[..., SOC] = (above_v - below_v) / (2 * span)
        cross = (covariances @ slopes[..., None])[..., 0]
        bends_v = (above_v + below_v) / 2 - curve_v
        variances = (
            (cross * slopes).sum(axis=-1) + bends_v**2 + _WHITE_V**2 + (_WHITE_SHARE * rest.error_v) ** 2
        )
        squares = errors_v**2 / variances
        # Student's distribution: the pack may be like none of them.
        weights = weights * (1 + squares / _FREEDOM) ** (-(_FREEDOM + 1) / 2) / np.sqrt(variances)
        weights *= np.maximum(_LEAST_WEIGHT * weights.sum() / weights.sum(axis=0), 1.0)
        weights /= weights.sum()
        gains = cross / (variances * np.maximum(squares / _OUTLIER_SIGMAS**2, 1.0))[..., None]
        covariances = covariances - gains[..., None] * cross[..., None, :]
        return Mixture(weights, means + gains * errors_v[..., None], covariances), sqrt(
            (weights * squares).sum()
        )
