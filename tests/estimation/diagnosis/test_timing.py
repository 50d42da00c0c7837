"""One signal is filtered, or sent less often than the other."""

import json

import numpy as np
import pytest

from bmsd.estimation.diagnosis.lag import Lag
from bmsd.estimation.diagnosis.timing import IN_STEP, Timing
from bmsd.estimation.types import InputFault
from bmsd.logs.table import Table
from bmsd.training.dataset import training_set
from bmsd.training.rows import Log
from tests.drives import column
from tests.estimation.diagnosis.test_faults import DRIVES, SERIES, faults_of, measured, own, steady
from tests.faults import changed, filtered, held, late

SLOWED = {
    Timing(filter_s=1.0): filtered("voltage_v", 1),
    Timing(filter_s=3.0): filtered("voltage_v", 3),
    Timing(filter_s=-3.0): filtered("current_a", 3),
    Timing(hold_s=5): held("voltage_v", 5),
    Timing(hold_s=-2): held("current_a", 2),
    Timing(lag_s=2.0, hold_s=5): lambda samples: held("voltage_v", 5)(late("voltage_v", 2)(samples)),
}


def aligned(lag, samples):
    return np.array([lag.align(each.current_a / 120, each.voltage_v / SERIES) for each in samples])


@pytest.fixture
def drive(shared):
    return measured(shared, DRIVES["nmc"][0], 1200)[0]


@pytest.mark.parametrize("timing", SLOWED, ids=str)
def test_the_limits_are_those_of_prompt_signals(drive, timing):
    def run(samples):
        made = own("nmc", borrowed=True)
        return made, [made.step(sample) for sample in samples]

    (clean, expected), (made, estimates) = run(drive), run(SLOWED[timing](drive))
    assert faults_of(estimates) == {None}
    # A smoothed step lasts some seconds, and so meets more resistance.
    assert 0.9 < estimates[-1].resistance_ohm / expected[-1].resistance_ohm < 1.3
    assert made.advise(estimates[-1]).charge_limit_2s_a == pytest.approx(
        clean.advise(expected[-1]).charge_limit_2s_a, rel=0.25
    )
    assert estimates[-1].soc == pytest.approx(expected[-1].soc, abs=0.005)
    assert estimates[-1].voltage_lag_s == pytest.approx(timing.mean_lag_s, rel=0.25)

    (again := own("nmc", borrowed=True)).restore(json.loads(json.dumps(made.snapshot())))
    saved = again.snapshot()["diagnosis"]
    assert [saved.get(name, 0) for name in Timing._fields] == pytest.approx(timing, rel=0.2)


@pytest.mark.parametrize(
    ("timing", "mean_lag_s"), [(Timing(2.0, hold_s=5), 4.0), (Timing(filter_s=-3.0), -2.5), (IN_STEP, 0.0)]
)
def test_the_published_lag_is_the_mean(timing, mean_lag_s):
    assert timing.mean_lag_s == mean_lag_s


@pytest.mark.parametrize("timing", SLOWED, ids=str)
def test_no_charge_is_lost_and_a_mended_signal_is_left_alone(drive, timing):
    lag, samples = Lag(), SLOWED[timing](drive)
    c_rate_s = aligned(lag, samples)[:, 0].sum()
    assert lag.timing == pytest.approx(timing, rel=0.2)
    assert c_rate_s / 3600 == pytest.approx(column(samples, "current_a").sum() / (120 * 3600), abs=0.003)
    aligned(lag, drive * 4)
    assert lag.timing == IN_STEP


@pytest.mark.parametrize(
    "change",
    [
        changed("voltage_v", lambda volts: round(volts / 0.4) * 0.4),
        changed("current_a", lambda amps: round(amps / 20) * 20),
        changed("current_a", lambda amps: -amps),
        lambda samples: held("current_a", 5)(held("voltage_v", 5)(samples)),
    ],
    ids=["a coarse voltage", "a coarse current", "a wrong sign", "a slow sender"],
)
def test_other_flaws_are_not_taken_for_one_of_timing(drive, change):
    samples = change(drive)
    assert np.array_equal(aligned(Lag(), samples)[:, 0], column(samples, "current_a") / 120)


@pytest.mark.parametrize("change", [late("voltage_v", 12), late("current_a", 9), held("voltage_v", 60)])
def test_signals_too_far_apart_to_match_do_not_lower_the_resistance_behind_the_limits(drive, change):
    made = own("nmc", borrowed=True)
    scales = [made.step(sample) and made.advisor.usage.resistance_scale(1.0) for sample in change(drive)]
    assert min(scales[300:]) > 0.7


def test_a_wrong_sign_is_named_through_a_lag(drive):
    made = own("nmc", borrowed=True)
    samples = changed("current_a", lambda amps: -amps)(late("voltage_v", 4)(drive))
    assert faults_of([made.step(sample) for sample in samples][300:]) == {InputFault.CURRENT_REVERSED}
    assert made.snapshot()["diagnosis"]["lag_s"] == 4


@pytest.mark.parametrize("every_s", [2, 5])
def test_a_hold_is_dropped_once_both_signals_are_polled_together(drive, every_s):
    (lag := Lag()).adopt(Timing(3.0, hold_s=10))
    aligned(lag, held("current_a", every_s)(held("voltage_v", every_s)(drive)))
    assert lag.timing == IN_STEP


def test_a_default_first_voltage_does_not_linger_in_the_matching_filter():
    made = own("nmc", None)
    made.restore(made.snapshot() | {"diagnosis": {"filter_s": -10.0}})
    true = steady(20, 0.0, lambda _: 3.8, start_s=3)
    woken = made.run(steady(3, 0.0, lambda _: 3.3) + true)
    assert woken.socs[-1] == pytest.approx(own("nmc", None).run(true).socs[-1], abs=0.02)


def test_the_charge_that_a_hold_owes_is_not_repaid_at_rest():
    (lag := Lag()).adopt(Timing(hold_s=30))
    given = [lag.align(1.0 * (second < 32), 3.7 - 0.05 * (second < 60))[0] for second in range(200)]
    assert set(given[60:]) == {0.0}


@pytest.mark.parametrize("lag_s", [3, 4])
def test_a_lag_under_regular_pulses_is_not_taken_for_a_wrong_sign(lag_s):
    lag = Lag()
    for second in range(600):
        lag.align(second // 5 % 2, 3.7 - 0.05 * ((second - lag_s) // 5 % 2))
    assert lag.timing == Timing(lag_s)


def test_a_model_is_trained_on_the_signals_that_it_will_be_given(shared):
    samples, soc = measured(shared, DRIVES["nmc"][0], 5000)
    samples = held("voltage_v", 5)(samples)
    columns = {name: column(samples, name) for name in ("time_s", "current_a", "voltage_v", "temperature_c")}
    [run] = training_set([Log("drive", Table.of(columns | {"soc": soc}))], 120, SERIES).runs
    assert np.column_stack([run.c_rate, run.cell_v]) == pytest.approx(aligned(Lag(), samples))
    assert np.count_nonzero(np.diff(run.c_rate)) < len(samples) / 4
