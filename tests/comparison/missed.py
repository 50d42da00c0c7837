"""Real vehicles behind a gateway that starts afresh for each trip, and misses some of their use."""

import json
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import pairwise, product

import numpy as np

from bmsd.bundle import load_bundle
from bmsd.estimation.estimator import Estimator
from bmsd.estimation.types import Status
from bmsd.logs.table import Table, each_second
from tests.comparison.bench import markdown, rms, samples
from tests.packs import INPUTS, read_pack

VEHICLES = ("scut-car1", "nie-car3", "leaf-24kwh", "scut-bus8", "scut-bus10")
PARKED_S, _MISSED_SHARE = 600, 0.4


def charges(log, capacity_ah):
    """The rows from 400 s before each until 15 minutes after it."""
    charging_s = log.time_s.where(log.current_a.rolling(12).max() < -0.02 * capacity_ah)
    return (log.time_s - charging_s.ffill() < 900) | (charging_s.bfill() - log.time_s < 400)


def some_trips(log, _):
    trips = (log.time_s.diff() > PARKED_S).cumsum().to_numpy()
    return (np.random.default_rng(1).random(trips[-1] + 1) > 1 - _MISSED_SHARE)[trips]


def above_a_limit(log, _):
    return log.soc > 0.85


MISSED = {"Every charge": charges, "40 % of all use": some_trips, "All above 85 %": above_a_limit}


def trip_by_trip(build, table):
    """Each has a new estimator, given what the last one saved. Gives the estimates and their SOCs."""
    starts = np.flatnonzero(np.diff(table.time_s) > PARKED_S) + 1
    saved, standing, socs = "[null, null]", [], []
    for start, stop in pairwise([0, *starts, len(table)]):
        (estimator := build()).restore(*json.loads(saved))
        trip = estimator.run(samples(table[start:stop]))
        standing += trip.standing
        socs.append(trip.socs)
        saved = json.dumps([estimator.snapshot(), estimator.archive()])
    return standing, np.concatenate(socs)


def seen(shared, name, missed=None):
    """A function that makes the pack's estimator, and what is left of its log."""
    spec, log = read_pack(shared / "data/packs" / name)
    log = log.rename(columns={"reference_soc": "soc"}).dropna(subset=["current_a", "voltage_v", "soc"])
    log = log[~missed(log, spec["capacity_ah"])] if missed else log
    table = each_second(Table.of({key: log[key].to_numpy(float) for key in (*INPUTS, "soc")}))
    pack = {key: spec[key] for key in ("capacity_ah", "series")}
    return partial(Estimator, load_bundle(spec["chemistry"]), **pack), table


def soc_figures(table, standing, socs):
    """The second half's RMSE and deviation; and the percent of rows `ok`, and `ok` but outside."""
    error = 100 * (socs - table.soc.clip(0, 1))
    sigma = 100 * np.array([each.soc_sigma for each in standing], float)
    ok = np.array([each.status is Status.OK for each in standing])
    late = np.isfinite(error) & (np.arange(len(table)) >= len(table) // 2)
    wrong = ok & (np.abs(error) > 2 * sigma + 2)
    return rms(error[late]), float(sigma[late].mean()), float(100 * ok.mean()), float(100 * wrong.mean())


def _row(shared, case):
    title, name = case
    build, table = seen(shared, name, MISSED[title])
    return [title, name, *(f"{value:.1f}" for value in soc_figures(table, *trip_by_trip(build, table)))]


def table(bench):
    def measure():
        with ProcessPoolExecutor(2) as pool:
            return list(pool.map(partial(_row, bench.shared), product(MISSED, VEHICLES)))

    header = ["Missed", "Pack", "RMSE", "Deviation", "% `ok`", "% `ok` and outside"]
    return markdown(header, bench.kept("missed", load_bundle("nmc"), measure))
