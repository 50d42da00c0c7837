"""Packs that lose or gain a parallel module halfway through a log, or only get a poor joint."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from bmsd.bundle import load_bundle
from bmsd.estimation.estimator import Estimator
from tests.comparison.bench import markdown, samples
from tests.comparison.missed import seen, soc_figures
from tests.comparison.owners import DAY_S, owned

_REAL, _STORES = ("scut-car1", "nasa-rw26", "scut-bus8", "scut-bus10"), range(9, 15)
# Factors on the pack's size, and on its resistance besides.
CHANGES = {"One of four lost": (0.75, 1.0), "A fourth added": (4 / 3, 1.0), "A poor joint": (1.0, 1.3)}


def changed(table, size, resistance):
    """A pack of another size has the same voltage under a current in proportion."""
    later = np.arange(len(table)) >= len(table) // 2
    steps_a, steps_v = np.diff(table.current_a), np.diff(table.voltage_v)
    added_ohm = (resistance - 1) * -(steps_a @ steps_v) / (steps_a @ steps_a)
    return replace(
        table,
        current_a=table.current_a * np.where(later, size, 1),
        voltage_v=table.voltage_v - later * added_ohm * table.current_a,
    )


def store(seed):
    """Simulated, and never switched off. Its temperature reads a little higher by day."""
    pack, table, bundle = owned("Solar store", seed)
    read_c = (table.temperature_c - np.cos(2 * np.pi * table.time_s / DAY_S)).round(1)
    return partial(Estimator, bundle, capacity_ah=100, series=pack.series), replace(
        table, temperature_c=read_c
    )


def _figures(shared, case):
    title, name = case
    build, table = seen(shared, name) if name in _REAL else store(name)
    estimator, half = build(), len(table) // 2
    standing, socs = estimator.run(samples(changed(table, *CHANGES[title])))
    rmse, _, ok, wrong = soc_figures(table[half:], standing[half:], socs[half:])
    return estimator.archive()["learner"]["swaps"], rmse, ok, wrong


def _row(title, name, found):
    swaps, *figures = np.array(found).T
    return [title, name, f"{swaps.sum():.0f} of {len(swaps)}", *(f"{each.mean():.1f}" for each in figures)]


def table(bench):
    def measure():
        cases = list(product(CHANGES, (*_REAL, *_STORES)))
        with ProcessPoolExecutor(2) as pool:
            found = dict(zip(cases, pool.map(partial(_figures, bench.shared), cases), strict=True))
        groups = {name: [name] for name in _REAL} | {"**Simulated** LFP stores": _STORES}
        return [
            _row(title, group, [found[title, name] for name in names])
            for title, (group, names) in product(CHANGES, groups.items())
        ]

    header = ["Change", "Pack", "Learned afresh", "RMSE, last quarter", "% `ok`", "% `ok` and outside"]
    return markdown(header, bench.kept("resized", load_bundle("nmc"), measure))
