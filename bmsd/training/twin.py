"""Twins of the logged cell: networks that give its voltage under any current.

Unlike the NARX, a twin knows the SOC and the whole past, and its shape is a cell's: a voltage curve read at
the SOC of the particles' surface, less resistive drops. So it carries over to loads that the logs lack.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import NDArray

from bmsd.estimation.model import Floats
from bmsd.estimation.narx.kinetics import bent
from bmsd.training.mlp import Adam, forward, init_layers
from bmsd.training.rows import lag
from bmsd.training.types import Run

# One for each twin. Where the logs leave the cell's behaviour open, stiff and supple twins differ.
_STIFFNESS = (1e-3, 3e-3, 5e-3, 1e-2)
TWINS = len(_STIFFNESS)
_FAST_TAUS_S, _SLOW_TAUS_S = (1.5, 5, 15), (50, 150, 500, 1500)
_HEAT_TAU_S = 150
_HYSTERESIS_SOCS = (0.01, 0.08)  # half the charge that takes a cell from one branch to the other
_HYSTERESIS_STEP_S = 5
_KNOTS = np.linspace(-0.15, 1.1, 60)
_HIDDEN = (32, 32)
_STEPS, _BATCH, _RATE, _ROWS = 120_000, 192, 0.01, 400_000
_ERROR_SCALE_V = 0.004  # larger errors pull no harder
_CURVE_SCALE_V, _DROP_SCALE_V = 0.3, 0.05
_CHUNK_ROWS = 4096
_UNKNOWN_PAST_S = 1000

# The columns of the inputs. Each of the drops' is multiplied by a resistance that the network gives.
_SOC, _TEMPERATURE, _HEAT, _SLOW, _DROPS = 0, 1, 2, slice(3, 7), slice(3, None)
_PRESENT = _SLOW.stop + len(_SLOW_TAUS_S) - 1  # the current itself, after the slow lags and their bent ones


class Spread(NamedTuple):
    """Factors on the drops that settle in seconds and in minutes: a slightly newer or older cell."""

    fast: float
    slow: float


_LOGGED = Spread(1.0, 1.0)


def _hysteresis(c_rate: Floats, width_soc: float, branch: float) -> Floats:
    """-1 on the charging branch, 1 on the discharging one."""
    branches = []
    for drawn in np.add.reduceat(c_rate, np.arange(0, len(c_rate), _HYSTERESIS_STEP_S)).tolist():
        branch = min(max(branch + drawn / (3600 * width_soc), -1.0), 1.0)
        branches.append(branch)
    return np.repeat(branches, _HYSTERESIS_STEP_S)[: len(c_rate)]


def _inputs(
    c_rate: Floats, soc: Floats, temperature_c: Floats, spread: Spread = _LOGGED
) -> NDArray[np.float32]:
    fast, slow = ([lag(c_rate, tau_s) for tau_s in taus_s] for taus_s in (_FAST_TAUS_S, _SLOW_TAUS_S))
    before = np.concatenate([c_rate[:1], c_rate[:-1]])
    quick = [
        *(c_rate, bent(c_rate), np.abs(bent(c_rate)), before, bent(before)),
        *fast,
        *(bent(values) for values in fast),
        *(lag(bent(c_rate), tau_s) for tau_s in _FAST_TAUS_S),
    ]
    first_branch = -1.0 if soc[0] > 0.9 else 1.0
    columns = [
        np.nan_to_num(soc, nan=0.5),
        temperature_c / 25,
        lag(c_rate**2, _HEAT_TAU_S),
        *(spread.slow * values for values in (*slow, *(bent(values, 0.1) for values in slow[:-1]))),
        *(spread.fast * values for values in quick),
        *(0.1 * _hysteresis(c_rate, width_soc, first_branch) for width_soc in _HYSTERESIS_SOCS),
    ]
    return np.stack(columns, axis=1, dtype=np.float32)


def _samples(runs: list[Run], rng: np.random.Generator) -> tuple[NDArray[np.float32], NDArray[np.float32]]:
    """Shuffled inputs and voltages, drawn mostly from seconds under load."""
    weights = []
    for run in runs:
        weight = np.where(np.isnan(run.soc), 0.0, np.minimum(lag(np.abs(run.c_rate), 300), 1.0) + 0.05)
        if abs(run.c_rate[0]) > 0.06 and not run.soc[0] > 0.99:
            # It was under way already, so the lags start wrong.
            weight *= np.minimum(np.arange(len(run)) / _UNKNOWN_PAST_S, 1.0)
        weights.append(weight)
    total = sum(weight.sum() for weight in weights)
    rows, volts = [], []
    for run, weight in zip(runs, weights, strict=True):
        chosen = np.repeat(np.arange(len(run)), rng.poisson(weight * _ROWS / total))
        rows.append(_inputs(run.c_rate, run.soc, run.temperature_c)[chosen])
        volts.append(run.cell_v[chosen])
    order = rng.permutation(sum(map(len, volts)))
    return np.vstack(rows)[order], np.concatenate(volts, dtype=np.float32)[order]


class Twins:
    """Fitted on runs that have a temperature throughout."""

    def __init__(self, runs: list[Run], effort: float, report: Callable[[float], None]) -> None:
        rng = np.random.default_rng(0)
        rows, volts = _samples(runs, rng)
        self._mean_v, self._mean_temperature = float(volts.mean()), float(rows[:, _TEMPERATURE].mean())
        self._lowest_soc = float(rows[:, _SOC].min())

        def loss(parameters: Any, data: Any, key: Any) -> Any:
            start = jax.random.randint(key, (), 0, len(data[1]) - TWINS * _BATCH)
            rows, volts = (jax.lax.dynamic_slice_in_dim(part, start, TWINS * _BATCH) for part in data)
            predicted, outputs = self._forward(parameters, rows.reshape(TWINS, _BATCH, -1))
            errors = (predicted - volts.reshape(TWINS, _BATCH)) / _ERROR_SCALE_V
            return (
                jnp.sqrt(1 + errors**2).mean(axis=1).sum()
                + np.array(_STIFFNESS) @ (outputs**2).sum(axis=2).mean(axis=1)
                + 0.1 * (jnp.diff(parameters["curve"], 2) ** 2).sum()
                + 2e-5 * sum((weights**2).sum() for weights, _ in parameters["layers"])
            )

        self._parameters = Adam(loss).fit(
            self._first_guess(rows, volts, rng),
            (rows, volts),
            steps=int(_STEPS * effort),
            rate=_RATE,
            report=report,
        )
        self._predict = jax.jit(lambda parameters, rows: self._forward(parameters, rows[None])[0][0])

    def cell_v(
        self, twin: int, c_rate: Floats, soc: Floats, temperature_c: Floats, spread: Spread = _LOGGED
    ) -> Floats:
        """One twin's voltage at each second, as if the cell had rested before the first."""
        parameters = jax.tree.map(lambda values: values[twin : twin + 1], self._parameters)
        rows = _inputs(c_rate, soc, temperature_c, spread)
        padded = np.pad(rows, ((0, -len(rows) % _CHUNK_ROWS), (0, 0)))  # one shape, so one compilation
        chunks = [self._predict(parameters, part) for part in np.split(padded, len(padded) // _CHUNK_ROWS)]
        return np.concatenate(chunks, dtype=float)[: len(rows)]

    def _first_guess(self, rows: Any, volts: Any, rng: np.random.Generator) -> dict[str, Any]:
        """A coarse curve behind one resistor, by least squares."""
        knots = np.linspace(self._lowest_soc, rows[:, _SOC].max(), 12)
        basis = [np.interp(rows[:, _SOC], knots, unit) for unit in np.eye(len(knots))]
        design = np.column_stack([*basis, -rows[:, _PRESENT]])
        *curve_v, resistance = np.linalg.lstsq(design, volts - self._mean_v)[0]
        slow = len(_SLOW_TAUS_S)
        layers = init_layers(rng, (6 + slow, *_HIDDEN, 2 + rows[:, _DROPS].shape[1]), TWINS)
        layers[-1][0][:] *= 0.1
        layers[-1][1][..., 2 + _PRESENT - _DROPS.start] = resistance / _DROP_SCALE_V
        guess = {
            "curve": np.tile(np.interp(_KNOTS, knots, curve_v) / _CURVE_SCALE_V, (TWINS, 1)),
            "heating": np.zeros((TWINS, 1)),
            "log_depletion": rng.normal(-4.5, 0.3, (TWINS, 1, slow)),
            "depletion_per_warmth": np.full((TWINS, 1, slow), -0.5),
            "resistance_per_warmth": np.full((TWINS, 1), -0.3),
        }
        return {"layers": layers, **{name: values.astype(np.float32) for name, values in guess.items()}}

    def _forward(self, parameters: Any, rows: Any) -> tuple[Any, Any]:
        """The voltages, and the network's outputs. The first axis is the twins'."""
        soc, heat, slow = rows[..., _SOC], rows[..., _HEAT], rows[..., _SLOW]
        # The core of the cell is warmer than its sensor.
        warmth = rows[..., _TEMPERATURE] - self._mean_temperature + 0.1 * parameters["heating"] * heat
        depletion = jnp.exp(
            parameters["log_depletion"] + parameters["depletion_per_warmth"] * warmth[..., None]
        )
        surface = soc - (depletion * slow).sum(axis=-1)
        nearly_empty = jnp.exp(-12 * jnp.maximum(surface - self._lowest_soc, -0.1))
        nearly_full = jnp.exp(20 * (jnp.minimum(soc, 1.05) - 1))
        state = jnp.stack([4 * surface - 2, 4 * soc - 2, warmth, nearly_empty, nearly_full, heat], axis=-1)
        outputs = forward(parameters["layers"], jnp.concatenate([state, 2 * slow], axis=-1))

        place = (surface - _KNOTS[0]) / (_KNOTS[1] - _KNOTS[0])
        knot = jnp.clip(jnp.floor(place), 0, len(_KNOTS) - 2).astype(int)
        low, high = (jnp.take_along_axis(parameters["curve"], knot + n, axis=1) for n in (0, 1))
        curve_v = _CURVE_SCALE_V * (low + (high - low) * (place - knot)) + 0.02 * outputs[..., 0]
        scale = _DROP_SCALE_V * jnp.exp(outputs[..., 1] + parameters["resistance_per_warmth"] * warmth)
        return self._mean_v + curve_v - scale * (outputs[..., 2:] * rows[..., _DROPS]).sum(axis=-1), outputs
