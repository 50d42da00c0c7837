"""Simulated drives, and the estimator run over them."""

from functools import cache

import numpy as np

from bmsd.bundle import load_bundle
from bmsd.estimation.estimator import Estimator
from bmsd.simulation import Scenario, simulate

# The shipped model's training logs use small seeds.
UNSEEN_SEED = 700_000


@cache
def drive(duration_s=1200, seed=0, **scenario):
    return tuple(simulate(Scenario(duration_s=duration_s, seed=UNSEEN_SEED + seed, **scenario)))


def estimator(model="nmc-48v", soc=None, soh=None, **options):
    made = Estimator(load_bundle(model) if isinstance(model, str) else model, **options)
    made.resume(soc, soh)
    return made


def run(made, rows, change=lambda sample: sample):
    return [made.step(change(row.sample)) for row in rows]


def column(records, name):
    return np.array([getattr(record, name) for record in records], float)


def soc_errors(estimates, rows):
    return np.abs(column(estimates, "soc") - column(rows, "soc"))


def write_table(path, rows, columns="time_s current_a voltage_v temperature_c soc capacity_ah"):
    names = columns.split()
    table = np.column_stack([column(rows, name) for name in names])
    np.savetxt(path, table, "%.7g", ",", header=",".join(names), comments="")
    return path
