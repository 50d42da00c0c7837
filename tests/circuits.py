"""Cells whose circuit is known, and a small model of the simulated pack."""

from functools import cache
from itertools import chain, islice
from random import Random

import numpy as np

from bmsd.bundle.session import OnnxNetwork
from bmsd.estimation.circuit import SOC_GRID, Circuit, Surfaces
from bmsd.estimation.method import Second
from bmsd.estimation.model import Cell
from bmsd.estimation.types import Sample
from bmsd.simulation import PACKS, Pack, loads
from bmsd.training import registry
from bmsd.training.types import Run, TrainingSet
from tests.comparison.bench import quiet, simulated_set

CELL = Cell(2.0, 1, 3.0, 4.2, (2.5, 4.5), (-3.0, 3.0), (0.0, 40.0), (0.0, 1.0))
R0, R1, TAU_S = 0.06, 0.03, 40.0


class MemoryModel:
    name = source = digest = "in memory"
    shipped = False

    def __init__(self, cell, parts):
        self.cell = cell
        self.parts = {name: part.parameters for name, part in parts.items()}
        self.files = {name: content for part in parts.values() for name, content in part.files.items()}

    def network(self, file_name):
        return OnnxNetwork(self.files[file_name])


def train(data, *names, **options):
    job = registry.Job(data, quiet, registry.Options(**options), {})
    return MemoryModel(data.cell, {name: registry.TRAINERS[name](job) for name in names})


def curved_ocv(soc):
    return 3.4 + 0.7 * soc + 0.1 * soc**3 - 0.3 * np.exp(-12 * soc)


def plain_circuit(ocv=curved_ocv, error_v=0.005):
    def level(value):
        return [[value, value]]

    pairs = [level(R0), level(R1)]
    return Circuit(
        ocv(SOC_GRID),
        Surfaces(
            temperatures_c=[25],
            socs=[0, 1],
            taus_s=[TAU_S],
            growth_per_fade=0,
            ocv_shift_v=level(0),
            error_v=level(error_v),
            discharging=pairs,
            charging=pairs,
        ),
    )


def plain_run(seed=0, seconds=4300, temperature_c=25.0, soc=0.99, ocv=curved_ocv, soh=1.0):
    """A drive of a 1-RC cell whose resistances double from 25 to 0 °C, and grow with twice its fade."""
    random = np.random.default_rng(seed)
    c_rate = np.repeat(random.uniform(-1.5, 3, seconds // 10), 10)
    c_rate += 0.8 * soh - c_rate.mean()
    socs, lagged, kept = soc - np.cumsum(c_rate) / (3600 * soh), [0.0], np.exp(-1 / TAU_S)
    for value in c_rate:
        lagged.append(kept * lagged[-1] + (1 - kept) * value)
    scale = 2 ** ((25 - temperature_c) / 25) * (1 + 2 * (1 - soh))
    cell_v = ocv(socs) - scale * (R0 * c_rate + R1 * np.array(lagged[1:]))
    same = np.ones(len(c_rate))
    return Run(seed, c_rate, cell_v, temperature_c * same, socs, soh * same, np.nan * same, np.nan * same)


@cache
def plain_set():
    return TrainingSet([plain_run(seed, temperature_c=(0.0, 25.0)[seed // 3]) for seed in range(6)], CELL)


def seconds(run):
    columns = np.column_stack([run.c_rate, run.cell_v, run.temperature_c]).tolist()
    return [Second(c, v, t, Sample(n + 1.0, 2 * c, v, t)) for n, (c, v, t) in enumerate(columns)]


def socs(method, run):
    found = []
    for second in seconds(run):
        method.step(second)
        found.append(method.soc)
    return np.array(found)


@cache
def pack_model():
    """The circuit of the simulated 48 V pack, from four short logs of a new one."""
    spec = PACKS["nmc-48v"]

    def log(seed, ambient_c):
        pack, random = Pack(spec, ambient_c=ambient_c, seed=seed), Random(seed)
        legs = (loads.bursts(pack, random, soc, (-8.0, 12.0)) for soc in (0.001, 0.999, 0.001))
        return islice(chain.from_iterable(legs), 9000)

    data = simulated_set(spec, lambda: (log(seed, 5 + 10 * seed) for seed in range(4)))()
    return train(data, "coulomb", "circuit", "voltage", effort=0.3)
