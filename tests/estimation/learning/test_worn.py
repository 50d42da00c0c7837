"""The first discharge of a pack that holds far less than its rating. Measured cells are rated too high."""

import json
from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from bmsd.bundle import load_bundle
from bmsd.estimation.estimator import Estimator
from bmsd.estimation.methods.registry import DEFAULT_METHOD
from tests.comparison import bench
from tests.drives import column

A123_AH = 1.035


def cell(shared, path):
    return bench.measured_table(shared / f"data/cells/{path}.csv.gz")


def discharge(table, model, rated_ah, soc):
    estimates = bench.run(load_bundle(model), DEFAULT_METHOD, table, soc=soc, capacity_ah=rated_ah)
    return estimates, np.abs(bench.errors(estimates, table))


@pytest.mark.parametrize("soc", [1.0, None])
@pytest.mark.parametrize("soh", [0.8, 0.65])
def test_lfp_that_starts_full_ends_near_empty_and_knows_its_capacity(shared, soh, soc):
    """Counted with the rating, it would end 20 or 35 points high."""
    estimates, errors = discharge(cell(shared, "calce_a123_25c/train/25C_FUDS"), "lfp", A123_AH / soh, soc)
    assert errors[-1] < 8
    assert estimates[-1].soh == pytest.approx(soh, abs=0.06)


def test_lfp_at_80_percent_stays_within_the_band_of_a_given_soc(shared):
    estimates, errors = discharge(cell(shared, "calce_a123_25c/train/25C_FUDS"), "lfp", A123_AH / 0.8, 1.0)
    assert np.mean(errors > 200 * column(estimates, "soc_sigma")) < 0.1


def test_a_steady_load_does_not_slide_lfp_off_its_full_start(shared):
    table = cell(shared, "about_energy_lfp/train/25C_discharge_0p5C")
    estimates, errors = discharge(table, "lfp", 2.074 / 0.65, 1.0)
    assert errors[-1] < 8
    assert np.nanmax([*column(estimates, "soh"), 0]) < 0.8


def test_an_early_knee_in_the_frost_is_not_taken_for_wear(shared):
    table = cell(shared, "calce_a123_25c/train/25C_FUDS")
    frost = replace(table, temperature_c=np.full(len(table), -15.0))
    estimates, _ = discharge(frost, "lfp", A123_AH / 0.7, 1.0)
    assert all(abs(each.soh - 1) < 2 * each.soh_sigma for each in estimates if each.soh)
    assert estimates[6000].soc == pytest.approx(1 - 0.7 * (1 - table.soc[6000]), abs=0.04)


def test_lfp_is_counted_again_from_its_given_soc_after_a_restart(shared):
    table = cell(shared, "calce_a123_25c/train/25C_FUDS")
    first, second = (Estimator(load_bundle("lfp"), capacity_ah=A123_AH / 0.7) for _ in range(2))
    first.resume(1.0)
    samples = bench.samples(table)
    for sample in islice(samples, 3000):
        first.step(sample)
    second.restore(*json.loads(json.dumps([first.snapshot(), first.archive()])))
    last = [second.step(sample) for sample in samples][-1]
    assert last.soh == pytest.approx(0.7, abs=0.08)
    assert last.soc == pytest.approx(1 - table.current_a.sum() / 3600 / last.capacity_ah, abs=0.02)


@pytest.mark.parametrize(("soh", "most_sigma"), [(1.0, 0.07), (0.65, 0.2)])
def test_a_reading_that_runs_ahead_of_a_given_socs_count_widens_its_band(shared, soh, most_sigma):
    table = cell(shared, "about_energy_nmc/test/25C_drive")
    rated_ah = table.current_a.sum() / 3600 / (table.soc[0] - table.soc[-1]) / soh
    estimates, errors = discharge(table, "nmc", rated_ah, 1.0)
    sigmas = column(estimates, "soc_sigma")
    assert np.mean(errors > 200 * sigmas + 2) < 0.1
    assert sigmas.max() < most_sigma


def test_a_trip_that_a_gap_hid_is_not_surely_wear(shared):
    table = cell(shared, "calce_a123_25c/train/25C_FUDS")
    # From a stop to a stop, or the gap would show as one in mid-drive.
    stops = np.flatnonzero(np.abs(table.current_a) < 0.01)
    last, first = (table.time_s[stops[np.argmax(table.soc[stops] < soc)] + 3] for soc in (0.7, 0.5))
    seen = (table.time_s <= last) | (table.time_s >= first)
    estimates, _ = discharge(table[seen], "lfp", A123_AH, None)
    assert estimates[-1].soh is not None
    assert all(1 - each.soh < 2 * each.soh_sigma for each in estimates if each.soh)
