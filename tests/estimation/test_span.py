"""Slow senders and parked packs: many seconds cost one step, and the estimate stays as it was."""

import json
from unittest.mock import patch

import numpy as np
import pytest

from bmsd.estimation.methods.learning_narx import LearningNarx
from bmsd.estimation.types import InputFault, Sample, Status
from bmsd.logs.table import Table, samples
from bmsd.simulation import Load
from tests.drives import column, drive, estimator


def borrowed():
    return estimator("nmc", soc=0.8, capacity_ah=60, series=14)


def every_ten_seconds():
    rows = drive(3000, load=Load.ELECTRIC, initial_soc=0.8)[::10]
    return list(samples(Table.of({name: column(rows, name) for name in Sample._fields[:4]})))


def parked(seconds):
    noise = np.random.default_rng(0).normal(size=(seconds, 2)).tolist()
    return [Sample(n, 0.05 * a, 55.5 + 0.005 * v, 20.0) for n, (a, v) in enumerate(noise)]


def counting_steps(made, seconds):
    with patch.object(LearningNarx, "step", autospec=True, side_effect=LearningNarx.step) as step:
        return [made.step(sample) for sample in seconds], step.call_count


@pytest.mark.parametrize(("seconds", "share"), [(every_ten_seconds, 0.2), (lambda: parked(3000), 0.06)])
def test_spans_take_few_steps_and_agree_with_a_step_each_second(seconds, share):
    seconds, made, plain = seconds(), borrowed(), borrowed()
    estimates, steps = counting_steps(made, seconds)
    with patch.object(LearningNarx, "outlook", return_value=None):
        expected, all_steps = counting_steps(plain, seconds)
    assert steps < share * all_steps
    assert [estimate.time_s for estimate in estimates] == [sample.time_s for sample in seconds]
    for name, most in (("soc", 0.003), ("soc_sigma", 0.02), ("soc_display", 0.01)):
        assert np.abs(column(estimates, name) - column(expected, name))[100:].max() < most
    made.note(estimates[-1])
    assert made.lifetime.observed_s == len(seconds)
    assert made.lifetime.lifetime_discharged_ah - made.lifetime.lifetime_charged_ah == pytest.approx(
        plain.lifetime.lifetime_discharged_ah - plain.lifetime.lifetime_charged_ah, abs=0.005
    )


def test_a_run_gives_what_the_steps_do():
    made, seconds = borrowed(), every_ten_seconds()[:600]
    seconds[300] = seconds[300]._replace(current_a=None)
    stepped, ran = [made.step(sample) for sample in seconds], borrowed().run(seconds)
    assert len(set(map(id, ran.standing))) < 0.3 * len(seconds)
    for name in ("soc", "soc_sigma", "soc_display"):
        np.testing.assert_array_equal(np.array(ran.column(name), float), column(stepped, name))


def test_asking_for_advice_or_a_snapshot_changes_no_estimate():
    made, asked = borrowed(), borrowed()
    for sample in every_ten_seconds()[:600]:
        estimate = asked.step(sample)
        assert estimate == made.step(sample)
        assert asked.advise(estimate).remaining_energy_wh > 0
        assert json.loads(json.dumps(asked.snapshot()))["soc"] == estimate.soc


@pytest.mark.parametrize(
    ("change", "status"),
    [
        ({"current_a": None}, Status.STALE),
        ({"current_a": float("nan")}, Status.STALE),
        ({"current_a": 1e6}, Status.STALE),
    ],
)
def test_a_bad_second_is_not_hidden_in_a_span(change, status):
    made, (*before, last) = borrowed(), parked(400)
    assert [made.step(sample) for sample in before][-1].status is Status.OK
    assert made.step(last._replace(**change)).status is status


def test_an_unplugged_thermometer_is_named_as_soon_on_a_parked_pack():
    made = borrowed()
    faults = [made.step(s._replace(temperature_c=-40.0) if s.time_s >= 400 else s).fault for s in parked(420)]
    assert faults.index(InputFault.TEMPERATURE_WRONG) == 405
