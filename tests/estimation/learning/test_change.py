"""A parallel module that drops out or is added. The packs are simulated, but for the bus."""

from dataclasses import replace
from functools import cache
from types import SimpleNamespace

import numpy as np
import pytest

from bmsd.bundle import load_bundle
from bmsd.estimation.learning.change import resized_soh
from bmsd.estimation.learning.library import load_library
from tests.comparison import resized
from tests.comparison.bench import samples
from tests.comparison.missed import seen, soc_figures
from tests.comparison.owners import DAY_S

STORE, VEHICLE = 0.2, 30.0  # the power of their steps of current


@cache
def learned():
    unknown = load_library(load_bundle("lfp")).unknown_cell
    return replace(unknown, soh=0.9, seen_soc=(0.1, 1.0), seen_c=(15.0, 25.0), fits=9)


def found(capacity, resistance, step_power, cell=None, temperature_c=20.0):
    """What is made of a check that shows these ratios."""
    cell = cell or learned()
    fit = SimpleNamespace(
        rows=SimpleNamespace(temperature_c=np.array([temperature_c]), step_power=np.array([step_power])),
        socs=np.linspace(0.4, 0.9, 80),
        impedance=replace(
            cell.impedance, log_resistances=cell.impedance.log_resistances + np.log(resistance)
        ),
        capacities=np.array([cell.soh * capacity]),
        capacity_sigma=0.03,
    )
    return resized_soh(fit, cell, suspected=False)


@pytest.mark.parametrize("step_power", [STORE, VEHICLE])
@pytest.mark.parametrize("size", [0.5, 0.8, 1.25])
def test_the_new_size_is_assumed(size, step_power):
    assert found(size, 1 / size, step_power).value == pytest.approx(0.9 * size)


@pytest.mark.parametrize("step_power", [STORE, VEHICLE])
@pytest.mark.parametrize(("capacity", "resistance"), [(0.7, 1.0), (1.0, 1.2), (0.8, 0.8), (4.0, 1.0)])
def test_either_sign_alone_is_no_new_size(capacity, resistance, step_power):
    assert found(capacity, resistance, step_power) is None


def test_steps_of_current_outweigh_a_plateaus_stray_capacity_and_a_smooth_load_does_not():
    assert found(3.0, 4 / 3, VEHICLE).value == pytest.approx(0.9 * 0.75, abs=0.03)
    assert found(3.0, 4 / 3, STORE) is None


@pytest.mark.parametrize("scale", [0.1, 16.0])
def test_a_grossly_wrong_current_is_not_assumed_as_the_capacity(scale):
    assert found(scale, 1 / scale, VEHICLE) is None


def test_the_weather_is_no_new_size():
    assert found(0.8, 1.25, VEHICLE, temperature_c=8.0) is None
    assert found(0.8, 1.25, VEHICLE, cell=replace(learned(), seen_c=(20.0, 20.0))) is None


def last_quarter(build, table, size, resistance=1.0):
    estimator, quarter = build(), -len(table) // 4
    standing, socs = estimator.run(samples(resized.changed(table, size, resistance)))
    rmse, _, ok, wrong = soc_figures(table[quarter:], standing[quarter:], socs[quarter:])
    return estimator.archive()["learner"]["swaps"], rmse, ok, wrong


@pytest.mark.slow
def test_a_store_that_is_never_off_notices_a_lost_module():
    """It takes three days, and is right again from the next full charge."""
    build, table = resized.store(10)
    standing, socs = (estimator := build()).run(samples(resized.changed(table, 0.75, 1.0)))
    two_days, one_day = (
        soc_figures(table[rows], standing[rows], socs[rows])
        for rows in (slice(-2 * DAY_S, None), slice(-DAY_S, None))
    )
    assert estimator.archive()["learner"]["swaps"] == 1
    assert two_days[3] < 5  # `ok` and outside
    assert one_day[0] < 3  # the RMSE of its second half


@pytest.mark.slow
@pytest.mark.parametrize(("size", "resistance", "relearned"), [(0.75, 1.0, 1), (1.0, 1.3, 0)])
def test_a_real_bus_tells_a_lost_module_from_a_poor_joint(shared, size, resistance, relearned):
    build, table = seen(shared, "scut-bus8")
    swaps, rmse, ok, wrong = last_quarter(build, table[: len(table) // 2], size, resistance)
    assert swaps == relearned
    assert rmse < 4
    assert wrong < 5
    assert ok > 80
