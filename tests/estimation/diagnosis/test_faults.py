"""Faulty signals and settings, on measured drives of the shipped models' cells and on a learned real pack."""

import json
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest

from bmsd.estimation.types import InputFault, Sample, Status
from bmsd.logs.table import Table
from bmsd.logs.table import samples as samples_of
from bmsd.simulation import Scenario
from tests.comparison.faults import outcome, with_fault
from tests.drives import column, drive, estimator, run, soc_errors
from tests.estimation.learning.test_learning import LFP
from tests.faults import changed, during, frozen, late, signal_faults

DRIVES = {"nmc": ("lg_18650hg2/test/25C_LA92", 120), "lfp": ("calce_a123/test/20C_US06", 44)}
SIGNAL_FAULTS = signal_faults(rail_a=50.0)
SERIES = 16


@cache
def measured(shared, name, seconds):
    """40 cells in parallel, and the true SOC."""
    log = pd.read_csv(shared / f"data/cells/{name}.csv.gz")[:seconds]
    rows = zip(log.time_s, 40 * log.current_a, SERIES * log.voltage_v, log.temperature_c, strict=True)
    return [Sample(*map(float, row)) for row in rows], log.soc.clip(0, 1).to_numpy()


def own(model, soc=1.0, **settings):
    return estimator(
        model, soc, **{"capacity_ah": DRIVES[model][1], "series": SERIES, "borrowed": False} | settings
    )


def steady(seconds, current_a, cell_v, start_s=0):
    return [Sample(start_s + n, current_a, SERIES * cell_v(n), 22.0) for n in range(seconds)]


def assert_honest(estimates, true_soc):
    """Whatever the status: the deviation covers the error."""
    errors = np.abs(column(estimates, "soc") - true_soc)
    assert np.mean(errors > np.maximum(3 * column(estimates, "soc_sigma"), 0.02)) < 0.02


def faults_of(estimates):
    return {estimate.fault for estimate in estimates}


@pytest.mark.parametrize("model", DRIVES)
@pytest.mark.parametrize("name", SIGNAL_FAULTS)
def test_a_fault_that_comes_and_goes_is_named_and_forgiven(shared, model, name):
    (change, fault), (samples, true_soc) = SIGNAL_FAULTS[name], measured(shared, DRIVES[model][0], 2900)
    starts = [n + int(np.argmax(column(samples[n:], "current_a") > 30)) for n in (300, 1700)]
    for start in starts:
        samples = during(samples, start, start + 700, change)
    made = own(model)
    estimates = [made.step(sample) for sample in samples]
    assert faults_of(estimates) == {None, fault}
    for start in starts:
        assert (estimates[start + 690].fault, estimates[start + 690].status) == (fault, Status.DEGRADED)
        assert estimates[start + 1150].fault is None
    assert_honest(estimates, true_soc)
    assert abs(estimates[-1].soc - true_soc[-1]) < 0.04


@pytest.mark.parametrize("borrowed", [False, True])
def test_what_a_flipped_sign_miscounted_before_it_showed_is_taken_back(shared, borrowed):
    samples, true_soc = measured(shared, DRIVES["lfp"][0], 1150)
    made = own("lfp", borrowed=borrowed)
    estimates = [made.step(sample) for sample in during(samples, 305, 1005, SIGNAL_FAULTS["sign flips"][0])]
    errors = np.abs(column(estimates, "soc") - true_soc)
    assert errors[305:400].max() > 0.02
    assert errors[500] < 0.005
    assert errors[-1] < 0.025
    assert estimates[-1].fault is None


@pytest.mark.parametrize("borrowed", [False, True])
def test_what_a_frozen_voltage_did_before_it_showed_is_taken_back(shared, borrowed):
    samples, _ = measured(shared, DRIVES["nmc"][0], 3000)
    start = 2500 + int(np.argmax(column(samples[2500:], "current_a") > 100))
    samples = during(samples, start, 3000, frozen("voltage_v"))[start - 20 : start + 150]
    made = own("nmc", None, borrowed=borrowed)
    estimates = [made.step(sample) for sample in samples]
    drawn = column(samples[21:], "current_a").sum() / (3600 * made.capacity_ah)
    assert estimates[-1].fault is InputFault.VOLTAGE_FROZEN
    assert estimates[-1].soc == pytest.approx(estimates[20].soc - drawn, abs=0.002)


def test_a_dead_current_is_read_from_the_voltage_and_limits_are_withheld(shared):
    samples, true_soc = measured(shared, DRIVES["nmc"][0], 4000)
    made = own("nmc")
    last = [
        made.step(sample) for sample in during(samples, 400, 4000, SIGNAL_FAULTS["current reads zero"][0])
    ][-1]
    assert true_soc[-1] < 0.7
    assert last.soc == pytest.approx(true_soc[-1], abs=0.03)
    assert "degraded" in made.advise(last).limits_withheld
    assert made.lifetime.observed_s < 600


@pytest.mark.parametrize(
    ("name", "lag_s"), [("voltage_v", 3), ("voltage_v", 1.5), ("current_a", 2), ("current_a", 1.5)]
)
def test_a_lag_is_measured_removed_and_remembered(shared, name, lag_s):
    samples, true_soc = measured(shared, DRIVES["lfp"][0], 1500)
    made, again = own("lfp"), own("lfp")
    estimates = [made.step(sample) for sample in late(name, lag_s)(samples)]
    assert estimates[-1].voltage_lag_s == (lag_s if name == "voltage_v" else -lag_s)
    assert estimates[-1].status is Status.OK
    assert np.abs(column(estimates, "soc") - true_soc).max() < 0.02
    again.restore(json.loads(json.dumps(made.snapshot())))
    assert again.snapshot()["diagnosis"]["lag_s"] == estimates[-1].voltage_lag_s


# Borrowed, a count that is too high passes for this small cell's resistance: see the simulated pack below.
@pytest.mark.parametrize(("series", "borrowed"), [(15, False), (17, False), (15, True)])
def test_a_wrong_count_is_named_also_after_a_restart_and_saves_nothing_wrong(shared, series, borrowed):
    samples, true_soc = measured(shared, DRIVES["lfp"][0], 2600)
    made = own("lfp", None, series=series, borrowed=borrowed)
    last = [made.step(sample) for sample in samples[:2500]][-1]
    assert f"looks like 16 cells in series, not {series}" in last.reason
    assert last.soh is None
    for count, fault in ((series, InputFault.SERIES_MISMATCH), (SERIES, None)):
        again = own("lfp", None, series=count, borrowed=borrowed)
        again.restore(*json.loads(json.dumps([made.snapshot(), made.archive()])))
        estimates = [again.step(sample) for sample in samples[2500:]]
        assert estimates[-1].fault is fault
        assert_honest(estimates, true_soc[2500:])


@pytest.mark.parametrize("series", [13, 14, 15])
def test_a_wrong_count_on_a_borrowed_simulated_lfp_pack(series):
    rows = drive(3000, spec=LFP, soh=0.9, initial_soc=0.8, pace=2)
    estimates = run(estimator("lfp", capacity_ah=40, series=series), rows)
    assert estimates[-1].fault is (None if series == 14 else InputFault.SERIES_MISMATCH)
    assert series == 14 or "looks like 14 cells" in estimates[-1].reason


def test_a_wrong_scale_is_named_and_teaches_nothing(shared):
    samples, _ = measured(shared, DRIVES["nmc"][0], 4500)
    made = own("nmc", soh=0.95)
    last = [made.step(sample) for sample in changed("current_a", lambda amps: 2 * amps)(samples)][-1]
    assert "a pack of about 240 Ah, not 120" in last.reason
    assert last.soh == made.snapshot()["soh"] == 0.95
    assert made.snapshot()["learned"]["witness_soh"][0] < 1.1


def test_a_stuck_temperature_shows_in_the_resistance(shared):
    samples, true_soc = measured(shared, "lg_18650hg2/test/n10C_LA92", 4000)
    made = own("nmc")
    estimates = [made.step(sample) for sample in changed("temperature_c", lambda _: 25.0)(samples)]
    assert estimates[-1].fault is InputFault.TEMPERATURE_WRONG
    assert_honest(
        [e for e in estimates if e.status is Status.OK], true_soc[[e.status is Status.OK for e in estimates]]
    )


@pytest.mark.parametrize("borrowed", [False, True])
def test_a_small_current_on_the_plateau_widens_the_deviation(borrowed):
    made = own("lfp", 0.55, borrowed=borrowed)
    last = [made.step(sample) for sample in steady(5 * 3600, 0.9, lambda _: 3.301)][-1]
    assert last.fault is None
    assert abs(last.soc - 0.55) < 2.5 * last.soc_sigma
    assert abs(last.soc - 0.45) < 2.5 * last.soc_sigma


@pytest.mark.parametrize(
    ("current_a", "cell_v", "fault"),
    [
        (0.0, lambda _: 3.8, None),  # parked
        (0.0, lambda n: 3.8 + 0.008 * np.random.default_rng(n).normal(), None),  # and noisy
        (-30.0, lambda n: round(SERIES * (3.8 + n / 15_000)) / SERIES, None),  # a charge, in whole volts
        (-30.0, lambda _: 3.8, InputFault.VOLTAGE_FROZEN),
        (0.0, lambda n: 3.8 + n / 15_000, InputFault.CURRENT_STUCK),
    ],
)
def test_without_a_changing_load(current_a, cell_v, fault):
    made = own("nmc", 0.55)
    estimates = [made.step(sample) for sample in steady(3600, current_a, cell_v)]
    assert faults_of(estimates) == {None, fault}


@pytest.mark.parametrize("frozen_before_s", [None, 1, 30])
@pytest.mark.parametrize(("soc", "before_a", "after_a"), [(0.3, -40, 0), (0.8, 40, 0), (0.7, 0, 20)])
def test_a_voltage_that_freezes_before_one_step_of_the_current(soc, before_a, after_a, frozen_before_s):
    """On a simulated LFP pack, the drop that stays in it would pass for a full or an empty cell."""
    spec = replace(LFP, r0_v_per_c=0.08, fast_rc=(0.016, 8.0), slow_rc=(0.024, 110.0))
    pack = Scenario(spec=spec, soh=0.95, initial_soc=soc).pack()
    pulses = ([12] * 10 + [0] * 10) * 15
    rows = [pack.step(current_a) for current_a in pulses + [before_a] * 600 + [after_a] * 900]
    samples = [row.sample._replace(voltage_v=round(row.voltage_v, 1)) for row in rows]
    if frozen_before_s:
        samples = during(samples, 900 - frozen_before_s, len(samples), frozen("voltage_v"))
    made = estimator("lfp", soc, 0.95, capacity_ah=40, series=14)
    estimates = [made.step(sample) for sample in samples]
    assert faults_of(estimates[:900]) == {None}
    assert faults_of(estimates[990:]) == {InputFault.VOLTAGE_FROZEN if frozen_before_s else None}
    assert soc_errors(estimates, rows)[990:].max() < 0.02


def test_frames_repeated_for_long_leave_the_soc_unknown(shared):
    samples, _ = measured(shared, DRIVES["lfp"][0], 1500)
    start = 300 + int(np.argmax(column(samples[300:], "current_a") > 30))
    made = own("lfp")
    last = [made.step(s) for s in during(samples, start, 1500, frozen("current_a", "voltage_v"))][-1]
    assert (last.soc, last.fault) == (None, InputFault.FRAMES_REPEATED)


@pytest.mark.parametrize("name", SIGNAL_FAULTS)
def test_a_learned_real_pack(shared, name):
    found = outcome(shared, name)
    assert found["faults"] == {SIGNAL_FAULTS[name][1]}
    assert found["cleared_s"] < 300
    assert found["wrong"] == 0
    assert found["soh_apart"] < 0.005


def test_a_learned_real_pack_learns_nothing_under_a_fault(shared):
    clean, faulty = (with_fault(shared, name)[3].archive()["learner"] for name in (None, "voltage frozen"))
    assert clean["memory"]["added"] - faulty["memory"]["added"] > 5


@pytest.mark.parametrize(
    ("pack", "first_s", "seconds"),
    [
        ("scut-car1", 677_770, 2600),  # a stepped fast charge, in whole volts and every 10 s
        ("scut-bus8", 2600, 5400),  # up LFP's knee
        ("nasa-rw26", 356_960, 7000),  # a resistive cell's slow taper
    ],
)
def test_a_real_first_charge_is_no_fault(shared, pack, first_s, seconds):
    folder = shared / "data/packs" / pack
    spec, log = json.loads((folder / "dataset.json").read_text()), pd.read_csv(folder / "log.csv.gz")
    log = log[log.time_s.between(first_s, first_s + seconds)]
    table = Table.of({name: log[name].to_numpy(float) for name in Sample._fields[:4]})
    made = estimator(spec["chemistry"], capacity_ah=spec["capacity_ah"], series=spec["series"])
    assert faults_of(made.run(samples_of(table)).standing) == {None}


def test_a_gap_in_mid_drive_on_the_plateau_is_not_taken_for_a_stop(shared):
    samples, true_soc = measured(shared, DRIVES["lfp"][0], 1900)
    start = 1200 + int(np.argmax(column(samples[1200:], "current_a") > 30))
    made = own("lfp", borrowed=True)
    last = [made.step(sample) for sample in samples[: start + 1] + samples[start + 400 :]][-1]
    assert true_soc[start] - true_soc[start + 400] > 0.04
    assert abs(last.soc - true_soc[-1]) < 2 * last.soc_sigma


@pytest.mark.parametrize("borrowed", [False, True])
@pytest.mark.parametrize("model", DRIVES)
def test_a_long_freeze_is_not_blamed_on_the_settings(shared, model, borrowed):
    samples, _ = measured(shared, DRIVES[model][0], 6000)
    start = 1500 + int(np.argmax(column(samples[1500:], "current_a") > 30))
    samples = during(samples, start, start + 2400, SIGNAL_FAULTS["frames repeated"][0])
    made = own(model, borrowed=borrowed)
    assert faults_of([made.step(sample) for sample in samples]) == {None, InputFault.FRAMES_REPEATED}


def test_a_doubt_of_the_count_outlives_restarts_without_adding_up(shared):
    samples, _ = measured(shared, DRIVES["lfp"][0], 3000)
    made = own("lfp", None, series=15, borrowed=True)
    next(each for each in map(made.step, samples) if "would fit too" in (each.reason or ""))
    saved = first = json.loads(json.dumps(made.snapshot()))
    for _ in range(5):
        (again := own("lfp", None, series=15, borrowed=True)).restore(saved)
        saved = json.loads(json.dumps(again.snapshot()))
    assert saved["diagnosis"]["series_doubt"] == first["diagnosis"]["series_doubt"] > 0.05
    assert saved["soc_sigma"] == pytest.approx(first["soc_sigma"], abs=0.01)
