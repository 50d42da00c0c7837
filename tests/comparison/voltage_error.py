"""The real LFP buses' first days, under a voltage that reads wrong throughout, or a wrong `series`."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import cache, partial

import numpy as np

from bmsd.bundle import load_bundle
from tests.comparison.bench import markdown, rms, samples
from tests.comparison.missed import seen, soc_figures

_BUSES, _ERRORS = ("scut-bus8", "scut-bus10"), (-0.03, -0.01, -0.005, 0.0, 0.005, 0.01, 0.03)
_STARTS, _CYCLES = 12, 1.5
_seen = cache(seen)


def first_days(shared, name, error):
    """A function that makes the pack's estimator, and the log from each start."""
    build, table = _seen(shared, name)
    table = replace(table, voltage_v=table.voltage_v * (1 + error))
    cycles = np.nancumsum(np.abs(table.current_a)) / (7200 * build().capacity_ah)
    starts = np.linspace(0, 0.85 * cycles[-1], _STARTS)
    return build, [table[(start <= cycles) & (cycles < start + _CYCLES)] for start in starts]


def figures(build, table):
    """The RMSE, and the percent of rows `ok`, and `ok` but outside."""
    standing, socs = build().run(samples(table))
    errors = 100 * (socs - table.soc)
    return rms(errors[np.isfinite(errors)]), *soc_figures(table, standing, socs)[2:]


def _row(shared, error):
    cells = []
    for name in _BUSES:
        build, tables = first_days(shared, name, error)
        means = np.mean([figures(build, table) for table in tables], axis=0)
        cells.append(" / ".join(f"{mean:.1f}" for mean in means))
    return [f"{100 * error:+g} %" if error else "None", *cells]


def table(bench):
    def measure():
        with ProcessPoolExecutor(2) as pool:
            return list(pool.map(partial(_row, bench.shared), _ERRORS))

    return markdown(["Error", *_BUSES], bench.kept("voltage-error", load_bundle("lfp"), measure))
