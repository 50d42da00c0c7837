from copy import copy

import numpy as np
import pytest

from bmsd.bundle import load_bundle
from bmsd.estimation.bias import LABELS_PART
from bmsd.estimation.filtering.anchors import EMPTY_SOC, Anchors, Empty, Full
from bmsd.estimation.health import trigger
from bmsd.estimation.health.classes import soh_class
from bmsd.estimation.health.evidence import ClassEvidence
from bmsd.estimation.health.tracker import HealthTracker
from bmsd.estimation.narx.features import NAMES, Features
from bmsd.estimation.types import Belief
from tests.drives import estimator
from tests.estimation.diagnosis.test_faults import DRIVES, SERIES, measured


@pytest.mark.parametrize(
    ("soh", "number"), [(1.1, 1), (0.951, 1), (0.95, 2), (0.9, 3), (0.851, 3), (0.801, 4), (0.8, 5), (0.3, 5)]
)
def test_classes(soh, number):
    assert soh_class(soh) == number


def test_a_figure_wavering_at_an_edge_keeps_its_class():
    tracker = HealthTracker()
    for soh in [0.91, *[0.899, 0.901] * 5]:
        tracker.update(Belief(soh, 0.01), None, 10)
        assert tracker.health.soh_class == soh_class(tracker.health.soh) == 2
    tracker.update(Belief(0.89, 0.01), None, 10)
    assert tracker.health.soh_class == 3


def test_a_stored_figure_stands_until_the_evidence_is_good_or_against_it():
    tracker = HealthTracker()
    tracker.trust(1.0)
    tracker.update(Belief(0.9, 0.08), None, 10)
    assert tracker.health.soh == 1.0
    tracker.update(Belief(0.8, 0.05), None, 10)
    assert tracker.health.soh == pytest.approx(0.8)


@pytest.mark.parametrize(("validation_rmse", "waits"), [(0.009, True), (0.025, False)])
def test_a_close_fit_to_a_vehicles_logs_gives_no_soh_from_a_short_stretch(shared, validation_rmse, waits):
    samples, _ = measured(shared, DRIVES["nmc"][0], 9000)

    def seconds_without_soh(model):
        made = estimator(model, capacity_ah=120, series=SERIES, borrowed=False)
        return sum(made.step(sample).soh is None for sample in samples)

    field = copy(load_bundle("nmc"))
    parts = {LABELS_PART: {}, "narx": field.parts["narx"] | {"validation_rmse": validation_rmse}}
    field.manifest = field.manifest.model_copy(update={"parts": field.parts | parts})
    assert (seconds_without_soh(field) > seconds_without_soh("nmc") + 600) is waits


def test_one_odd_buffer_does_not_move_the_class():
    evidence = ClassEvidence([0.975, 0.925, 0.875, 0.825, 0.775], 0.012)
    for probabilities in [[0.05, 0.9, 0.03, 0.01, 0.01]] * 12 + [[0.01, 0.01, 0.03, 0.9, 0.05]]:
        evidence.add(np.array(probabilities), 0.0)
    assert soh_class(evidence.belief.value) == 2


def buffers(currents_a):
    features, buffer = Features(), trigger.Buffer(120)
    for second, current_a in enumerate(currents_a):
        features.push(current_a / 60, 3.7 - 0.0001 * second, 20.0)
        if window := buffer.push(features.values(), 0.8 - 0.0002 * second, 0, 0.1):
            yield dict(zip(trigger.NAMES, window, strict=True))


def test_the_trigger_counts_throughput_and_not_net_charge():
    rule = trigger.Trigger(120, 12 / 60, 0.2)
    busy, calm = buffers([360.0, -360.0] * 60 + [100.0] * 130)
    assert (busy["throughput"], busy["charge"]) == pytest.approx((0.2, 0.0))
    assert rule.fires(busy["throughput"])
    assert not rule.fires(calm["throughput"])
    assert (calm["delta_soc"], calm["delta_v"], calm["temperature_c"]) == pytest.approx((-0.024, -0.012, 20))
    assert calm["energy_v"] == pytest.approx(100 / 60 / 30 * 3.68205)


def test_features_are_the_same_for_one_log_and_for_many():
    c_rates = np.random.default_rng(0).normal(size=(700, 3))
    together, alone, biased = Features(), Features(), Features()
    for c_rate in c_rates:
        together.push(c_rate, 3.7 - 0.05 * c_rate, 25.0)
        alone.push(c_rate[1], 3.7 - 0.05 * c_rate[1], 25.0)
        biased.push(c_rate[1] + 0.3, 3.7 - 0.05 * c_rate[1], 25.0)
    np.testing.assert_allclose(np.array(np.broadcast_arrays(*together.values()))[:, 1], alone.values())
    np.testing.assert_allclose(biased.values(0.3), alone.values())
    assert alone.values()[NAMES.index("resistance_v_per_c")] == pytest.approx(0.05, rel=0.001)


@pytest.mark.parametrize(("volts_after_gap", "counted"), [(4.19, True), (3.9, False)])
def test_capacity_is_counted_from_full_to_empty(volts_after_gap, counted):
    anchors = Anchors(Full(4.18, [(0.05, 1.0, 0.002)]), Empty(2.7, (0.8, 1.2), None))
    no_offset = Belief(0.0, 0.001)
    for c_rate in np.linspace(-0.3, -0.05, 300):
        anchors.push(c_rate, 4.2, 25.0, no_offset)
    assert anchors.soc.value == 1.0
    anchors.interrupt()
    for cell_v in np.linspace(volts_after_gap, 2.7, 3240):
        anchors.push(1.0, cell_v, 25.0, no_offset)
    assert anchors.soc.value == EMPTY_SOC
    assert (anchors.soh and anchors.soh.value) == (pytest.approx(0.9 / (1 - EMPTY_SOC)) if counted else None)


def test_a_small_doubt_widens_the_counted_capacity_and_a_large_one_drops_it():
    def counted(doubt_sigma):
        anchors = Anchors(Full(4.18, [(0.05, 1.0, 0.002)]), Empty(2.7, (0.8, 1.2), None))
        for c_rate in np.linspace(-0.2, -0.04, 100):
            anchors.push(c_rate, 4.2, 25.0, Belief(0.0, 0.0))
        anchors.widen(doubt_sigma)
        for cell_v in np.linspace(4.0, 2.7, 3240):
            anchors.push(1.0, cell_v, 25.0, Belief(0.0, 0.0))
        return anchors.soh

    assert counted(0.004).value == counted(0.0).value == pytest.approx(0.9, abs=0.005)
    assert counted(0.004).sigma > 1.5 * counted(0.0).sigma
    assert counted(0.03) is None
