from dataclasses import replace

import numpy as np
import pytest

from bmsd.logs.table import Table
from bmsd.simulation import Load
from bmsd.training.dataset import training_set
from bmsd.training.invented import invent_drives
from bmsd.training.joins import Corpus
from bmsd.training.rows import Log
from bmsd.training.twin import TWINS, Twins
from tests.drives import column, drive


def logged(*drives):
    names = ("time_s", "current_a", "voltage_v", "temperature_c", "soc")
    tables = [Table.of({name: column(rows, name) for name in names}) for rows in drives]
    return training_set([Log("drive.csv", table) for table in tables], 60, 14)


@pytest.fixture(scope="module")
def data():
    return logged(*(drive(9000, seed=seed, load=Load.ELECTRIC, initial_soc=0.98) for seed in (20, 21)))


@pytest.fixture(scope="module")
def invented(data):
    return invent_drives(data, 0.2, lambda *_: None)


def test_twins_give_the_voltage_under_a_load_that_they_never_saw(data):
    twins = Twins(data.runs, 0.2, lambda _: None)
    rows = drive(3000, seed=20, load=Load.CURRENT, c_rate=0.5, initial_soc=0.9)
    c_rate, soc, degrees = column(rows, "current_a") / 60, column(rows, "soc"), column(rows, "temperature_c")
    for twin in range(TWINS):
        errors_v = twins.cell_v(twin, c_rate, soc, degrees) - column(rows, "voltage_v") / 14
        assert np.abs(errors_v).mean() < 0.005


def test_invented_drives_are_gentler_and_harder_and_count_their_charge(data, invented):
    loads = [run.c_rate.mean() for run in invented]
    discharges = [run.c_rate[: np.argmin(run.soc)].mean() for run in data.runs]
    assert min(loads) < 0.6 * min(discharges)
    assert max(loads) > 1.3 * max(discharges)
    for run in invented:
        assert np.nanmax(np.abs(np.diff(run.soc) * 3600 * data.mean_soh + run.c_rate[1:])) < 1e-9
        assert np.nanmax(run.soc) <= data.cell.soc[1]
        assert data.cell.c_rate[0] <= run.c_rate.min() <= run.c_rate.max() <= data.cell.c_rate[1]
        assert np.isfinite(run.cell_v).all()


def test_invented_drives_weigh_as_much_as_the_logs_and_never_validate(data, invented):
    corpus, logged_s = Corpus(data, invented), sum(map(len, data.runs))
    assert corpus.weight[logged_s:].sum() == pytest.approx(corpus.weight[:logged_s].sum())
    held_out = corpus.folds(4)
    assert held_out[:, :logged_s].any(axis=0).all()
    assert not held_out[:, logged_s:].any()


def test_logs_without_a_temperature_give_the_same_drives_as_with_a_steady_one(data):
    def voltages(degrees):
        runs = [replace(run, temperature_c=np.full(len(run), degrees)) for run in data.runs[:1]]
        cell = replace(data.cell, temperature_c=None if np.isnan(degrees) else (degrees, degrees))
        return invent_drives(replace(data, runs=runs, cell=cell), 0.02, lambda *_: None)[0].cell_v

    assert np.abs(voltages(np.nan) - voltages(25.0)).mean() < 0.002


def test_nothing_is_invented_from_a_constant_current():
    data = logged(drive(5000, load=Load.CURRENT, c_rate=0.5, initial_soc=0.95))
    assert invent_drives(data, 0.2, lambda *_: None) == []
