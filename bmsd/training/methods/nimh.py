"""Fits the simulator's NiMH pack to measured logs, and prints the values for bmsd/simulation/specs.py.

    python -m bmsd.training.methods.nimh ../shared/data/cells

The single cell's logs have an SOC, and so place the OCV curve. The Honda Insight's have none: each gets a
starting SOC of its own, and they give the resistances and hysteresis. The second day's drives are left out.
"""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares
from scipy.signal import lfilter

from bmsd.estimation.model import Floats
from bmsd.logs import read_log
from bmsd.logs.options import TableOptions
from bmsd.logs.table import each_second
from bmsd.simulation.pack import smooth_ocv
from bmsd.simulation.specs import NIMH, PackSpec

# Each with the capacity that its own discharge measured, and its starting SOC.
_CELL_LOGS = (("1-discharge", 1.127, 1.0), ("2-charge", 1.084, 0.0), ("2-discharge", 1.084, 1.0))
_CELL_WEIGHT = 0.3  # another maker's cell, on a tester whose leads add resistance
_KELVIN = 273.15


@dataclass(frozen=True)
class Recording:
    c_rate: Floats
    cell_v: Floats
    temperature_c: Floats

    @staticmethod
    def read(path: Path, capacity_ah: float, series: int) -> "Recording":
        table = each_second(read_log(path, TableOptions()))
        table = table[np.isfinite(table.current_a + table.voltage_v)]
        return Recording(
            table.current_a / capacity_ah,
            table.voltage_v / series,
            np.nan_to_num(table.temperature_c, nan=25),
        )


def voltages(spec: PackSpec, log: Recording, start_soc: float, start_branch: float) -> Floats:
    """What `Pack` gives for a new, ideal pack, but for a whole log at once. A branch of 1 is just charged."""
    drawn = log.c_rate * np.where(log.c_rate < 0, spec.charge_efficiency, 1.0) / 3600
    soc = start_soc - np.cumsum(drawn) + drawn
    drop_v = spec.r0_v_per_c * log.c_rate
    for resistance, tau_s in (spec.fast_rc, spec.slow_rc):
        kept = np.exp(-1 / tau_s)
        before = lfilter([0, 1 - kept], [1, -kept], log.c_rate)
        drop_v = drop_v + resistance * (log.c_rate + (before - log.c_rate) * tau_s * (1 - kept))
    drop_v *= np.exp(spec.activation_k * (1 / (log.temperature_c + _KELVIN) - 1 / (25 + _KELVIN)))
    drop_v *= 1 + spec.rise_when_empty * np.exp(-np.maximum(soc, 0) / 0.1)

    # The branch is a first-order lag in charge moved, which has a closed form.
    growth = np.exp(np.concatenate([[0], np.cumsum(np.abs(drawn))]) / spec.hysteresis_soc)
    pulls = np.concatenate([[0], np.cumsum(-np.sign(drawn) * np.diff(growth))])
    branch = ((start_branch + pulls) / growth)[:-1]
    volts: Floats = np.interp(1 - soc + drawn / 2, *smooth_ocv(spec)) + spec.hysteresis_v * branch - drop_v
    return volts


def error_v(spec: PackSpec, log: Recording) -> float:
    """The RMS error of one cell's voltage, from the starting state that suits the log best."""
    fits = (
        least_squares(
            lambda start: voltages(spec, log, *start) - log.cell_v, [soc, 0], bounds=([0, -1], [1, 1])
        )
        for soc in (0.3, 0.8)
    )
    return min(float(np.sqrt(np.mean(fit.fun**2))) for fit in fits)


def fit(cell_logs: Sequence[tuple[Recording, float]], pack_logs: Sequence[Recording]) -> PackSpec:
    knots, count = len(NIMH.ocv_soc), len(pack_logs)
    # Start and bounds for: the OCV at SOC 0 and its rises, the circuit, the tester, each log's start.
    unknowns = np.array(
        [
            (1.1, 0.9, 1.3),
            *[(0.02, 0.004, 0.3)] * (knots - 1),
            *[(0.02, 0, 0.1), (0.005, 0, 0.1), (8, 2, 30), (0.01, 0, 0.1), (100, 30, 600)],
            *[(0.03, 0, 0.1), (0.1, 0.02, 0.5), (0.5, 0, 3)],
            (0.08, 0, 0.3),
            *[(0.85 if log.c_rate.sum() > 0 else 0.3, 0, 1) for log in pack_logs],
            *[(0, -1, 1)] * count,
        ]
    )

    def spec_of(x: Floats) -> PackSpec:
        r0, r1, tau1, r2, tau2, hysteresis_v, hysteresis_soc, rise = x[knots : knots + 8].tolist()
        return replace(
            NIMH,
            ocv_v=tuple(np.cumsum(x[:knots]).tolist()),
            r0_v_per_c=r0,
            fast_rc=(r1, tau1),
            slow_rc=(r2, tau2),
            hysteresis_v=hysteresis_v,
            hysteresis_soc=hysteresis_soc,
            rise_when_empty=rise,
        )

    def residuals(x: Floats) -> Floats:
        spec, tester_v_per_c, starts = spec_of(x), x[knots + 8], x[knots + 9 :].reshape(2, count).T
        of_cell = [
            _CELL_WEIGHT * (voltages(spec, log, soc, 2 * soc - 1) - tester_v_per_c * log.c_rate - log.cell_v)
            for log, soc in cell_logs
        ]
        of_pack = [
            voltages(spec, log, *start) - log.cell_v for log, start in zip(pack_logs, starts, strict=True)
        ]
        return np.concatenate([*of_cell, *of_pack])

    start, low, high = unknowns.T
    best = least_squares(residuals, start, bounds=(low, high), x_scale=high - low, ftol=1e-4, max_nfev=60)
    return spec_of(best.x)


def main(folder: Path) -> None:
    cell_logs = [
        (Recording.read(folder / "nimh-deltalab-cell" / f"{name}.csv.gz", capacity_ah, 1), soc)
        for name, capacity_ah, soc in _CELL_LOGS
    ]
    paths = sorted((folder / "nimh-insight-pack").glob("*.csv.gz"))
    logs = {path.name: Recording.read(path, NIMH.capacity_ah, NIMH.series) for path in paths}
    spec = fit(cell_logs, [log for name, log in logs.items() if not name.startswith("day2")])
    for field in (
        "ocv_v",
        "r0_v_per_c",
        "fast_rc",
        "slow_rc",
        "rise_when_empty",
        "hysteresis_v",
        "hysteresis_soc",
    ):
        print(f"{field}={np.round(getattr(spec, field), 4).tolist()},".replace("[", "(").replace("]", ")"))
    for name, log in logs.items():
        print(f"# {name}: {1000 * error_v(spec, log):.0f} mV a cell")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
