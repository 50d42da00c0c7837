"""Fitting a circuit to the remembered rows, by Gauss-Newton steps with robust weights.

The unknowns are each row's SOC, tied to the last by the counted charge, and the circuit. Stretching the SOC
axis and reshaping the curve cancel exactly, so the mean capacity is not among them: see scale.py.
The work is a generator, which yields wherever a caller with a deadline may pause.
"""

from collections.abc import Generator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from bmsd.estimation.circuit import SOC_GRID
from bmsd.estimation.diagnosis.sensors import MIN_RESISTANCE_V_PER_C
from bmsd.estimation.learning.cell import DROP_ERROR_V, Impedance, LearnedCell, emptiness, warmth
from bmsd.estimation.learning.gaps import Gaps, hidden_charge_sigma, judge_gaps
from bmsd.estimation.learning.plateau import Mask, shows_offset, soh_between_knees, tied_to_full
from bmsd.estimation.learning.rows import Rows
from bmsd.estimation.learning.solver import Prior, hats, quantile, robust, solve_chain
from bmsd.estimation.model import Floats

Result = TypeVar("Result")
Work = Generator[None, None, Result]

NO_ROWS = slice(0)
KNOTS = np.linspace(-0.1, 1.15, 51)
_KNOT_STEP = KNOTS[1] - KNOTS[0]
_AGES = 5  # capacity and resistance are straight lines between so many points of the pack's life
_SIZES = (len(KNOTS), 4, 4, 4, _AGES, _AGES, 1, 1, _AGES, 1)
_CURVE, _LEVEL, _WARMING, _EMPTYING, _SERIES_AGE, _PAIRS_AGE, _HYSTERESIS, _DIFFUSION, _FADE, _OFFSET = (
    slice(end - size, end) for size, end in zip(_SIZES, np.cumsum(_SIZES).tolist(), strict=True)
)
_COUNT = sum(_SIZES)
_OF_VOLTAGE, _OF_CHARGE = slice(0, _FADE.start), slice(_FADE.start, _COUNT)

_PARTS = 3  # of the longest piece of work
_CONVERGED = 1.0
_MIN_ERROR_V, _ROUGHEST_V = 0.002, 0.004
_ALIKE_ROWS = 6.0  # so many neighbours share one error of voltage
_ROWS_PER_ALIKE = 40  # in a first pass over the curve, what they share becomes the curve
_DROP_SHARE, _ROW_DROP_SHARE = 0.15, 0.03  # that no circuit gets right: of all rows, and of each
_LEAST_ROWS = 0.1  # a row is shared between its two nearest places
_UNTRIED_SHARE = 0.01  # of a reading's weight
_GUESSED_DROP_SHARE = 1.5
_TELLING_STEP_POWER = 0.2
_FULL_SIGMA, _PLACE_SIGMA = 0.005, 0.004
_PLATEAU_SIGMA_V = 0.01  # every LFP cell has the same
_BEND_V = 0.003  # of the curve, from knot to knot
_FADE_WALK, _GROWTH_WALK = 0.008, 0.06  # for each square root of a cycle
_OFFSET_SIGMA_C_RATE = 0.0003
# For each step. From a wrong offset, the long rows that show it would at once be taken for strays.
_OFFSET_DOUBTS_C_RATE = (0.01, 0.003, *[0.0] * 8)
_OFFSET_HOURS = 4.0  # in fewer, an offset adds up to too little to tell


def finish(work: Work[Result]) -> Result:
    """Do it all at once."""
    while True:
        try:
            next(work)
        except StopIteration as done:
            result: Result = done.value
            return result


class Fit:
    """Starts as `cell` has it. Each method moves some of the unknowns.

    Of the rows `held_out`, only the counted charge is used.
    """

    def __init__(self, rows: Rows, cell: LearnedCell, held_out: slice = NO_ROWS) -> None:
        self.rows, self._cell = rows, cell
        self._seen = np.ones(rows.size)
        self._seen[held_out] = 0.0
        self.error_v = cell.error_v
        self._c_rates = rows.c_rates
        self._alike_rows = min(1 + rows.size / _ROWS_PER_ALIKE, _ALIKE_ROWS)
        self._warmth = warmth(rows.temperature_c)
        self._age_cycles = np.interp(np.linspace(0, rows.size - 1, _AGES), np.arange(rows.size), rows.cycles)
        self._ages = hats(np.interp(rows.cycles, self._age_cycles, np.arange(_AGES)), _AGES)
        self._values = values = np.zeros(_COUNT)
        known = cell.impedance
        values[_CURVE] = np.interp(KNOTS, SOC_GRID, cell.ocv_v) + 0.5 * np.maximum(KNOTS - SOC_GRID[-1], 0)
        values[_LEVEL], values[_WARMING], values[_EMPTYING] = (
            known.log_resistances,
            known.warming,
            known.emptying,
        )
        values[_HYSTERESIS], values[_OFFSET] = known.hysteresis_v, cell.offset_c_rate
        values[_DIFFUSION] = known.diffusion
        self._gaps, self._offset_doubt = Gaps(cell.gap_sigma, np.zeros(rows.size)), 0.0
        self._covariance = np.zeros((_COUNT, _COUNT))
        self.socs = np.full(rows.size, 0.5)

    @property
    def curve_v(self) -> Floats:
        """Over KNOTS."""
        return self._values[_CURVE]

    @property
    def offset_c_rate(self) -> float:
        return float(self._values[_OFFSET][0])

    @property
    def impedance(self) -> Impedance:
        """As of the last row."""
        values = self._values
        growth = [values[_SERIES_AGE][-1], *[values[_PAIRS_AGE][-1]] * 3]
        return Impedance(
            values[_LEVEL] + growth,
            values[_WARMING],
            values[_EMPTYING],
            *values[_HYSTERESIS.start : _DIFFUSION.stop].tolist(),
        )

    @property
    def capacities(self) -> Floats:
        """At each row: the charge, in rated capacities, that one unit of `socs` holds."""
        return self._cell.soh * np.exp(-self._ages @ self._values[_FADE])

    @property
    def capacity_sigma(self) -> float:
        """Relative, at the last row, against the rest of the rows."""
        return float(np.sqrt(self._covariance[_FADE, _FADE][-1, -1]))

    @property
    def gap_sigma(self) -> float:
        """Of the SOC, over a gap in which the voltage shows nothing."""
        return self._gaps.sigma + self._cell.flat * hidden_charge_sigma(self.rows, self.slips())

    @property
    def tied(self) -> Mask:
        """The rows that an unbroken count ties to a flat curve's full."""
        return tied_to_full(self.rows, self.slips())

    def cost(self, part: slice) -> float:
        """How badly the circuit explains these rows, on a scale that is the same for any circuit."""
        errors = self._errors_v(self._resistances()) / np.hypot(_MIN_ERROR_V, 0.02 * self.rows.c_rate)
        slips = self.slips() / np.sqrt(self._tie_variances())
        return float((np.log1p(errors**2) + _ALIKE_ROWS * np.log1p(slips**2 / 4) * 2.5)[part].sum())

    def level_covariance(self, places: Floats) -> Floats:
        """Of the curve's voltages at evenly spaced SOCs, through what the rows leave open of the drops.

        One charge or drive has a lasting drop, and that cannot be told from a higher or lower curve.
        """
        near = hats((self.socs - places[0]) / (places[1] - places[0]), len(places)).T + 1e-9
        return self._covariance_of_means(near / near.sum(axis=1, keepdims=True))

    def rest_voltages(self, places: Floats) -> tuple[Floats, Floats, Floats]:
        """Of the rows near each evenly spaced SOC: their mean SOC and rest voltage, and its covariance."""
        surface, step, resistances = self._surface(), places[1] - places[0], self._resistances()
        near = hats((surface - places[0]) / step, len(places)).T
        near *= self.tied & (self.socs < places[-1] + _KNOT_STEP)
        near = near[near.sum(axis=1) > _LEAST_ROWS]
        near /= near.sum(axis=1, keepdims=True)
        own_errors_v = _ROW_DROP_SHARE * near @ (resistances * self._c_rates).sum(axis=1)
        covariance = self._covariance_of_means(near) + np.diag(own_errors_v**2)
        return near @ surface, near @ self._rest_v(resistances), covariance

    def _covariance_of_means(self, near: Floats) -> Floats:
        drops_v, circuit = self._resistances() * self._c_rates, slice(_CURVE.stop, _OF_VOLTAGE.stop)
        slopes, drop_v = near @ self._voltage_slopes(drops_v)[:, circuit], near @ drops_v.sum(axis=1)
        covariance = slopes @ self._covariance[circuit, circuit] @ slopes.T
        return np.asarray(covariance + _DROP_SHARE**2 * np.outer(drop_v, drop_v))

    def span_knees(self) -> None:
        """Start from the capacity that was counted between a flat curve's two knees.

        Both hold their rows so firmly that under any other the count would break, and not the capacity give.
        """
        if not self.rows.missing.any():
            return
        if soh := soh_between_knees(self.rows, *self._read(), self.offset_c_rate):
            self._cell = replace(self._cell, soh=soh)

    def _read(self) -> tuple[Floats, Floats]:
        """The middle and half the width of the SOCs that each row's voltage allows."""
        drop_v = (self._resistances() * self._c_rates).sum(axis=1)
        rest_v = self.rows.cell_v + drop_v - self._cell.impedance.hysteresis_v * self.rows.hysteresis
        error_v = self.error_v * np.hypot(1, drop_v / DROP_ERROR_V)
        # A guessed resistance would put a fast charge's plateau at its upper knee.
        guessed = self._cell.flat and not self._cell.fits
        return self._cell.socs_between(rest_v, np.hypot(error_v, guessed * _GUESSED_DROP_SHARE * drop_v))

    def locate(self) -> Work[None]:
        """Find each row's SOC, and leave the circuit as it is."""
        rows, (read, width) = self.rows, self._read()
        weight = self._seen / (_ALIKE_ROWS * (width**2 + 0.01**2) * (1 + (width / 0.05) ** 2))
        # A plateau read through a circuit that was never placed on it would outvote a first full charge.
        untried = not self._cell.full_seen and rows.missing.any()
        weight *= _UNTRIED_SHARE if untried else 1.0
        self.socs = read
        self._judge_gaps()
        for loosened in (3.0, 1.0, 1.0):
            self.socs = (
                self.socs + solve_chain(*self._chain(weight, weight * (read - self.socs), loosened))[:, 0]
            )
            yield
        for _ in range(0 if untried else 2):
            yield from self._step(None)

    def adjust(self) -> Work[None]:
        """Also fit one capacity and the resistances' level, which is how packs of one kind differ."""
        prior = Prior(_COUNT)
        prior.add(slice(0, _COUNT), self._values.copy(), 1e-5)
        prior.free(_LEVEL, _FADE)
        prior.add(_LEVEL, self._values[_LEVEL].copy(), 0.5)
        prior.add(_FADE, 0.0, 1.0)
        prior.add(_FADE, 0.0, 1e-4, np.diff(np.eye(_AGES), axis=0))
        for _ in range(4):
            yield from self._step(prior)

    def refine(self) -> Work[None]:
        """Fit everything."""
        prior = self._prior()
        yield
        telling = self.rows.hours.sum() > _OFFSET_HOURS and (not self._cell.flat or shows_offset(self.rows))
        for doubt in (each * telling for each in _OFFSET_DOUBTS_C_RATE):
            self._offset_doubt = doubt
            # Most sensors have next to no offset, and some a large one.
            prior.free(_OFFSET)
            prior.add(_OFFSET, 0.0, np.hypot(_OFFSET_SIGMA_C_RATE + doubt, telling * self.offset_c_rate / 3))
            self._judge_gaps()
            yield
            if (yield from self._step(prior)) < _CONVERGED and not doubt:
                break

    def _prior(self) -> Prior:
        prior, curve_v, usual = Prior(_COUNT), self.curve_v.copy(), Impedance()
        rises, bends = (np.diff(np.eye(len(KNOTS)), order, axis=0) for order in (1, 2))
        prior.add(_CURVE, curve_v, _PLATEAU_SIGMA_V + np.gradient(curve_v) if self._cell.flat else 0.2)
        prior.add(_CURVE, rises @ curve_v, 0.003 + rises @ curve_v, rises)
        # The curve is smooth, but for the knees that it is already known to have.
        prior.add(_CURVE, 0.0, _BEND_V + np.abs(bends @ curve_v), bends)
        apart = np.eye(4) - 0.25
        prior.add(_LEVEL, usual.log_resistances, 1.2)
        prior.add(_LEVEL, apart @ usual.log_resistances, 0.6, apart)
        prior.add(_WARMING, usual.warming, 0.3)
        prior.add(_EMPTYING, 0.0, 0.2)
        prior.add(_HYSTERESIS, usual.hysteresis_v, 0.005)
        prior.add(_DIFFUSION, usual.diffusion, 0.02)
        walk, mean = np.sqrt(np.diff(self._age_cycles) + 0.01), self._ages.mean(axis=0, keepdims=True)
        for part, sigma in ((_FADE, _FADE_WALK), (_SERIES_AGE, _GROWTH_WALK), (_PAIRS_AGE, _GROWTH_WALK)):
            prior.add(part, 0.0, sigma * walk, np.diff(np.eye(_AGES), axis=0))
            prior.add(part, 0.0, 1e-4, mean)
        return prior

    def _resistances(self) -> Floats:
        values = self._values
        series, pairs = self._ages @ values[_SERIES_AGE], self._ages @ values[_PAIRS_AGE]
        ageless = replace(self.impedance, log_resistances=values[_LEVEL])
        growth = np.exp(np.column_stack([series, pairs, pairs, pairs]))
        return ageless.resistances(self.rows.temperature_c, self.socs) * growth

    def _errors_v(self, resistances: Floats) -> Floats:
        rest_v = (
            np.interp(self._surface(), KNOTS, self.curve_v) + self._values[_HYSTERESIS] * self.rows.hysteresis
        )
        errors_v: Floats = self.rows.cell_v - rest_v + (resistances * self._c_rates).sum(axis=1)
        return errors_v

    def _rest_v(self, resistances: Floats) -> Floats:
        return self._errors_v(resistances) + np.interp(self._surface(), KNOTS, self.curve_v)

    def _surface(self) -> Floats:
        surface: Floats = self.socs - self._values[_DIFFUSION] * self.rows.slow_c_rate
        return surface

    def _slopes(self) -> Floats:
        return np.interp(self._surface(), KNOTS, np.maximum(np.gradient(self.curve_v, _KNOT_STEP), 0.0))

    def _judge_gaps(self) -> None:
        resistances = self._resistances()
        rest_v = self._rest_v(resistances)
        # In the first cycles the drops are not known, and a pause in a charge would seem to hide some of it.
        unknown_v = (
            _DROP_SHARE * (resistances * self._c_rates).sum(axis=1) / (1 + np.ptp(self.rows.cycles) ** 2)
        )
        error_v = np.hypot(max(self.error_v, self._cell.least_error_v), unknown_v)
        low, high = (
            np.interp(rest_v + side * error_v, np.maximum.accumulate(self.curve_v), KNOTS) for side in (-1, 1)
        )
        self._gaps = judge_gaps(self.rows, self._drawn(), low, high, flat=self._cell.flat)

    def _drawn(self) -> Floats:
        return (self.rows.drawn - self.offset_c_rate * self.rows.hours) / self.capacities

    def slips(self) -> Floats:
        """How far each row's SOC is from the last row's less the counted charge."""
        slips = self._drawn()
        slips[1:] += self.socs[1:] - self.socs[:-1]
        return slips

    def _tie_variances(self, loosened: float = 1.0) -> Floats:
        counted = self.rows.variance + (self._offset_doubt * self.rows.hours) ** 2
        return counted + 1e-8 + loosened**2 * self._gaps.variances

    def _tie_weights(self, slips: Floats, loosened: float = 1.0) -> Floats:
        weights = robust(slips, self._tie_variances(loosened), 8.0)
        weights[0] = 0.0
        return weights

    def _chain(self, weight: Floats, pull: Floats, loosened: float = 1.0) -> tuple[Floats, Floats, Floats]:
        """The normal equations of the SOCs alone, given the voltages' share of them."""
        slips, missing = self.slips(), self.rows.missing
        ties = self._tie_weights(slips, loosened)
        short = 1 - missing - self.socs - self.rows.top / self.capacities
        fulls = (missing > 0) * robust(short, (loosened * (_FULL_SIGMA + missing / 2)) ** 2, 4.0)
        pull = pull + fulls * short + np.diff(ties * slips, append=0.0)
        diagonal = weight + fulls + ties + np.append(ties[1:], 0.0) + 1.0
        return diagonal, -ties[1:], pull[:, None]

    def _step(self, prior: Prior | None) -> Work[float]:
        """Gives how far the circuit moved: the sum of squares, in its own deviations."""
        rows, resistances = self.rows, self._resistances()
        drops_v, errors_v = resistances * self._c_rates, self._errors_v(resistances)
        slope = self._slopes()
        loaded = np.hypot(1, drops_v.sum(axis=1) / DROP_ERROR_V)
        if prior:
            self.error_v = max(1.48 * quantile(np.abs(errors_v) / loaded, 0.5), _MIN_ERROR_V)
        # A poor start must not make the rows seem so rough that it is kept.
        error_v = min(self.error_v, _ROUGHEST_V) if prior else self.error_v
        weight = robust(errors_v, (error_v * loaded) ** 2 + (_PLACE_SIGMA * slope) ** 2, 4.0)
        weight *= self._seen / self._alike_rows
        diagonal, links, pull = self._chain(weight * slope**2, weight * slope * errors_v)
        if prior is None:
            self.socs = self.socs + solve_chain(diagonal, links, pull)[:, 0].clip(-0.05, 0.05)
            yield
            return 0.0

        yield
        of_voltage = self._voltage_slopes(drops_v)
        weighted = weight[:, None] * of_voltage
        yield
        matrix, vector = prior.matrix.copy(), prior.vector - prior.matrix @ self._values
        matrix[_OF_VOLTAGE, _OF_VOLTAGE] += of_voltage.T @ weighted
        vector[_OF_VOLTAGE] += weighted.T @ errors_v
        yield
        of_charge = np.column_stack([self._drawn()[:, None] * self._ages, -rows.hours / self.capacities])
        slips = self.slips()
        tied = self._tie_weights(slips)[:, None] * of_charge
        matrix[_OF_CHARGE, _OF_CHARGE] += of_charge.T @ tied
        vector[_OF_CHARGE] -= tied.T @ slips
        self._add_steps(matrix, vector, resistances[:, 0])
        cross = np.hstack([slope[:, None] * weighted, -np.diff(tied, axis=0, append=0.0), pull])
        yield
        # The SOCs are eliminated first, which leaves a small system for the circuit.
        parts = []
        for columns in np.array_split(cross, _PARTS, axis=1):
            parts.append(solve_chain(diagonal, links, np.ascontiguousarray(columns)))
            yield
        solved = np.hstack(parts)
        reduced = cross[:, :-1].T @ solved
        self._covariance = np.linalg.inv(matrix - reduced[:, :-1])
        change = self._covariance @ (vector - reduced[:, -1])
        moved = float(change @ (vector - reduced[:, -1]))
        change /= max(np.abs(change).max() / 0.7, 1.0)
        self._values = self._values + change
        self.socs = (self.socs + (solved[:, -1] - solved[:, :-1] @ change).clip(-0.1, 0.1)).clip(
            KNOTS[0], KNOTS[-1]
        )
        yield
        return moved

    def _voltage_slopes(self, drops_v: Floats) -> Floats:
        return np.column_stack(
            [
                hats((self._surface() - KNOTS[0]) / _KNOT_STEP, len(KNOTS)),
                -drops_v,
                -drops_v * self._warmth[:, None],
                -drops_v * emptiness(self.socs)[:, None],
                -drops_v[:, :1] * self._ages,
                -drops_v[:, 1:].sum(axis=1, keepdims=True) * self._ages,
                self.rows.hysteresis,
                -self._slopes() * self.rows.slow_c_rate,
            ]
        )

    def _add_steps(self, matrix: Floats, vector: Floats, series: Floats) -> None:
        """A row's means hide the series resistance among the others; its steps of current show it."""
        power = self.rows.step_power + 1e-9
        # A coarse voltage ignores most small steps and leaps at a few, so only their sum is a fair measure.
        pools = np.cumsum(np.diff(np.floor((np.cumsum(power) - power) / _TELLING_STEP_POWER), prepend=0) > 0)
        drops_v, expected_v = (
            np.bincount(pools, each)[pools] for each in (self.rows.step_drop_v, series * power)
        )
        errors = (drops_v / expected_v - 1).clip(-1, 2)
        variances = 0.15**2 * (1 + _TELLING_STEP_POWER / power)
        weight = robust(errors, variances, 4.0) * self._seen / self._alike_rows
        # Steps that the voltage ignored were the current's noise.
        weight *= drops_v > MIN_RESISTANCE_V_PER_C * np.bincount(pools, power)[pools]
        slopes = np.column_stack([np.ones(len(power)), self._warmth, emptiness(self.socs), self._ages])
        places = np.r_[_LEVEL.start, _WARMING.start, _EMPTYING.start, _SERIES_AGE]
        matrix[np.ix_(places, places)] += slopes.T @ (weight[:, None] * slopes)
        vector[places] += slopes.T @ (weight * errors)
