"""Signals that are noisy, glitch, wake with defaults, or are measured behind the contactors."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from bmsd.estimation.diagnosis.first_readings import FirstReadings
from bmsd.estimation.diagnosis.jitter import Jitter
from bmsd.estimation.diagnosis.sensors import StepResponse
from bmsd.estimation.types import InputFault, Status
from bmsd.simulation import Scenario
from tests.comparison import rough
from tests.comparison.missed import seen, soc_figures, trip_by_trip
from tests.drives import column, estimator
from tests.estimation.diagnosis.test_faults import DRIVES, faults_of, measured, own
from tests.estimation.learning.test_learning import LFP
from tests.faults import changed, during, late

PULSES_A = ([12] * 10 + [0] * 10) * 15


@cache
def lfp_samples(soc, current_a, seconds):
    """Simulated: some pulses, and then a steady current."""
    spec = replace(LFP, r0_v_per_c=0.08, fast_rc=(0.016, 8.0), slow_rc=(0.024, 110.0))
    pack = Scenario(spec=spec, soh=0.95, initial_soc=soc).pack()
    return [pack.step(each).sample for each in PULSES_A + [current_a] * seconds]


def lfp_run(samples, soc=0.5):
    made = estimator("lfp", soc, 0.95, capacity_ah=40, series=14)
    estimates = [made.step(sample) for sample in samples]
    made.note(estimates[-1])
    return made, estimates


def with_noise(samples, sigma_a):
    rng = np.random.default_rng(0)
    return changed("current_a", lambda amps: amps + rng.normal(0, sigma_a))(samples)


@pytest.mark.parametrize("seconds", [1, 10])
@pytest.mark.parametrize(
    "glitch",
    [
        changed("current_a", lambda _: 327.0),
        changed("current_a", lambda _: -100.0),
        changed("voltage_v", lambda volts: 1.08 * volts),
        changed("voltage_v", lambda volts: 0.85 * volts),
    ],
)
def test_a_glitch_in_a_charge_leaves_no_trace(glitch, seconds):
    samples = lfp_samples(0.5, -4, 700)
    rough_samples = during(during(samples, 500, 500 + seconds, glitch), 900, 900 + seconds, glitch)
    (clean, expected), (made, estimates) = lfp_run(samples), lfp_run(rough_samples)
    assert column(estimates, "soc") == pytest.approx(column(expected, "soc"), abs=0.002)
    assert [each.status for each in estimates] == [each.status for each in expected]
    assert estimates[-1].resistance_ohm == pytest.approx(expected[-1].resistance_ohm, rel=0.02)
    assert made.lifetime.lifetime_charged_ah == pytest.approx(clean.lifetime.lifetime_charged_ah, rel=0.02)


def test_a_glitch_of_the_current_is_dropped_in_the_first_seconds_too():
    samples = lfp_samples(0.5, 0, 100)[300:]
    _, estimates = lfp_run(during(samples, 4, 7, changed("current_a", lambda _: 327.0)))
    assert estimates[-1].soc == pytest.approx(lfp_run(samples)[1][-1].soc, abs=0.001)


def test_a_leap_that_lasts_is_counted_in_full():
    made, estimates = lfp_run(
        during(lfp_samples(0.5, 0, 100), 350, 400, changed("current_a", lambda _: 80.0))
    )
    clean, _ = lfp_run(lfp_samples(0.5, 0, 100))
    assert estimates[355].soc == pytest.approx(estimates[349].soc, abs=1e-4)
    assert estimates[349].soc - estimates[-1].soc == pytest.approx(50 * 80 / (3600 * 38), rel=0.1)
    assert made.lifetime.lifetime_discharged_ah - clean.lifetime.lifetime_discharged_ah == pytest.approx(
        50 * 80 / 3600, rel=0.05
    )


@pytest.mark.parametrize("model", DRIVES)
def test_a_measured_drive_is_neither_held_back_nor_smoothed(shared, model):
    samples, _ = measured(shared, DRIVES[model][0], 3000)
    made = own(model)
    for sample in samples:
        made.step(sample)
        assert not made._diagnosis.leaps.holding
        assert not made._diagnosis.jitter.noisy


@pytest.mark.parametrize("lag_s", [1, 4])
@pytest.mark.parametrize("name", ["voltage_v", "current_a"])
def test_a_late_signal_is_neither_a_glitch_nor_a_dc_link(shared, name, lag_s):
    samples, true_soc = measured(shared, DRIVES["lfp"][0], 4000)
    made = own("lfp")
    estimates = [made.step(sample) for sample in late(name, lag_s)(samples)]
    assert np.abs(column(estimates, "soc") - true_soc).max() < 0.015


@pytest.mark.parametrize("held_s", [1, 3])
def test_noise_is_taken_off_and_no_charge_is_lost(held_s):
    jitter, rng = Jitter(StepResponse(), None), np.random.default_rng(0)
    noise = rng.normal(0, 0.05, 1500)
    true = np.where(np.arange(1500) < 1000, 0.2, 1.0)
    smooth = np.array(
        [c + n - jitter.noise(c + n, 3.3 - 0.1 * c, held_s) for c, n in zip(true, noise, strict=True)]
    )
    assert np.abs(np.diff(smooth[100:1000])).max() < 0.05
    assert smooth[1000] == true[1000] + noise[1000]
    assert smooth.mean() == pytest.approx((true + noise).mean(), abs=0.001)


def test_a_noisy_charge_neither_lowers_the_resistance_nor_raises_the_limits():
    samples = lfp_samples(0.3, -12, 3000)
    (clean, expected), (made, estimates) = lfp_run(samples, 0.3), lfp_run(with_noise(samples, 1.6), 0.3)
    assert faults_of(estimates) == {None}
    assert estimates[-1].resistance_ohm == pytest.approx(expected[-1].resistance_ohm, rel=0.2)
    scales = [each.advisor.usage.resistance_scale(0.95) for each in (made, clean)]
    assert scales[0] == pytest.approx(scales[1], rel=0.25)


@pytest.mark.parametrize("tau_s", [3, 20, 60, 300])
def test_a_decaying_dc_link_is_not_the_pack(tau_s):
    samples = lfp_samples(0.5, 0, 600)
    link = [
        each._replace(voltage_v=each.voltage_v * np.exp(-n / tau_s))
        for n, each in enumerate(samples[400:600])
    ]
    made, estimates = lfp_run([*samples[:400], *link])
    assert {each.status for each in estimates[420:]} == {Status.STALE}
    assert tau_s < 60 or "open contactors" in estimates[420].reason
    assert made.snapshot()["soc"] == pytest.approx(estimates[399].soc, abs=0.002)
    assert [made.step(each) for each in samples[600:]][-1].status is Status.OK


@pytest.mark.parametrize("name", ["calce_a123/train/20C_DST", "lg_18650hg2/test/n10C_LA92"])
def test_a_relaxing_cell_is_no_dc_link(shared, name):
    samples, _ = measured(shared, name, 9000)
    made = own("lfp" if "a123" in name else "nmc")
    assert all(made.step(sample).status is not Status.STALE for sample in samples)


@pytest.mark.parametrize(
    ("first", "seconds", "then", "disproved"),
    [
        ((0.0, 3.0), 2, (0.0, 3.3), True),
        ((0.0, 3.0), 20, (0.0, 3.3), True),
        ((-2.0, 3.3), 3, (0.0, 3.3), True),
        ((0.0, 3.3), 3, (2.0, 3.1), False),  # a load begins
        ((-2.0, 3.5), 3, (0.0, 3.3), False),  # a charge ends
        ((0.0, 3.0), 40, (0.0, 3.3), False),
    ],
)
def test_first_readings_count_until_one_signal_moves_alone(first, seconds, then, disproved):
    readings = FirstReadings()
    found = [readings.disproved(*each, 1) for each in [first] * seconds + [then] * 3]
    assert found == [False] * seconds + [disproved, False, False]


@pytest.mark.slow
@pytest.mark.parametrize("change", [rough.noisy, rough.current_glitches, rough.default_voltage])
def test_a_real_bus_with_a_rough_signal(shared, change):
    build, table = seen(shared, "scut-bus10")
    table = change(table[:45_000], build().capacity_ah)
    standing, socs = trip_by_trip(build, table)
    rmse, _, ok, wrong = soc_figures(table, standing, socs)
    assert faults_of(standing[-100:]) == {None}
    assert rmse < 5
    assert ok > 75
    assert wrong < 3


def test_a_flip_under_a_load_that_seldom_steps_is_doubted_and_then_counted_from_its_start():
    spec = replace(LFP, r0_v_per_c=0.08, fast_rc=(0.016, 8.0), slow_rc=(0.024, 110.0))
    pack = Scenario(spec=spec, soh=0.95, initial_soc=0.8).pack()
    rows = [pack.step(amps) for amps in PULSES_A + ([8] * 150 + [20] * 150) * 8]
    samples = during([row.sample for row in rows], 590, len(rows), changed("current_a", lambda amps: -amps))
    estimates = lfp_run(samples, 0.8)[1]
    errors = np.abs(column(estimates, "soc") - column(rows, "soc"))
    assert estimates[-1].fault is InputFault.CURRENT_REVERSED
    assert errors[-1] < 0.02 < 0.1 < errors.max()
    assert np.all((errors < 2 * column(estimates, "soc_sigma") + 0.02)[1200:])


@pytest.mark.parametrize("model", DRIVES)
def test_a_default_first_voltage_is_forgotten_on_the_models_own_cell(shared, model):
    samples = measured(shared, DRIVES[model][0], 2200)[0][2000:]
    rough_samples = [samples[3]._replace(time_s=each.time_s, voltage_v=46.0) for each in samples[:3]]
    clean, made = own(model, None), own(model, None)
    expected = [clean.step(sample) for sample in samples[3:]]
    estimates = [made.step(sample) for sample in rough_samples + samples[3:]][3:]
    assert column(estimates[60:], "soc") == pytest.approx(column(expected[60:], "soc"), abs=0.025)
