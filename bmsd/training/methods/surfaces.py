"""Least squares for a circuit. With its time constants fixed, voltage is linear in everything else."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, cholesky, solve_triangular
from scipy.optimize import nnls

from bmsd.estimation.circuit import SOC_GRID, Surfaces
from bmsd.estimation.model import Floats
from bmsd.training.methods.rows import Rows

_ROWS = 40_000
# Closer where cells change fastest.
_SOC_KNOTS = (
    -0.05,
    -0.025,
    0,
    0.025,
    0.05,
    0.075,
    0.1,
    0.15,
    0.2,
    0.3,
    0.4,
    0.5,
    0.6,
    0.7,
    0.8,
    0.9,
    0.97,
    1,
)
_OCV_STEP = 0.01
_TEMPERATURE_STEP_C = 11.0
# The cost of a step between neighbouring knots, as a share of all the data.
_SMOOTHING = 2e-5
_ALIKE = 1.0
# That cost's factor near empty, in between and near full, for discharge and then for charge. A resistance may
# rise towards the end that its current approaches. Rising at the other, it would give two SOCs one voltage.
_SOC_ZONES = (0.15, 0.8)
_STIFFNESS = ((1, 30, 3000), (100, 30, 1))
_MIN_ERROR_V = 0.001


@dataclass(frozen=True)
class Solution:
    ocv_v: Floats | None  # at `Problem.ocv_socs`, if it was free
    shift_v: Floats
    resistances: Floats
    residual_v: Floats
    cost: float


class Problem:
    def __init__(self, rows: Rows, effort: float = 1.0) -> None:
        self._rows = rows
        self._picked = picked = rows.draw(round(_ROWS * min(max(effort, 0.2), 1)))
        self.soc = rows.soc[picked].clip(SOC_GRID[1], SOC_GRID[-2])
        self.cell_v, self.fade = rows.cell_v[picked], 1 - rows.soh[picked]
        self.weight = np.ones(len(picked))
        self._lagged: dict[float, Floats] = {0.0: rows.c_rate[picked]}
        self.c_rate_rms = max(float(np.sqrt(np.mean(self._lagged[0.0] ** 2))), 1e-3)

        low, high = np.percentile(self.soc, [0.02, 99.98])
        high = max(high, low + 0.02)
        self.ocv_socs = np.linspace(low, high, max(round((high - low) / _OCV_STEP), 2) + 1)
        self.socs = np.array([low, *(s for s in _SOC_KNOTS if low + 0.012 < s < high - 0.012), high])
        temperature_c = rows.temperature_c[picked]
        self.temperatures_c = _temperature_knots(temperature_c)

        self._ocv_hats = _hats(self.soc, self.ocv_socs)
        by_soc, by_temperature = _hats(self.soc, self.socs), _hats(temperature_c, self.temperatures_c)
        self._hats = sparse.hstack(
            [
                by_soc.multiply(by_temperature[:, [knot]].toarray())
                for knot in range(len(self.temperatures_c))
            ],
            "csr",
        )
        self._shares = np.asarray(by_temperature.mean(axis=0)).ravel()
        self.ocv_weight = np.asarray(self._ocv_hats.mean(axis=0)).ravel()

    def solve(self, taus_s: Sequence[float], growth: float, ocv_v: Floats | None = None) -> Solution:
        """The best surfaces, with no resistance below zero, for an OCV over SOC_GRID or a free one."""
        ageing = 1 + growth * self.fade
        currents = [
            side(self._current(tau_s), 0) for side in (np.maximum, np.minimum) for tau_s in (0.0, *taus_s)
        ]
        blocks = [self._hats.multiply((-ageing * current)[:, None]) for current in currents]
        steps = self._steps((1, 1, 1))
        # The shift averages zero over temperature, so that it cannot stand in for the OCV curve.
        mean = np.kron(self._shares[None], np.eye(len(self.socs)))
        shift_penalty = 30 * steps + 1e2 * mean.T @ mean / _SMOOTHING + np.eye(len(steps))
        blocks.append(self._hats)
        # Where the logs do not tell them apart, charge and discharge meet the same resistance.
        alike = _ALIKE * np.kron([[1, -1], [-1, 1]], np.eye(len(steps) * (len(taus_s) + 1)))
        sides = [self._steps(stiffness) + 1e-3 * np.eye(len(steps)) for stiffness in _STIFFNESS]
        smooth = block_diag(*(side for side in sides for _ in (0.0, *taus_s)))
        penalties = [self.c_rate_rms**2 * (smooth + alike), shift_penalty]
        target = self.cell_v
        if ocv_v is None:
            bends = np.diff(np.eye(len(self.ocv_socs)), 2, axis=0)
            blocks.append(self._ocv_hats)
            penalties.append(10 * bends.T @ bends + 1e-6 * np.eye(len(self.ocv_socs)))
        else:
            target = target - np.interp(self.soc, SOC_GRID, ocv_v)

        design = sparse.hstack(blocks, "csr")
        weighted = design.multiply((self.weight / self.weight.sum())[:, None]).tocsr().T
        size = len(steps)
        bounded = size * len(currents)
        normal = (weighted @ design).toarray() + _SMOOTHING * block_diag(*penalties)
        values = _solve_partly_positive(normal, weighted @ target, bounded)
        residual_v = target - design @ values
        shape = (len(self.temperatures_c), len(self.socs))
        return Solution(
            values[bounded + size :] if ocv_v is None else None,
            values[bounded : bounded + size].reshape(shape),
            values[:bounded].reshape(2, -1, *shape),
            residual_v,
            float(np.average(residual_v**2, weights=self.weight)),
        )

    def discount_outliers(self, solution: Solution, severity: float = 1.0) -> None:
        """Cauchy weights, so that a mislabelled stretch or another cell's log does not bend the fit."""
        scale_v = 4 * max(float(np.median(np.abs(solution.residual_v))), _MIN_ERROR_V)
        self.weight = (1 + (solution.residual_v / scale_v) ** 2) ** -severity

    def surfaces(self, solution: Solution, taus_s: Sequence[float], growth: float) -> Surfaces:
        # Capped, so that outliers widen the error without ruling it.
        squares = (
            np.minimum(np.abs(solution.residual_v), 4 * np.percentile(np.abs(solution.residual_v), 75)) ** 2
        )
        # Where there are few rows, the error leans towards twice the overall one.
        variance = (self._hats.T @ squares + 5 * 4 * squares.mean()) / (
            self._hats.T @ np.ones(len(squares)) + 5
        )
        error_v = np.sqrt(variance + _MIN_ERROR_V**2).reshape(solution.shift_v.shape)
        return Surfaces(
            temperatures_c=self.temperatures_c.round(2).tolist(),
            socs=self.socs.round(4).tolist(),
            taus_s=list(taus_s),
            growth_per_fade=round(growth, 3),
            ocv_shift_v=solution.shift_v.round(4).tolist(),
            error_v=error_v.round(4).tolist(),
            discharging=_rising_to_empty(self.socs, solution.resistances[0]).round(5).tolist(),
            charging=solution.resistances[1].round(5).tolist(),
        )

    def _current(self, tau_s: float) -> Floats:
        if tau_s not in self._lagged:
            self._lagged[tau_s] = self._rows.lagged(tau_s)[self._picked]
        return self._lagged[tau_s]

    def _steps(self, stiffness: tuple[float, float, float]) -> Floats:
        """The quadratic form that sums a surface's squared steps along both axes."""
        across, along = np.eye(len(self.temperatures_c)), np.eye(len(self.socs))
        roots = np.sqrt(stiffness)[np.digitize((self.socs[1:] + self.socs[:-1]) / 2, _SOC_ZONES)]
        by_soc = roots[:, None] * np.diff(along, axis=0)
        steps = np.vstack([np.kron(across, by_soc), 0.3 * np.kron(np.diff(across, axis=0), along)])
        form: Floats = steps.T @ steps
        return form


def _rising_to_empty(socs: Floats, resistances: Floats) -> Floats:
    """The logs stop at the cut-off, below which the fit would relax. There the last rise is carried on."""
    result = resistances.copy()
    for row in result.transpose(1, 0, 2):
        peak = int(row.sum(axis=0)[: max(np.searchsorted(socs, _SOC_ZONES[0]), 1)].argmax())
        rise = np.maximum(row[:, peak] - row[:, peak + 1], 0) / (socs[peak + 1] - socs[peak])
        row[:, :peak] = row[:, [peak]] + np.outer(rise, socs[peak] - socs[:peak])
    return result


def _temperature_knots(temperature_c: Floats) -> Floats:
    """Evenly spaced, less those with no data near them. A few degrees of self-heating get only one."""
    low, high = np.percentile(temperature_c, [0.5, 99.5])
    if high - low < 1.5 * _TEMPERATURE_STEP_C:
        return np.array([np.median(temperature_c)])
    knots = np.linspace(low, high, round((high - low) / _TEMPERATURE_STEP_C) + 1)
    nearest = np.abs(temperature_c[:, None] - knots).argmin(axis=1)
    middles = [
        np.median(temperature_c[nearest == n])
        for n in range(1, len(knots) - 1)
        if np.mean(nearest == n) > 0.01
    ]
    return np.array([low, *middles, high])


def _hats(values: Floats, knots: Floats) -> sparse.csr_matrix:
    """The matrix that interpolates linearly from the knots to the values."""
    return sparse.csr_matrix(np.column_stack([np.interp(values, knots, unit) for unit in np.eye(len(knots))]))


def _solve_partly_positive(normal: Floats, right: Floats, bounded: int) -> Floats:
    """Solve normal equations with the first `bounded` unknowns at or above zero."""
    cross = normal[bounded:, :bounded]
    eliminated = np.linalg.solve(normal[bounded:, bounded:], np.column_stack([cross, right[bounded:]]))
    root = cholesky(normal[:bounded, :bounded] - cross.T @ eliminated[:, :-1])
    target = solve_triangular(root, right[:bounded] - cross.T @ eliminated[:, -1], trans="T")
    positive = nnls(root, target, maxiter=30 * bounded)[0]
    return np.concatenate([positive, eliminated[:, -1] - eliminated[:, :-1] @ positive])
