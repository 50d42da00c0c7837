"""Packs whose signals are noisy or filtered, glitch, wake with defaults, or come from the DC link."""

from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
from scipy.signal import lfilter

from bmsd.bundle import load_bundle
from bmsd.logs.table import Table
from tests.comparison.bench import markdown
from tests.comparison.missed import PARKED_S, seen, soc_figures, trip_by_trip
from tests.comparison.resized import store

_REAL, _STORES = ("scut-car1", "scut-bus8", "scut-bus10"), range(20, 24)
_REAL_S, _GLITCH_EVERY_S, _WAKING_S, _AWAKE_S = 250_000, 900, 3, 300


def noisy(table, capacity_ah, c_rate=0.03):
    noise_a = c_rate * capacity_ah * np.random.default_rng(0).normal(size=len(table))
    return replace(table, current_a=table.current_a + noise_a)


def rippled(table, _, share=0.3):
    """As when an inverter's ripple is sampled once a second, and the voltage is filtered."""
    phases = np.random.default_rng(0).uniform(0, 2 * np.pi, len(table))
    return replace(table, current_a=table.current_a * (1 + share * np.sin(phases)))


def filtered_voltage(table, _, tau_s=3.0):
    kept, parts = np.exp(-1 / tau_s), np.split(table.voltage_v, _starts(table))
    lagging_v = [part[0] + lfilter([1 - kept], [1, -kept], part - part[0]) for part in parts]
    return replace(table, voltage_v=np.concatenate(lagging_v).round(2))


def held_voltage(table, _, every_s=10):
    """As when it comes in a slower frame than the current."""
    parts = np.split(table.voltage_v, _starts(table))
    return replace(
        table, voltage_v=np.concatenate([np.repeat(v[::every_s], every_s)[: len(v)] for v in parts])
    )


def _starts(table):
    return np.flatnonzero(np.diff(table.time_s) > PARKED_S) + 1


def _glitches(table):
    return np.random.default_rng(0).random(len(table)) < 1 / _GLITCH_EVERY_S


def current_glitches(table, capacity_ah, c_rate=5.0):
    return replace(table, current_a=np.where(_glitches(table), c_rate * capacity_ah, table.current_a))


def voltage_glitches(table, _, share=0.08):
    return replace(table, voltage_v=table.voltage_v * (1 + share * _glitches(table)))


def _waking(table):
    woke_s = np.where(np.diff(table.time_s, prepend=-np.inf) > PARKED_S, table.time_s, -np.inf)
    return table.time_s - np.maximum.accumulate(woke_s) < _WAKING_S


def default_current(table, capacity_ah, c_rate=-2.0):
    return replace(table, current_a=np.where(_waking(table), c_rate * capacity_ah, table.current_a))


def default_voltage(table, _, share=0.9):
    return replace(
        table, voltage_v=np.where(_waking(table), share * np.nanmedian(table.voltage_v), table.voltage_v)
    )


def behind_contactors(table, _, tau_s=60.0):
    """They open 3 s after each trip, and the gateway stays awake."""
    after_s, parts = np.arange(1.0, _AWAKE_S), []
    for rows in np.split(np.arange(len(table)), _starts(table)):
        last = table[np.full(len(after_s), rows[-1])]
        link_v = (last.voltage_v * np.exp(-np.maximum(after_s - 3, 0) / tau_s)).round(1)
        parts += [
            table[rows],
            replace(last, time_s=last.time_s + after_s, current_a=0 * after_s, voltage_v=link_v),
        ]
    return Table.join(parts)


ROUGHNESS = {
    "None": lambda table, _: table,
    "Noise of 0.03C": noisy,
    "Ripple of 30 %": rippled,
    "A voltage filtered over 3 s": filtered_voltage,
    "A voltage held for 10 s, which delays a slow log's by up to 9": held_voltage,
    "5C for a second, four times an hour": current_glitches,
    "8 % more voltage, likewise": voltage_glitches,
    "-2C for 3 s at each start": default_current,
    "10 % less voltage, likewise": default_voltage,
    "A DC link that decays in 60 s": behind_contactors,
}


def _figures(shared, case):
    title, name = case
    build, table = seen(shared, name) if name in _REAL else store(name)
    table = ROUGHNESS[title](table[:_REAL_S], build().capacity_ah)
    rmse, _, ok, wrong = soc_figures(table, *trip_by_trip(build, table))
    return rmse, ok, wrong


def table(bench):
    def measure():
        cases = list(product(ROUGHNESS, (*_REAL, *_STORES)))
        with ProcessPoolExecutor(2) as pool:
            found = dict(zip(cases, pool.map(partial(_figures, bench.shared), cases), strict=True))

        def cell(title, names):
            return " / ".join(
                f"{each:.1f}" for each in np.mean([found[title, name] for name in names], axis=0)
            )

        return [
            [title, *(cell(title, [name]) for name in _REAL), cell(title, _STORES)] for title in ROUGHNESS
        ]

    header = ["Added", *_REAL, "**Simulated** LFP stores"]
    return markdown(header, bench.kept("rough", load_bundle("nmc"), measure))
