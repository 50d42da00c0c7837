"""LFP packs as their owners use them: in a solar store, or in a vehicle. All are simulated."""

from bisect import bisect
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from math import exp
from typing import NamedTuple

import numpy as np

from bmsd.bundle import load_bundle
from bmsd.estimation.estimator import Estimator
from bmsd.estimation.learning.library import SOCS, curve_of
from bmsd.logs.table import Table
from tests.comparison.bench import markdown, samples
from tests.comparison.first_day import library_cells
from tests.comparison.missed import soc_figures

DAY_S, _PACKS = 86_400, 9
_CUT_OFF_V, _RECONNECT_V, _ABSORB_S = 3.65, 3.36, 3600


class Pack(NamedTuple):
    """Rated 100 Ah."""

    series: int = 16
    soh: float = 0.9
    soc: float = 0.5
    lead: float = 0.0  # of one cell's SOC over the others'
    temperature_c: float = 20.0
    resistance: float = 1.0  # over a usual cell's
    absorb_v: float = 3.5
    float_v: float = 3.375
    lowest_v: float = 2.8
    step_v: float = 0.01  # of the voltage signal
    voltage_gain: float = 1.0
    offset_c_rate: float = 0.0


def log_of(pack, cell, wanted_c_rate):
    """What the charger, the load and the BMS make of the C-rate that is wanted each second."""
    socs, curve_v = SOCS.tolist(), (curve_of(cell) + 40 * (SOCS - SOCS.clip(0, 1))).tolist()

    def rest_v(soc):
        at = bisect(socs, soc, 1, len(socs) - 1)
        return curve_v[at] + (soc - socs[at]) * (curve_v[at] - curve_v[at - 1]) / (socs[1] - socs[0])

    cold = exp(0.8 * (25 - pack.temperature_c) / 25)
    series, fast, slow = (pack.resistance * cold * each for each in (0.05, 0.03, 0.04))
    usable = 1 - pack.lead
    soc, fast_c_rate, slow_c_rate, branch, held_s, cut_off, rows = pack.soc * usable, 0, 0, 0, 0, False, []
    for c_rate in wanted_c_rate.tolist():
        surface = soc - 0.03 * cold * slow_c_rate
        added_v = 0.012 * branch - fast * fast_c_rate - slow * slow_c_rate
        low_v, high_v = rest_v(surface) + added_v, rest_v(surface + pack.lead) + added_v
        mean_v = low_v + (high_v - low_v) / pack.series
        held_s *= soc > 0.9 * usable
        if c_rate < 0:
            limit = (mean_v - (pack.absorb_v if held_s < _ABSORB_S else pack.float_v)) / series
            held_s += limit > c_rate
            c_rate = min(max(c_rate, limit), 0.0)
        cut_off = high_v - series * c_rate > (_RECONNECT_V if cut_off else _CUT_OFF_V)
        if cut_off if c_rate < 0 else low_v - series * c_rate < pack.lowest_v:
            c_rate = 0.0
        soc -= c_rate * usable / (3600 * pack.soh)
        fast_c_rate += (c_rate - fast_c_rate) / 40
        slow_c_rate += (c_rate - slow_c_rate) / 700
        branch -= (c_rate + abs(c_rate) * branch) / (3600 * 0.06)
        rows.append((c_rate, mean_v - series * c_rate, soc / usable))

    c_rate, cell_v, soc = np.array(rows).T
    noise = np.random.default_rng(0).normal(size=(2, len(soc)))
    voltage_v = pack.series * (pack.voltage_gain * cell_v + 0.0003 * noise[1])
    return Table.of(
        {
            "time_s": np.arange(len(soc)) + 1.0,
            "current_a": (100 * (c_rate + pack.offset_c_rate + 0.0005 * noise[0])).round(1),
            "voltage_v": ((voltage_v / pack.step_v).round() * pack.step_v).round(3),
            "temperature_c": np.full(len(soc), pack.temperature_c),
            "soc": soc,
        }
    )


def random_steps(rng, seconds, mean_s, draw):
    """A value that is drawn anew at random times."""
    turns = np.cumsum(rng.random(seconds) < 1 / mean_s)
    return draw(turns[-1] + 1)[turns]


def solar_days(rng, days, used, sunshine):
    """A household uses so much of the rating a day, and its panels give `sunshine` times that."""
    seconds = days * DAY_S
    phase = 2 * np.pi * np.arange(seconds) / DAY_S
    load = random_steps(rng, seconds, 400, lambda n: rng.lognormal(0, 0.8, n)) * (1 - 0.6 * np.sin(phase))
    sun = np.maximum(-np.cos(phase), 0) * np.repeat(rng.uniform(0.3, 1.3, days), DAY_S)
    sun *= random_steps(rng, seconds, 600, lambda n: rng.uniform(0.5, 1, n))
    return (used / 24 * (load / load.mean() - sunshine * sun / sun.mean())).clip(-0.5, 1)


def trips(rng, days, soc):
    """Three a day, and a charge on some nights."""
    c_rate, drawn = np.zeros(days * DAY_S), 1 - soc
    mean_c_rate, charge_c_rate = rng.choice([0.3, 0.6, 1.2]), rng.choice([0.1, 0.2, 0.5, 1.0])
    for day in range(days):
        for hour in (7, 12, 16):
            start, seconds = day * DAY_S + 3600 * hour, int(rng.uniform(200, 700) / mean_c_rate)
            trip = mean_c_rate * random_steps(rng, seconds, 6, lambda n: rng.normal(1, 1.3, n)).clip(
                -1.5, 3.5
            )
            c_rate[start : start + seconds] = trip
            drawn += trip.sum() / 3600
        if drawn > rng.uniform(0.3, 0.6):
            start = day * DAY_S + 20 * 3600
            c_rate[start : start + int(3600 * min(drawn / charge_c_rate + 1.2, 10))] = -charge_c_rate
            drawn = 0.0
    return c_rate


def awake(wanted_c_rate, charging):
    """The gateway runs from 20 s before a trip or, if `charging`, a charge, until 20 s after it."""
    running = wanted_c_rate != 0
    if not charging:
        running &= np.abs(np.arange(len(running)) % DAY_S / 3600 - 13) < 6.5
    return np.convolve(running, np.ones(41), "same") > 0


# The panels' share of the use, or whether a vehicle's gateway sees its charges; and one cell's lead.
USES = {
    "Solar store": (1.8, 0.0),
    "Solar store, one cell 3 % ahead": (1.8, 0.03),
    "Solar store in winter": (0.6, 0.0),
    "Vehicle": (True, 0.0),
    "Vehicle, asleep while it charges": (False, 0.0),
    "The same, one cell 3 % ahead": (False, 0.03),
}


def owned(title, seed):
    """A pack, its log, and a model whose library is without its curve."""
    use, lead = USES[title]
    rng, (cell, bundle) = (
        np.random.default_rng([list(USES).index(title), seed]),
        library_cells("lfp")[seed % 3],
    )
    solar = isinstance(use, float)
    pack = Pack(
        series=int(rng.choice([4, 8, 16] if solar else [16, 24, 108])),
        soh=rng.uniform(0.75, 1.04),
        soc=rng.uniform(0.3, 0.9),
        lead=lead,
        temperature_c=rng.uniform(5, 30),
        resistance=rng.lognormal(0.2, 0.4),
        absorb_v=rng.uniform(3.42, 3.55) if solar else 3.55,
        lowest_v=3.0 if solar else 2.7,
        step_v=rng.choice([0.01, 0.1]),
        voltage_gain=rng.normal(1, 0.002),
        offset_c_rate=rng.normal(0, 0.0015),
    )
    wanted = solar_days(rng, 8, rng.uniform(0.4, 1.1), use) if solar else trips(rng, 12, pack.soc)
    table = log_of(pack, cell, wanted)
    return pack, table if solar else table[awake(wanted, use)], bundle


def _simulated(title, seed):
    pack, table, bundle = owned(title, seed)
    standing, socs = Estimator(bundle, capacity_ah=100, series=pack.series).run(samples(table))
    soh_error = np.nan if standing[-1].soh is None else 100 * abs(standing[-1].soh - pack.soh)
    return *soc_figures(table, standing, socs), soh_error


def _row(title, found):
    rmse, sigma, ok, wrong, soh_error = np.array(list(found)).T
    known = soh_error[np.isfinite(soh_error)]
    figures = (rmse.mean(), rmse.max(), sigma.mean(), ok.mean(), wrong.mean())
    return [
        title,
        *(f"{value:.1f}" for value in figures),
        len(known),
        f"{known.max():.1f}" if len(known) else None,
    ]


def table(bench):
    def measure():
        with ProcessPoolExecutor(2) as pool:
            return [_row(title, pool.map(partial(_simulated, title), range(_PACKS))) for title in USES]

    header = ["Use", "RMSE", "Worst pack's", "Deviation", "% `ok`", "% `ok` and outside", "With an SOH"]
    return markdown([*header, "Its worst error"], bench.kept("lfp-owners", load_bundle("lfp"), measure))
