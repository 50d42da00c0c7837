"""LFP under a voltage that reads a little wrong, or coarsely. A plateau makes much of that."""

import numpy as np
import pytest

from bmsd.bundle import load_bundle
from bmsd.estimation.learning.library import load_library
from bmsd.estimation.learning.observer import Observer
from bmsd.estimation.types import InputFault
from tests.comparison.bench import samples
from tests.comparison.missed import seen
from tests.comparison.voltage_error import figures, first_days


def fulls(c_rates, cells_v, times_s):
    """Whether each second is taken as full."""
    observer, found = Observer(load_library(load_bundle("lfp"))), []
    for c_rate, cell_v, gap_s in zip(c_rates, cells_v, np.diff(times_s, prepend=times_s[0]) - 1, strict=True):
        if gap_s > 0:
            observer.skip(gap_s)
        observer.push(c_rate, cell_v)
        found.append(observer.missing > 0)
    return np.array(found)


def test_one_count_of_a_coarse_voltage_is_not_the_knee():
    def charge(*cells_v):
        cells_v = np.append(3.43, np.repeat(cells_v, 100))
        return fulls(np.append(0, np.full(len(cells_v) - 1, -0.3)), cells_v, np.arange(len(cells_v)))

    assert not charge(*[3.45] * 10, 3.475, 3.475).any()
    assert charge(*[3.45] * 10, 3.475, 3.5).any()


@pytest.mark.slow
@pytest.mark.parametrize("error", [-0.01, 0.01])
def test_a_real_bus_shows_its_fulls_and_no_other(shared, error):
    build, table = seen(shared, "scut-bus8")
    pack = build()
    found = fulls(
        (table.current_a / pack.capacity_ah).tolist(),
        (table.voltage_v * (1 + error) / pack.series).tolist(),
        table.time_s,
    )
    ends = np.flatnonzero((table.soc[1:] > 0.965) & (table.soc[:-1] <= 0.965) & (table.current_a[1:] < 0))
    assert np.mean([found[end - 300 : end + 1500].any() for end in ends]) > 0.85
    assert table.soc[found].min() > 0.9


@pytest.mark.parametrize("name", ["scut-bus8", "scut-bus10"])
def test_a_low_plateau_does_not_undo_the_first_full(shared, name):
    build, tables = first_days(shared, name, -0.01)
    rmse, _, wrong = figures(build, tables[0])
    assert rmse < 6
    assert wrong < 5


def test_a_voltage_one_percent_high_is_no_wrong_series(shared):
    build, tables = first_days(shared, "scut-bus10", 0.01)
    standing, _ = build().run(samples(tables[0]))
    assert np.mean([each.fault is InputFault.SERIES_MISMATCH for each in standing]) < 0.05


def test_a_series_three_percent_too_high_is_named(shared):
    build, tables = first_days(shared, "scut-bus8", -0.03)
    standing, _ = build().run(samples(tables[6]))
    assert all("check `series`" in (each.reason or "") for each in standing[-10_000:])
