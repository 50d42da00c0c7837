"""Where full is, for owners who set a daily limit. All but the real car's are simulated."""

from dataclasses import replace

import numpy as np
import pytest

from bmsd.estimation.learning.progress import Need
from bmsd.estimation.types import Status
from tests.comparison.bench import samples
from tests.comparison.missed import above_a_limit, seen, soc_figures, some_trips
from tests.comparison.nmc_owners import Habit, owned
from tests.comparison.owners import DAY_S

HIGH_NICKEL, GRAPHITE = 0, 7
BUSY = {"trip_socs": (0.15, 0.25), "plug_socs": (1, 1), "days": 4}


def lived(seed=HIGH_NICKEL, **habit):
    soh, table, build = owned(Habit(**BUSY | habit), seed)
    made = build()
    return made, soh, table, *made.run(samples(table))


def test_charges_that_stop_in_full_flow_at_90_percent_are_not_full():
    made, soh, table, standing, socs = lived(limit_soc=0.9)
    assert socs[-1] == pytest.approx(table.soc[-1], abs=0.03)
    assert standing[-1].soh == pytest.approx(soh, abs=0.04)
    assert made.learning().need is Need.FULL_CHARGE


def test_nor_are_a_real_cars_fast_charges_at_85_percent_where_other_cells_would_be_nearly_full(shared):
    build, table = seen(shared, "scut-car1", above_a_limit)
    made, table = build(), table[: len(table) // 4]
    _, _, ok, ok_and_outside = soc_figures(table, *made.run(samples(table)))
    assert ok > 95
    assert ok_and_outside < 10
    assert made.learning().need is Need.FULL_CHARGE


def test_charges_that_taper_at_that_voltage_are_the_makers_full():
    made, _, _, _, socs = lived(full_v=4.09)
    assert socs[-1] > 0.98
    assert made.learning().full_cell_v == pytest.approx(4.09, abs=0.015)


def test_where_they_are_not_seen_the_deviation_allows_for_a_limit():
    made, _, table, standing, socs = lived(limit_soc=0.9, charges_seen=False)
    assert "4.09 V a cell is taken as full" in made.learning().words
    _, _, ok, ok_and_outside = soc_figures(table, standing, socs)
    assert ok > 90
    assert ok_and_outside < 2


@pytest.mark.parametrize(("charges_seen", "known_day"), [(True, 14), (False, 15)])
@pytest.mark.slow
def test_one_charge_without_the_limit_outranks_a_dozen_with_it(charges_seen, known_day):
    habit = {"limit_soc": 0.9, "charges_seen": charges_seen, "full_days": (12,), "days": known_day + 1}
    made, _, table, standing, socs = lived(**habit, trip_socs=(0.1, 0.15))
    assert made.learning().full_cell_v == pytest.approx(4.175, abs=0.03)
    assert np.abs(socs - table.soc)[table.time_s > known_day * DAY_S].max() < 0.03
    assert "taken as full" not in made.learning().words
    assert Status.DEGRADED not in {each.status for each in standing}


@pytest.mark.parametrize("hours", [0.3, 24])
@pytest.mark.slow
def test_a_voltage_that_reads_high_for_a_while_does_not_raise_full(hours):
    _, table, build = owned(Habit(**BUSY | {"trip_socs": (0.1, 0.15), "days": 16}), HIGH_NICKEL)
    high = np.abs(table.time_s - 11 * DAY_S - 3600 * (6.9 + hours / 2)) < 1800 * hours
    made = build()
    _, socs = made.run(samples(replace(table, voltage_v=table.voltage_v * (1 + 0.03 * high))))
    assert socs[-1] > 0.98
    assert made.learning().full_cell_v == pytest.approx(4.175, abs=0.03)


def test_a_real_cars_full_charges_count_though_a_missed_trip_follows_them(shared):
    build, table = seen(shared, "scut-car1", some_trips)
    assert soc_figures(table, *build().run(samples(table)))[-1] < 5


def test_the_deviation_near_empty_allows_for_where_the_maker_puts_it():
    _, _, table, standing, socs = lived(GRAPHITE, trip_socs=(0.3, 0.4))
    late = np.flatnonzero((table.soc < 0.15) & (table.time_s > 3 * DAY_S))
    assert len(late) > 100
    assert all(abs(socs[row] - table.soc[row]) < 2 * standing[row].soc_sigma for row in late)
