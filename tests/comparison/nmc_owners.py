"""NMC vehicles as their owners use them, behind a gateway that starts afresh each time. All are simulated."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from bmsd.bundle import load_bundle
from bmsd.estimation.estimator import Estimator
from bmsd.estimation.learning.library import SOCS, curve_of
from bmsd.logs.table import Table
from bmsd.training.family import physics
from tests.comparison.bench import markdown, rms
from tests.comparison.first_day import library_cells
from tests.comparison.missed import soc_figures, trip_by_trip
from tests.comparison.owners import DAY_S, random_steps

_SEEDS = range(100, 110)  # lower ones were tuned on
_SERIES, _RELAXED_S, _AWAKE_S = 96, 6000, 20
_LOWEST_SOC = 0.08


class Habit(NamedTuple):
    """Three trips a day, and a charge in the evening."""

    trip_socs: tuple[float, float] = (0.04, 0.16)
    plug_socs: tuple[float, float] = (0.25, 0.5)  # as shares of the limit; above them it is not charged
    limit_soc: float = 1.0
    full_days: tuple[int, ...] = ()  # on which the limit is lifted
    charges_seen: bool = True
    full_v: float | None = None  # at rest, if not the cell's own
    cooler_c: float = 0.0
    days: int = 20


_COMMUTE = {"trip_socs": (0.03, 0.07), "plug_socs": (1, 1)}
HABITS = {
    "Charged to full": Habit(),
    "The same, at -20 to 5 °C": Habit(cooler_c=25),
    "The same, the maker's full at 4.09 V": Habit(full_v=4.09),
    "Asleep while it charges": Habit(charges_seen=False),
    "Topped up nightly": Habit(**_COMMUTE),
    "Topped up nightly to 80 %": Habit(**_COMMUTE, limit_soc=0.8),
    "Limit of 80 %": Habit(limit_soc=0.8),
    "Limit of 80 %, on 4.35 V cells": Habit(limit_soc=0.8, full_v=4.35),
    "Limit of 90 %": Habit(limit_soc=0.9),
    "Limit of 90 %, asleep while it charges": Habit(limit_soc=0.9, charges_seen=False),
    "The same, but once full": Habit(limit_soc=0.9, charges_seen=False, full_days=(6,)),
}


def _uses(rng, habit, soc, soh):
    """Each is its start, its C-rates, and whether the gateway is awake."""
    mean_c_rate, charge_c_rate = rng.choice([0.2, 0.4, 0.8]), rng.choice([0.1, 0.2, 0.5])
    for day in range(habit.days):
        for hour in (7, 10, 13):
            seconds = int(3600 * soh * min(rng.uniform(*habit.trip_socs), soc - _LOWEST_SOC) / mean_c_rate)
            if seconds > 60:
                trip = mean_c_rate * random_steps(
                    rng, seconds, 6, lambda n: rng.normal(1, 1.3, n).clip(-1.5, 3.5)
                )
                trip[:30] = np.abs(trip[:30])
                soc -= trip.sum() / (3600 * soh)
                yield day * DAY_S + 3600 * hour, trip, True
        lifted, charge = day in habit.full_days, []
        if lifted or soc < rng.uniform(*habit.plug_socs) * habit.limit_soc:
            while soc < (1.0 if lifted else habit.limit_soc):
                charge.append(-min(charge_c_rate, 5 * (1.008 - soc)))
                soc -= charge[-1] / (3600 * soh)
            yield day * DAY_S + 17 * 3600, np.array(charge), habit.charges_seen


def _curve_v(cell, full_v):
    curve_v = curve_of(cell)
    if full_v is None:
        return curve_v
    # A cell made for a higher voltage has no knee at the usual one.
    curve_v = np.where(SOCS > 0.97, np.interp(0.97, SOCS, curve_v) + 1.2 * (SOCS - 0.97), curve_v)
    return np.interp(SOCS * np.interp(full_v, curve_v, SOCS), SOCS, curve_v)


def owned(habit, seed):
    """The SOH of a pack rated 100 Ah, its log, and a function that makes an estimator without its curve."""
    rng, (cell, bundle) = np.random.default_rng(seed), library_cells()[seed % 10]
    soh, first_soc = rng.uniform(0.78, 1.02), rng.uniform(0.5, habit.limit_soc)
    made = physics.Physics(*(np.array(physics.Physics()) * rng.lognormal(0, 0.3, 15)))
    mean_c, gain, offset_c_rate = rng.uniform(5, 30), rng.normal(1, 0.007), rng.normal(0, 0.001)
    parts = []
    for start_s, c_rates, awake in _uses(rng, habit, first_soc, soh):
        since_s = np.arange(-_RELAXED_S, len(c_rates) + _AWAKE_S, dtype=float)
        parts.append(
            (start_s + since_s, np.pad(c_rates, (_RELAXED_S, _AWAKE_S)), awake & (since_s >= -_AWAKE_S))
        )
    time_s, c_rate, seen = map(np.concatenate, zip(*parts, strict=True))
    soc = first_soc - np.cumsum(c_rate) / (3600 * soh)
    temperature_c = mean_c - habit.cooler_c - 4 * np.cos(2 * np.pi * time_s / DAY_S)
    surface, added_v = physics.respond(made, physics.load_of(c_rate, 1.0), soc, temperature_c, soh + 0 * soc)
    noise = rng.normal(size=(2, len(soc)))
    cell_v = np.interp(surface, SOCS, _curve_v(cell, habit.full_v)) + added_v + 0.0003 * noise[1]
    columns = {
        "time_s": time_s,
        "current_a": (100 * (gain * c_rate + offset_c_rate + 0.001 * noise[0])).round(1),
        "voltage_v": (_SERIES * rng.normal(1, 0.001) * cell_v).round(1),
        "temperature_c": temperature_c.round(),
        "soc": soc,
    }
    return soh, Table.of(columns)[seen], partial(Estimator, bundle, capacity_ah=100, series=_SERIES)


def _simulated(habit, seed):
    soh, table, build = owned(habit, seed)
    standing, socs = trip_by_trip(build, table)
    last = standing[-1]
    found = (np.nan, np.nan) if last.soh is None else (100 * (last.soh - soh), 100 * last.soh_sigma)
    return *soc_figures(table, standing, socs), *found


def _row(title, found):
    rmse, sigma, ok, wrong, soh_error, soh_sigma = np.array(list(found)).T
    known = np.isfinite(soh_error)
    figures = (rmse.mean(), rmse.max(), sigma.mean(), ok.mean(), wrong.mean())
    sohs = (f"{rms(each[known]):.1f}" if known.any() else None for each in (soh_error, soh_sigma))
    return [title, *(f"{value:.1f}" for value in figures), int(known.sum()), *sohs]


def table(bench):
    def measure():
        with ProcessPoolExecutor(2) as pool:
            return [
                _row(title, pool.map(partial(_simulated, each), _SEEDS)) for title, each in HABITS.items()
            ]

    header = ["Use", "RMSE", "Worst pack's", "Deviation", "% `ok`", "% `ok` and outside", "With an SOH"]
    return markdown(
        [*header, "Its RMSE", "Its deviation"], bench.kept("nmc-owners", load_bundle("nmc"), measure)
    )
