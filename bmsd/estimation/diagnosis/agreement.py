"""Whether the charge that moved agrees with the voltage that moved, and if not, what would explain both.

Each hypothesis is a count of cells and a capacity, with one of the two as configured. It is laid on the
recent voltages at its best SOC, and earns or loses by how well it fits.
"""

from collections.abc import Sequence
from math import exp, hypot, log, sqrt
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from bmsd.estimation.circuit import LOWEST_SOC, SOC_GRID, SOC_STEP
from bmsd.estimation.diagnosis.reference import Reference
from bmsd.estimation.model import Floats
from bmsd.estimation.types import Belief

_SOHS = (0.05, 0.07, 0.1, 0.14, 0.2, 0.25, *np.geomspace(0.3, 1 / 0.3, 35), 4.0, 5.0, 7.0, 10.0)
_REVERSED_SOHS, _MISCOUNTED_SOHS = (-0.8, -1.0), (0.72, 0.79, 0.86, 0.93, 0.97, 1.01)
_MISCOUNTS = 1.03 ** np.arange(-7, 8)  # less is within a voltage sensor's error and the curve's
_FAR_ABOVE_SHARE = 0.2  # age and a hopeful rating both make a pack smaller than configured
_REVERSED_ODDS = 0.002
_TRAINED_COUNT_ODDS = 1.0  # a model of a whole pack most likely serves such a pack
_CAPACITY_SPREAD = 0.3  # of the logarithm, with heavy tails
_FULL_SHARE, _FULL_SOCS = 0.5, (0.975, 1.03)  # packs are often full, and seldom at any one other SOC
_POSSIBLE_SOCS = (-0.04, 1.03)

_ROW_CHARGE, _SHORTEST_ROW_S, _LONGEST_ROW_S, _MOVING_C_RATE = 0.02, 60, 600, 0.025
_MAX_ROWS, _MAX_WINDOW_S, _JUDGED_EVERY_S = 40, 6 * 3600, 180
SHORT_GAP_S = 30
_GROSS_SCALE = 2.5
_ROW_WEIGHT = 0.5  # neighbouring rows share their errors
_DROP_ERROR, _UNMEASURED_DROP_ERROR = 0.12, 0.5
_HALF = len(SOC_GRID) // 2
_RESISTANCE_PER_V = 1.5  # where the circuit is poor, so is its resistance
_MEMORY_ROWS, _MOST_EVIDENCE = 100, 15.0  # bounded, so that a mended fault is forgiven
_UNEXPLAINED_COST = 3.0  # of a row, under the best hypothesis


class Row(NamedTuple):
    drawn: float  # since the window began
    hours: float  # likewise
    cell_v: float
    temperature_c: float
    c_rates: list[float]  # through the series resistor and each pair's
    scale: float | None  # the pack's resistance over the circuit's, where steps have shown it


class _Laid(NamedTuple):
    """A row on the reference. Half precision, as these are much of a pack's memory."""

    curve_v: NDArray[np.float16]  # over SOC_GRID, under the row's load, less the row's voltage
    error_v: float
    slack_v: float
    # For each hypothesis: the SOC that it reads, and that reading's slack and width.
    readings: NDArray[np.float16]


class Verdict(NamedTuple):
    """Chances, and the likeliest figure where the settings are wrong."""

    miscounted: float = 0.0
    reversed: float = 0.0
    impossible_capacity: float = 0.0
    unusual_capacity: float = 0.0
    unexplained: bool = False
    series: int = 0
    soh: float = 1.0
    soc: Belief | None = None  # with that many cells
    series_doubt: float = 0.0  # of the SOC
    capacity_doubt: float = 0.0  # of the SOC, from the charge that was counted lately
    soh_doubt: float = 0.0

    @property
    def soc_doubt(self) -> float:
        return hypot(self.series_doubt, self.capacity_doubt)


class Agreement:
    def __init__(self, reference: Reference, series: int) -> None:
        self._series, self._reference = series, reference
        pairs = _hypotheses(reference, series)
        self._counts, self._sohs = np.array(pairs).T
        self._miscounted, self._reversed = self._counts != series, self._sohs < 0
        self._miscounts = np.maximum(np.abs(self._counts - series), 1)
        self._volt_shares = series / self._counts
        self._past = np.zeros(len(pairs))
        self._was_full = np.zeros(len(pairs), bool)
        self._rows: list[Row] = []
        self._now = np.zeros(len(pairs))
        self._c_rates, self._furthest = [0.0, 0.0, 0.0], 0.0
        self.follow(reference)
        self._close_window()

    def follow(self, reference: Reference) -> None:
        """What was held against a capacity was in the last curve's terms."""
        old, self._reference = self._reference, reference
        self._rows = [
            row._replace(
                scale=row.scale
                * old.step_resistance(0.5, row.temperature_c)
                / reference.step_resistance(0.5, row.temperature_c)
            )
            if row.scale
            else row
            for row in self._rows
        ]
        self._past[~self._miscounted] = self._past[~self._miscounted].max()
        self._laid = [self._lay(row) for row in self._rows]
        (low, high), sohs = reference.usual_sohs, self._sohs
        usual = (low <= sohs) & (sohs <= high)
        self._unusual = ~(usual | self._miscounted | self._reversed)
        low, high = reference.possible_sohs
        self._impossible = self._unusual & ((sohs < low) | (sohs > high))
        logs = np.log(np.abs(sohs))
        widths = np.interp(logs, np.log(_SOHS), np.gradient(np.log(_SOHS)))
        widths[sohs > high] *= _FAR_ABOVE_SHARE
        groups = (
            (1.0, usual * ~self._miscounted),
            (reference.capacity_odds, self._unusual * widths / (1 + (logs / _CAPACITY_SPREAD) ** 2)),
            (reference.count_odds, self._miscounted * np.where(usual, 1.0, 0.2) / self._miscounts**2),
            (_TRAINED_COUNT_ODDS, usual * self._miscounted * (self._counts == reference.trained_series)),
            (_REVERSED_ODDS, self._reversed),
        )
        self._prior = np.log(sum(odds * weights / (weights.sum() or 1) for odds, weights in groups))

    def skip(self, gap_s: float, recent_c_rate: float) -> None:
        """Over a short gap the pack most likely went on as it was going."""
        if gap_s <= SHORT_GAP_S:
            self._drawn += recent_c_rate * gap_s / 3600
        elif self._window_s:
            self._close_window()
            self._c_rates = [
                c_rate * kept**gap_s
                for c_rate, kept in zip(self._c_rates, self._reference.circuit.kept, strict=True)
            ]

    def retract(self, longest_s: float) -> None:
        """Forget a window whose readings have proved false, if it is no longer than this."""
        if self._window_s <= longest_s:
            self._rows, self._now, self._c_rates = [], np.zeros_like(self._past), [0.0, 0.0, 0.0]
            self._close_window()

    def _close_window(self) -> None:
        """What it showed is kept."""
        self._past, self._last_furthest = self._evidence(), self._furthest
        self._rows, self._laid, self._now = [], [], np.zeros_like(self._past)
        self._drawn = self._row_start = 0.0
        self._window_s = self._unjudged_s = 0
        self._start_row()

    def push(
        self, seconds: int, c_rate: float, cell_v: float, temperature_c: float, scale: float | None
    ) -> bool:
        """Take means over some seconds, and say whether there is something new to judge."""
        fast, middle, slow = self._c_rates
        a, b, c = self._reference.circuit.kept
        fast, middle, slow = self._c_rates = [
            c_rate + (fast - c_rate) * a**seconds,
            c_rate + (middle - c_rate) * b**seconds,
            c_rate + (slow - c_rate) * c**seconds,
        ]
        half = c_rate * seconds / 7200
        self._blocks.append((seconds, self._drawn + half, cell_v, c_rate, fast, middle, slow))
        self._drawn += 2 * half
        self._window_s += seconds
        self._unjudged_s += seconds
        row_s, moved = self._window_s - self._row_start_s, abs(self._drawn - self._row_start)
        if scale and scale > _GROSS_SCALE:
            moved *= scale  # under a far too high rating, little charge ever seems to move
        if self._rows and row_s < (_SHORTEST_ROW_S if moved >= _ROW_CHARGE else _LONGEST_ROW_S):
            return False
        if self._rows and 3600 * moved < _MOVING_C_RATE * row_s:
            self._start_row()
            return False
        blocks = np.array(self._blocks)
        drawn, cell_v, *c_rates = (blocks[:, 0] @ blocks[:, 1:] / row_s).tolist()
        if len(self._rows) >= _MAX_ROWS or self._window_s > _MAX_WINDOW_S:
            drawn -= self._drawn
            self._close_window()
        self._start_row()
        self._rows.append(
            Row(drawn, (self._window_s - row_s / 2) / 3600, cell_v, temperature_c, c_rates, scale)
        )
        self._laid.append(self._lay(self._rows[-1]))
        return self._unjudged_s >= _JUDGED_EVERY_S or len(self._rows) == 1

    def judge(
        self, soc: float, soh: float, offset_c_rate: float, scale: float | None, *, sign_is_right: bool
    ) -> Verdict:
        """Against the method's SOC, and the capacity and the sensor's offset that it counts with."""
        self._unjudged_s = 0
        socs, sigmas, costs = self._fit(offset_c_rate)
        self._now = -_ROW_WEIGHT * costs
        # Many SOCs give a plateau's voltage, and few give a knee's.
        room = np.min([laid.readings[-1] for laid in self._laid], axis=0) + _FULL_SHARE * self._was_full
        odds = self._prior + self._evidence() + np.log(room)
        if scale:
            sigma = self._reference.resistance_sigma + _RESISTANCE_PER_V * self._laid[-1].error_v
            # A current that reads low, or a rating that is too high, makes the resistance look high too.
            scale /= self._reference.usual_scale
            apart = np.log(scale * np.where(self._unusual, self._sohs / self._reference.soh, 1.0)) / sigma
            odds -= 2.5 * np.log1p(np.minimum(apart**2, (log(scale) / sigma) ** 2 + 9) / 4)
        chances = np.exp(odds - odds.max()) * ~(self._reversed & sign_is_right) + 1e-300
        chances /= chances.sum()

        miscounted, unusual = chances * self._miscounted, chances * self._unusual
        best, apart = int(miscounted.argmax()), socs - soc
        furthest = self._furthest = max(abs(self._drawn - row.drawn) for row in self._rows)
        reach = max(furthest, self._last_furthest)  # a count's error outlives the window
        if self._reference.counted_from_full:
            reach = min(reach, abs(1 - soc))
        counted = np.minimum(np.hypot(apart, sigmas), reach * np.abs(1 / self._sohs - 1 / soh))
        # An alternative that is hardly likelier than it began adds nothing.
        count_share = _beyond(miscounted, max(1.4 * self._reference.count_odds, 0.07))
        capacity_share = _beyond(unusual, 0.3)
        return Verdict(
            miscounted=float(miscounted.sum()),
            reversed=float(chances @ self._reversed),
            impossible_capacity=float(chances @ self._impossible),
            unusual_capacity=float(unusual.sum()),
            unexplained=len(self._rows) >= 5 and costs.min() > _UNEXPLAINED_COST * len(self._rows),
            series=int(self._counts[best]),
            soh=abs(float(self._sohs[unusual.argmax()])),
            soc=Belief(min(max(float(socs[best]), 0.0), 1.0), hypot(sigmas[best], 0.15 * furthest)),
            series_doubt=sqrt(count_share * (miscounted @ apart**2)),
            capacity_doubt=sqrt(capacity_share * (unusual @ counted**2)),
            soh_doubt=sqrt(capacity_share * (unusual @ (self._sohs.clip(0, 2) - soh) ** 2)),
        )

    def snapshot(self) -> list[float]:
        evidence: list[float] = self._evidence().round(1).tolist()
        return evidence

    def restore(self, evidence: list[float]) -> None:
        if len(evidence) == len(self._past):
            self._past = np.clip(evidence, -_MOST_EVIDENCE, 0.0)

    def _start_row(self) -> None:
        self._blocks: list[tuple[float, ...]] = []
        self._row_start, self._row_start_s = self._drawn, self._window_s

    def _evidence(self) -> Floats:
        evidence = exp(-len(self._rows) / _MEMORY_ROWS) * self._past + self._now
        return np.asarray(np.maximum(evidence - evidence.max(), -_MOST_EVIDENCE))

    def _lay(self, row: Row) -> _Laid:
        reference, scale = self._reference, row.scale or 1.0
        curve_v = reference.circuit.voltages(row.temperature_c, [scale * c_rate for c_rate in row.c_rates])
        lasting_v = reference.circuit.voltages(
            row.temperature_c, [0.0, *(scale * c for c in row.c_rates[1:])]
        )
        rest_v = reference.circuit.curves(row.temperature_c)[0, _HALF]
        slack_v = reference.pairs_slack * abs(rest_v - lasting_v[_HALF])
        slack_v += reference.charging_slack_v_per_c * max(-row.c_rates[-1], 0.0)
        share = _DROP_ERROR if row.scale else _UNMEASURED_DROP_ERROR
        error_v = hypot(reference.errors_v(row.temperature_c), share * (rest_v - curve_v[_HALF]))
        curve_v, volts = np.maximum.accumulate(curve_v), row.cell_v * self._volt_shares
        low, high = np.interp((volts - error_v - slack_v, volts + error_v + slack_v), curve_v, SOC_GRID)
        read = (low + high) / 2
        width = (high - low) / 2 + 0.005
        if reference.knows_full and row is self._rows[0]:
            self._was_full |= (_FULL_SOCS[0] < read) & (read < _FULL_SOCS[1])
        slack_socs = np.interp(read, SOC_GRID, reference.slack_soc)
        readings = np.array([read, slack_socs, width], np.float16)
        return _Laid((curve_v - row.cell_v).astype(np.float16), error_v, slack_v, readings)

    def _fit(self, offset_c_rate: float) -> tuple[Floats, Floats, Floats]:
        """For each hypothesis: the SOC now, its deviation, and the cost of the voltages' errors."""
        curves_v, errors_v, slacks_v, readings = map(np.array, zip(*self._laid, strict=True))
        read, slack, widths = readings.astype(float).transpose(1, 0, 2)
        drawn, hours, volts = np.array([row[:3] for row in self._rows]).T
        # The method puts a wrong setting down to an offset, so its offset holds only with the right ones.
        offsets = np.outer(self._window_s / 3600 - hours, offset_c_rate * ~(self._unusual | self._miscounted))
        since = ((self._drawn - drawn)[:, None] - offsets) / self._sohs
        weights = (widths + slack) ** -2
        total = weights.sum(axis=0)
        now = (weights * (read - since)).sum(axis=0) / total
        # One sharp reading that is wrong would put all the other rows past full or empty.
        lowest, highest = _POSSIBLE_SOCS[0] - since.min(axis=0), _POSSIBLE_SOCS[1] - since.max(axis=0)
        nows = np.array([now, np.minimum(np.maximum(now, lowest), highest)])
        laid_socs = nows[:, None] + since
        socs = np.clip(laid_socs, *_POSSIBLE_SOCS)
        rows, last = np.arange(len(drawn))[:, None], len(SOC_GRID) - 1
        low_v, high_v = (
            curves_v[rows, np.rint((socs + side - LOWEST_SOC) / SOC_STEP).astype(int).clip(0, last)]
            for side in (-slack, slack)
        )
        volts = np.outer(volts, self._volt_shares - 1)
        slacks_v = slacks_v[:, None] + self._reference.level_slack_v
        misses = np.maximum(np.maximum(low_v - volts, volts - high_v) - slacks_v, 0.0) / errors_v[:, None]
        beyond = np.maximum(np.abs(laid_socs - socs) - slack, 0.0) / 0.02
        costs = 2.5 * np.log1p((misses**2 + beyond**2) / 4).sum(axis=1)
        now = np.where(costs[1] < costs[0], nows[1], now)
        return now, np.hypot(1 / np.sqrt(weights.max(axis=0)), 0.02), costs.min(axis=0)


def _hypotheses(reference: Reference, series: int) -> list[tuple[float, float]]:
    """Each is a count of cells and an SOH. The saved evidence is in this order."""
    others: Sequence[float] = sorted({round(series * share) for share in _MISCOUNTS} - {series, 0})
    trained = reference.trained_series or series
    if trained != series and _MISCOUNTS[0] < trained / series < _MISCOUNTS[-1]:
        others = _through(others, trained)
    as_counted = [(series, soh) for soh in (*_through(_SOHS, reference.soh), *_REVERSED_SOHS)]
    return [*as_counted, *((count, soh) for count in others for soh in _MISCOUNTED_SOHS)]


def _through(grid: Sequence[float], value: float) -> list[float]:
    """With the nearest moved onto `value`, or a wrong hypothesis may fit better than any near the truth."""
    nearest = min(grid, key=lambda each: abs(each - value), default=None)
    return [value if each == nearest else each for each in grid]


def _beyond(chances: Floats, floor: float) -> float:
    total = float(chances.sum())
    return max(total - floor, 0.0) / ((1 - floor) * total) if total else 0.0
