"""LFP as its owners use it. The simulated packs have a curve that is left out of the library."""

import json
from dataclasses import replace
from functools import cache
from unittest.mock import Mock

import numpy as np
import pytest

from bmsd.bundle import load_bundle
from bmsd.estimation.circuit import SOC_GRID
from bmsd.estimation.estimator import Estimator
from bmsd.estimation.filtering.hidden import HiddenCharge
from bmsd.estimation.learning import learner
from bmsd.estimation.learning.memory import Memory
from bmsd.estimation.learning.plateau import shows_offset
from bmsd.estimation.learning.reader import PackReading, RestVoltage
from bmsd.estimation.methods.registry import DEFAULT_METHOD
from bmsd.estimation.types import Status
from tests.comparison import bench, first_day
from tests.comparison.owners import Pack, log_of, owned, solar_days
from tests.drives import column

A123_AH = 1.055


@cache
def left_out():
    return first_day.library_cells("lfp")[1]


def steady(*legs):
    """Each is a C-rate and its seconds."""
    return np.concatenate([np.full(seconds, c_rate) for c_rate, seconds in legs])


def trip(seconds):
    return np.repeat(np.random.default_rng(0).uniform(-0.3, 1.5, seconds // 10), 10)


def estimator(pack):
    return Estimator(left_out()[1], capacity_ah=100, series=pack.series)


def run(made, table):
    estimates = [made.step(sample) for sample in bench.samples(table)]
    return estimates, np.abs(bench.errors(estimates, table))


@pytest.mark.parametrize("series", [8, 16])
def test_a_charge_that_one_high_cell_cuts_off_is_full(series):
    pack = Pack(series=series, soc=0.6, lead=0.05)
    table = log_of(pack, left_out()[0], steady((0, 30), (-0.2, 7000)))
    estimates, errors = run(made := estimator(pack), table)
    assert table.voltage_v.max() / series < 3.43
    assert errors[-1] < 2
    assert (estimates[-1].status, made.learned_cell.full_seen) == (Status.OK, True)


@pytest.mark.parametrize("last_soc", [0.66, 0.7, 0.74, 0.78, 0.9])
def test_a_charge_that_is_stopped_on_the_plateau_or_its_step_is_not_full(last_soc):
    pack = Pack(soc=0.5, voltage_gain=1.005)
    wanted = steady((0, 30), (-0.3, int((last_soc - pack.soc) * pack.soh * 12_000)), (0, 200))
    estimates, _ = run(estimator(pack), log_of(pack, left_out()[0], wanted))
    assert estimates[-1].soc_sigma > 0.08


def test_the_drop_of_a_cold_fast_charge_is_not_the_knee():
    pack = Pack(series=108, soc=0.08, temperature_c=5, absorb_v=3.6, step_v=1)
    table = log_of(pack, left_out()[0], steady((0, 30), (-1, 1500)))
    assert table.voltage_v.max() / 108 > 3.48
    assert run(estimator(pack), table)[1].max() < 15


@cache
def around_a_night(charged):
    """The rows before and after a night, in which the gateway slept."""
    pack = Pack(soc=0.65, lead=0.05, voltage_gain=0.994)
    wanted = np.concatenate([np.zeros(20), trip(1200), steady((-0.3 * charged, 9000), (0, 9000)), trip(300)])
    table = log_of(pack, left_out()[0], wanted)
    return pack, table[:1220], table[-320:]


def restarted(made, pack):
    again = estimator(pack)
    again.restore(*json.loads(json.dumps([made.snapshot(), made.archive()])))
    return again


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.parametrize("charged", [False, True])
def test_a_charge_in_a_gap_shows_in_the_rise_of_the_plateau(charged, restart):
    pack, before, after = around_a_night(charged)
    made = estimator(pack)
    made.resume(pack.soc)
    run(made, before)
    estimates, errors = run(restarted(made, pack) if restart else made, after)
    assert after.soc[0] > 0.98 if charged else after.soc[0] < 0.5
    assert errors[100:].max() < (20 if charged else 4)
    assert (errors < 200 * column(estimates, "soc_sigma"))[100:].all()
    assert (Status.OK in {each.status for each in estimates[15:100]}) != charged


@pytest.mark.parametrize("rest_v", [[3.3], [3.3, 1e-300], [True, True], "31", 3.3])
def test_a_malformed_rest_voltage_is_refused(rest_v):
    pack, before, _ = around_a_night(False)
    run(made := estimator(pack), before[:60])
    (snapshot := made.snapshot())["pack"]["filter"]["rest_v"] = rest_v
    with pytest.raises(ValueError, match="malformed"):
        estimator(pack).restore(snapshot)


def test_a_pack_that_is_only_ever_near_empty_is_sure_there():
    pack = Pack(soc=0.35, lowest_v=3.0)
    wanted = np.concatenate([trip(2400), steady((-0.3, 2500)), trip(1500)])
    estimates, errors = run(estimator(pack), log_of(pack, left_out()[0], wanted))
    assert errors[-1] < 200 * estimates[-1].soc_sigma < 14


@pytest.mark.slow
def test_small_steps_under_a_coarse_voltage_do_not_wipe_out_the_resistance():
    pack = Pack(series=4, step_v=0.1, temperature_c=25, soc=0.8)
    run(
        made := estimator(pack),
        log_of(pack, left_out()[0], solar_days(np.random.default_rng(0), 2, 1.1, 1.2)),
    )
    assert made.learned_cell.impedance.resistances(25.0, 0.6)[0] == pytest.approx(0.05, rel=0.35)


def after_one_charge(shared, name, soh):
    table = bench.measured_table(shared / f"data/cells/calce_a123/train/{name}.csv.gz")
    charge = next(first_day.whole_charges(table))
    return bench.run(load_bundle("lfp"), DEFAULT_METHOD, charge, capacity_ah=A123_AH / soh)[-1]


@pytest.mark.parametrize(("name", "soh"), [("ocv_20C_charge", 0.7), ("20C_FUDS", 1.0)])
def test_one_measured_charge_from_empty_gives_the_capacity(shared, name, soh):
    assert after_one_charge(shared, name, soh).capacity_ah == pytest.approx(A123_AH, rel=0.03)


def test_one_fast_charge_shows_much_of_the_wear_and_says_that_it_may_be_more(shared):
    last = after_one_charge(shared, "20C_FUDS", 0.75)
    assert last.soh - 2 * last.soh_sigma < 0.75 < last.soh < 0.85


@pytest.mark.parametrize("stale_s", [8, 20])
def test_a_stale_voltage_after_a_gap_is_no_charge(stale_s):
    pack, before, after = around_a_night(False)
    (made := estimator(pack)).resume(pack.soc)
    run(made, before)
    stale_v = np.where(np.arange(len(after)) < 20 + stale_s, 16 * 3.33, after.voltage_v)
    estimates, errors = run(made, replace(after, voltage_v=stale_v)[20:])
    assert (errors[-1] < 4, estimates[-1].status) == (True, Status.OK)


@pytest.mark.parametrize(
    ("c_rate", "lasting_v", "charged"), [(0.05, 0.025, True), (0.05, 0.0, False), (-0.05, 0.025, False)]
)
def test_the_step_between_plateaus_is_a_charge_if_no_load_or_running_charge_explains_it(
    c_rate, lasting_v, charged
):
    hidden, found = HiddenCharge([3.295, 0.008]), []
    reading = PackReading(0.7, 0.2, 0.0, (0.3, 1.0), RestVoltage(3.333, 0.025, 0.0, 0.0), 0.0)
    for age_s in range(5, 120, 5):
        hidden.count(5 * c_rate)
        found.append(hidden.read(reading, lasting_v, 0.3, 5, age_s))
    assert any(found) == charged


def test_a_standby_pack_is_not_fitted_again_at_each_full(monkeypatch):
    pack = Pack(soc=0.995, absorb_v=3.55, float_v=3.55)
    monkeypatch.setattr(learner, "fit_cell", fit := Mock(wraps=learner.fit_cell))
    run(estimator(pack), log_of(pack, left_out()[0], steady(*[(0.3, 450), (-0.3, 1200)] * 40)))
    assert 0 < fit.call_count < 60


@cache
def only_driven():
    """Often to its cut-off."""
    pack, table, bundle = owned("Vehicle, asleep while it charges", 7)
    made = Estimator(bundle, capacity_ah=100, series=pack.series)
    return pack, made.run(bench.samples(table)).standing[-1], made.learned_cell


def test_drives_alone_make_no_offset_of_a_worn_packs_capacity():
    pack, last, _ = only_driven()
    assert abs(last.current_offset_a) < 1
    assert abs(last.soh - pack.soh) < 2 * last.soh_sigma


def test_rows_below_the_librarys_empty_neither_level_the_knee_nor_lift_the_plateau():
    knee_v, plateau_v = np.interp([0.03, 0.5], SOC_GRID, only_driven()[2].ocv_v)
    assert knee_v < 3.1
    assert plateau_v == pytest.approx(3.295, abs=0.015)


def test_a_vague_soc_that_is_counted_below_the_plateau_gives_way_to_it():
    pack = Pack(soc=0.6)
    table = log_of(pack, left_out()[0], steady((0, 400)))
    (snapshot := estimator(pack).snapshot()).update(soc=0.02, soc_sigma=0.2)
    snapshot["pack"]["filter"] = {"soc_sigma": 0.2, "learned_share": 1.0}
    (made := estimator(pack)).restore(snapshot)
    assert run(made, table)[0][-1].soc > 0.4


@pytest.mark.parametrize("curve", range(3))
def test_a_first_full_after_a_fit_of_the_plateau_alone_is_taken_and_leaves_that_where_it_was(curve):
    (cell, bundle), pack = first_day.library_cells("lfp")[curve], Pack(soc=0.6, absorb_v=3.55, float_v=3.55)
    wanted = np.concatenate([np.zeros(20), trip(6000) / 4, steady((-0.5, 9000), (0, 9000)), trip(4000) / 4])
    table, made = log_of(pack, cell, wanted), Estimator(bundle, capacity_ah=100, series=pack.series)
    run(made, table[:6020])
    plateaus_v = set()
    for sample in bench.samples(table[-4020:]):
        estimate = made.step(sample)
        plateaus_v.add(np.interp(0.5, SOC_GRID, made.learned_cell.ocv_v))
    assert made.learned_cell.full_seen
    assert np.ptp(list(plateaus_v)) < 0.02
    assert estimate.soc == pytest.approx(table.soc[-1], abs=0.03)


def test_the_fit_of_a_pack_that_mostly_stands_may_have_an_offset_though_no_charge_is_seen():
    pack = Pack(soc=0.9, offset_c_rate=0.008)
    table = log_of(pack, left_out()[0], np.concatenate([steady((0, 36_000)), trip(300)] * 2))
    (made := estimator(pack)).run(bench.samples(table))
    (memory := Memory()).restore(made.archive()["learner"]["memory"], 1.0)
    assert shows_offset(memory.rows())


def test_a_fit_that_is_lost_on_the_plateau_is_not_ok_until_a_full_charge():
    (cell, bundle), pack = first_day.library_cells("lfp")[0], Pack(soc=0.62, temperature_c=10, resistance=0.7)
    days = solar_days(np.random.default_rng(0), 1, 0.4, 1.0)
    table = log_of(pack, cell, np.concatenate([days, steady((-0.3, 9000)), trip(300)]))
    made = Estimator(bundle, capacity_ah=100, series=pack.series)
    standing, socs = made.run(bench.samples(table))
    ok, errors = np.array([each.status is Status.OK for each in standing]), np.abs(socs - table.soc)
    evening = slice(len(days) - 20_000, len(days))
    assert errors[evening].min() > 0.15
    assert not ok[evening].any()
    assert (ok[-1], errors[-1] < 0.03) == (True, True)


def winter_store(seed, seconds):
    """Its log, and the estimates and SOCs of that."""
    pack, table, bundle = owned("Solar store in winter", seed)
    table = table[:seconds]
    return table, *Estimator(bundle, capacity_ah=100, series=pack.series).run(bench.samples(table))


def test_a_store_that_was_never_full_reads_empty_at_its_cut_off():
    table, _, socs = winter_store(4, 200_000)
    assert table.soc[-20_000:].max() < 0.05
    assert socs[-20_000:].max() < 0.1


def test_the_lower_knee_of_a_store_is_not_taken_for_the_upper_knee_of_fewer_cells():
    table, standing, _ = winter_store(10, 200_000)
    assert table.soc.min() < 0.05
    assert not [each.reason for each in standing if "`series`" in (each.reason or "")]


def test_a_first_reading_of_a_plateau_that_lies_low_is_not_ok():
    (cell, bundle), pack = first_day.library_cells("lfp")[0], Pack(soc=0.6)
    table = log_of(pack, cell, steady((0.015, 600)))
    estimates, errors = run(Estimator(bundle, capacity_ah=100, series=pack.series), table)
    assert (estimates[-1].status, errors[-1] > 20) == (Status.CONVERGING, True)


def test_the_lower_knee_makes_it_ok_with_nothing_learned():
    (cell, bundle), pack = left_out(), Pack(soc=0.3)
    table = log_of(pack, cell, steady((0.015, 600), (0.3, 2100)))
    estimates, errors = run(Estimator(bundle, capacity_ah=100, series=pack.series, learn=False), table)
    assert (estimates[-1].status, errors[-1] < 7) == (Status.OK, True)


def test_a_count_that_began_too_low_does_not_stay_at_empty_above_the_knee():
    table, _, socs = winter_store(57, 65_000)
    assert table.soc[0] - socs[100] > 0.15
    assert (table.soc[-1] > 0.18, socs[-1] > 0.08) == (True, True)
