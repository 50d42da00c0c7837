"""A borrowed model's first day, with its family's bank and classifier."""

import json
from itertools import islice

import numpy as np
import pytest

from bmsd.bundle import load_bundle
from bmsd.estimation.estimator import Estimator
from bmsd.estimation.learning.load import Polarisation
from bmsd.estimation.methods.registry import DEFAULT_METHOD
from bmsd.estimation.narx.family import FAMILY_PART
from bmsd.estimation.types import Sample, Status
from bmsd.logs import read_log
from bmsd.logs.options import TableOptions
from bmsd.logs.table import each_second
from bmsd.simulation import Load
from tests.comparison import bench, first_day
from tests.comparison.bench import measured_table
from tests.drives import column, drive, estimator, run, soc_errors
from tests.estimation.learning.test_learning import LFP, borrowed, learned, life, resumed


@pytest.mark.parametrize("name", ["nmc", "lfp"])
def test_a_family_has_a_bank_and_says_whose_cells_it_has_and_how_much_is_simulated(name):
    part = load_bundle(name).parts[FAMILY_PART]
    assert len(set(part["networks"])) == 4
    assert 0 < part["simulated_share"] < 1
    assert len(part["measured_cells"]) > 1
    assert all(part["ageing_from"].values())


def test_a_gentle_drive_triggers_the_classifier_and_a_rest_does_not():
    driven, rested = (
        run(borrowed(), life(900, load=load, pace=1))[-1] for load in (Load.ELECTRIC, Load.REST)
    )
    assert driven.soh_triggers >= 3
    assert sum(driven.soh_probabilities) == pytest.approx(1)
    assert (rested.soh_triggers, rested.soh_probabilities) == (0, None)


def test_a_given_soc_that_no_curve_explains_gives_way():
    rows = drive(300, load=Load.ELECTRIC, initial_soc=0.5)
    estimates = run(estimator("nmc", soc=0.85, capacity_ah=60, series=14), rows)
    assert (soc_errors(estimates, rows) < 2 * column(estimates, "soc_sigma")).all()
    assert estimates[120].soc < 0.65


def test_a_given_soc_that_only_a_rare_curve_explains_is_doubted():
    rows = drive(300, load=Load.ELECTRIC, initial_soc=0.55)
    right, low = (run(estimator("nmc", soc=soc, capacity_ah=60, series=14), rows)[-1] for soc in (0.55, 0.3))
    assert right.soc_sigma < 0.03
    assert low.soc_sigma > 0.08
    assert (right.status, low.status) == (Status.OK, Status.CONVERGING)


@pytest.mark.parametrize(("cell_v", "soc"), [(3.4, 0.99), (3.33, 0.7)])
def test_an_lfp_cell_that_rests_above_its_plateau_is_full(cell_v, soc):
    made = borrowed("lfp", soc=0.7)
    estimates = [made.step(Sample(second, 0.0, 14 * cell_v, 25.0)) for second in range(60)]
    assert estimates[-1].soc == pytest.approx(soc, abs=0.01)


@pytest.mark.parametrize("joined", [False, True])
def test_a_stale_first_voltage_does_not_make_lfp_full(joined):
    volts = np.interp(np.arange(200), [0, 10], [3.55, 3.29]) if joined else [3.55] * 6 + [3.29] * 194
    made = borrowed("lfp")
    last = [made.step(Sample(second, 0.0, 14 * cell_v, 25.0)) for second, cell_v in enumerate(volts)][-1]
    assert last.soc == pytest.approx(0.45, abs=0.25)
    assert last.status is Status.CONVERGING


def test_a_fast_charge_out_of_the_lower_knee_does_not_make_lfp_full(shared):
    table = measured_table(shared / "data/cells/calce_a123/train/20C_FUDS.csv.gz")[:4500]
    estimates = bench.run(load_bundle("lfp"), DEFAULT_METHOD, table, capacity_ah=1.1, borrowed=True)
    errors = np.abs(bench.errors(estimates, table))
    assert errors.max() < 30
    assert errors[-1] < 1


def test_many_readings_of_a_full_start_are_no_surer_than_one():
    made = borrowed("lfp")
    last = [made.step(Sample(second, 0.0, 14 * 3.5 - 0.002 * (second % 2), 25.0)) for second in range(60)][-1]
    assert 1 - last.soc < 2 * last.soc_sigma < 0.03


def test_a_vague_lfp_pack_is_not_called_full_before_its_knee():
    rows = drive(2400, spec=LFP, load=Load.CHARGE, c_rate=0.3, initial_soc=0.7)
    assert rows[-1].soc < 0.95
    assert column(run(borrowed("lfp"), rows), "soc").max() < 0.98


def test_a_charge_faster_than_the_networks_know_is_read_by_the_circuit():
    rows = life(700, load=Load.CHARGE, c_rate=4.0, initial_soc=0.15, pace=1)
    estimates = run(resumed(learned()[1]), rows)
    assert soc_errors(estimates, rows)[120:].max() < 0.04
    assert {estimate.status for estimate in estimates[120:]} == {Status.OK}


def test_a_charge_in_a_short_gap_leaves_its_polarisation_and_in_a_long_one_its_hysteresis():
    short, long = Polarisation(), Polarisation()
    short.fill_gap(-0.5, 1800)
    long.fill_gap(-0.5, np.inf)
    assert short.c_rates[-1] == pytest.approx(-0.76, abs=0.01)
    assert long.c_rates == (0, 0, 0, 0)
    assert short.hysteresis == long.hysteresis > 0.9


def test_a_measured_drive_from_a_known_and_an_unknown_start(shared):
    """The shipped family has seen this cell, though not this drive."""
    table = measured_table(shared / "data/cells/dmegc_18650/test/25C_random25_R4.csv.gz")
    figures = first_day.drive_figures(load_bundle("nmc"), table, 2.751)
    assert figures["known"][0] < 2
    assert figures["unknown"][0] < 5
    assert max(outside for _, outside, _ in figures.values()) < 10


def test_a_true_soc_stands_on_a_measured_cell_of_a_family_that_the_library_lacks(shared):
    table = measured_table(shared / "data/cells/nissan_leaf_2013/train/25C_HPPC.csv.gz")
    joined, soc, _ = first_day.starts(table)["known, joined"]
    bundle = first_day.LeftOut(load_bundle("nmc").folder, "nissan_leaf_2013")
    estimates = bench.run(bundle, DEFAULT_METHOD, joined, soc=soc, capacity_ah=30.56)
    assert bench.rms(bench.errors(estimates, joined)) < 2


def test_the_first_minutes_low_voltage_neither_unseats_a_given_lfp_soc_nor_fixes_an_unknown_one():
    rows = drive(600, spec=LFP, load=Load.CURRENT, c_rate=0.2, initial_soc=0.6)

    def sagged(sample):
        return sample._replace(
            voltage_v=sample.voltage_v - 14 * 0.15 * min(max(2 - sample.time_s / 30, 0), 1)
        )

    given, unknown = (run(borrowed("lfp", soc=soc), rows, sagged) for soc in (0.6, None))
    assert soc_errors(given, rows)[90:].max() < 0.02
    assert unknown[-1].soc == pytest.approx(rows[-1].soc, abs=0.25)


@pytest.mark.parametrize(("first_v", "stale_s"), [(3.5, 1), (4.15, 1), (4.35, 3), (3.0, 6)])
def test_a_new_packs_stale_first_seconds_leave_no_trace(first_v, stale_s):
    def after(first_v):
        made = borrowed()
        for second in range(200):
            estimate = made.step(Sample(second, 0.0, 14 * (first_v if second < stale_s else 3.75), 25.0))
        ends = made.snapshot()["learner"]["young"]["ends"]
        return [estimate.soc, estimate.soc_sigma, *(rest_v for _, rest_v, *_ in ends)]

    assert after(first_v) == pytest.approx(after(3.75), abs=0.01)


def test_a_given_soc_on_a_worn_pack_is_counted_with_doubt():
    rows = life(3500, load=Load.ELECTRIC, pace=1, soh=0.82, initial_soc=0.9)
    estimates = run(borrowed(soc=0.9), rows)
    assert np.mean(soc_errors(estimates, rows) > 2 * column(estimates, "soc_sigma")) < 0.1


@pytest.mark.parametrize("soc", [0.99, None])
def test_a_worn_packs_first_drive_is_counted_again_once_a_fit_shows_the_wear(shared, soc):
    """Simulated. Counted with the rating, it would end 18 points high."""
    bundle, table, capacity_ah = next(first_day.worn_drives(shared, 0.8))
    estimates = bench.run(bundle, DEFAULT_METHOD, table, soc=soc, capacity_ah=capacity_ah)
    errors = np.abs(bench.errors(estimates, table))
    assert errors[-1500:].max() < 5
    assert (errors < 200 * column(estimates, "soc_sigma")).all()


@pytest.mark.parametrize(
    ("seconds", "first_ah", "archived"),
    [(2000, 100, True), (5400, 100, True), (5400, 100, False), (3300, 80, True)],
    ids=["before a fit", "after one", "its archive lost", "rerated"],
)
def test_the_wear_is_counted_once_over_a_restart(shared, seconds, first_ah, archived):
    bundle, table, capacity_ah = next(first_day.worn_drives(shared, 0.8))
    first, second = (Estimator(bundle, capacity_ah=rated_ah) for rated_ah in (first_ah, capacity_ah))
    first.resume(0.99, None)
    samples = bench.samples(table)
    for sample in islice(samples, seconds):
        first.step(sample)
    second.restore(*json.loads(json.dumps([first.snapshot(), first.archive() if archived else None])))
    last = [second.step(sample) for sample in samples][-1]
    assert last.soh == pytest.approx(0.8, abs=0.05)
    assert last.soc == pytest.approx(0.99 - table.current_a.sum() / 3600 / last.capacity_ah, abs=0.03)


def test_a_first_drive_in_short_trips_ends_where_an_unbroken_one_does():
    rows, made = life(2400, load=Load.ELECTRIC, pace=1), borrowed()
    for start in range(0, len(rows), 300):
        last = run(made, rows[start : start + 300])[-1]
        made = resumed(json.dumps([made.snapshot(), made.archive()]))
    assert last.soc == pytest.approx(run(borrowed(), rows)[-1].soc, abs=0.03)
    assert last.soc == pytest.approx(rows[-1].soc, abs=0.08)


def test_a_young_fit_that_puts_the_soc_far_elsewhere_takes_the_ok_away():
    """At 3C the networks read this pack's few milliohms far too high."""
    estimates = learned()[0][450:650]
    assert soc_errors(estimates, life()[450:650]).min() > 0.2
    assert {estimate.status for estimate in estimates} == {Status.CONVERGING}


def test_a_charge_whose_pauses_have_no_rows_gives_the_capacity():
    """Simulated, on a curve that the library is without."""
    bundle, charges = next(islice(first_day.paused_charges(), 7, None))
    assert abs(first_day.charge_figures(bundle, *charges[0], {"capacity_ah": 100})[0]) < 10


@pytest.mark.parametrize("cell", ["calce_cs2", "nissan_leaf_2013"])
def test_a_steady_charge_is_measured_between_its_first_rest_and_its_tapers_end(shared, tmp_path, cell):
    """These have no steps to show the resistance. The library is without the cell."""
    sets = first_day.charge_sets(bench.Bench(shared, tmp_path))
    _, _, pack, charges = next(each for each in sets if each[1] == cell)
    bundle = first_day.LeftOut(load_bundle("nmc").folder, cell)
    assert max(abs(first_day.charge_figures(bundle, *charge, pack)[0]) for charge in charges[-3:]) < 5


def test_one_stepped_charge_gives_the_capacity():
    """Simulated, on a curve that the library is without."""
    bundle, charges = next(first_day.stepped_charges())
    errors = [first_day.charge_figures(bundle, *charge, {"capacity_ah": 100})[0] for charge in charges]
    assert np.abs(errors).max() < 7


def test_a_first_charge_is_fitted_to_the_end_of_its_taper(shared):
    """A fit from before the taper gives less than the charge that went in."""
    life = read_log(next((shared / "data/ageing/nasa-pcoe/test").iterdir()), TableOptions())
    charge = each_second(next(first_day.whole_charges(life, 0.95)))
    bundle, charged_ah = (
        first_day.LeftOut(load_bundle("nmc").folder, "nasa_pcoe"),
        -charge.current_a.sum() / 3600,
    )
    error, _ = first_day.charge_figures(bundle, charge, charged_ah, {"capacity_ah": 1.86})
    assert abs(error) < 4
