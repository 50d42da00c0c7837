import json
from dataclasses import asdict, replace

import numpy as np
import pytest

from bmsd.config import load_config
from bmsd.errors import InputError
from bmsd.estimation.advice.lifetime import MAX_SOH_POINTS, Lifetime
from bmsd.estimation.advice.types import Advice, Extremes, Limits
from bmsd.estimation.estimator import Estimator
from bmsd.estimation.types import Sample, Status
from bmsd.simulation import PACKS, Load, Pack, Scenario, simulate
from tests.circuits import pack_model
from tests.comparison.advice import LIMITS, held_at_the_limits, on_a_drive, used
from tests.comparison.bench import measured_table, rms

SPEC = PACKS["nmc-48v"]


def new_estimator(limits=LIMITS, **options):
    return Estimator(pack_model(), method="ekf", limits=limits, **options)


def driven(limits=LIMITS, **scenario):
    """An estimator after a short drive, and its last estimate."""
    scenario, estimator = (
        Scenario(**{"initial_soc": 0.6, "duration_s": 200, **scenario}),
        new_estimator(limits),
    )
    estimator.resume(scenario.initial_soc, scenario.soh)
    return estimator, [estimator.step(row.sample) for row in simulate(scenario)][-1]


def limits_of(advice):
    return {name: value for name, value in asdict(advice).items() if "_limit_" in name}


@pytest.mark.parametrize(("soh", "ambient_c"), [(1.0, 25), (0.8, 5)])
def test_the_limits_keep_every_cell_in_bounds_and_are_not_timid(soh, ambient_c):
    pack = Pack(SPEC, soh=soh, soc=0.85, ambient_c=ambient_c, seed=11)
    rows, ends = held_at_the_limits(new_estimator(), pack, 4000)
    assert min(row.cell_min_v for row in rows) >= LIMITS.min_cell_v
    assert max(row.cell_max_v for row in rows) <= LIMITS.max_cell_v
    assert -LIMITS.charge_a - 1 <= min(row.current_a for row in rows)
    assert max(row.current_a for row in rows) <= LIMITS.discharge_a + 1
    assert min(row.soc for row in rows) < 0.15
    assert np.median([used(row) for row in ends]) > 0.8


def test_without_cell_readings_the_limits_keep_the_pack_in_bounds():
    rows, ends = held_at_the_limits(new_estimator(), Pack(SPEC, soc=0.85, seed=12), 3000, cells=False)
    assert len(ends) > 50
    assert all(LIMITS.min_cell_v <= row.voltage_v / 14 <= LIMITS.max_cell_v for row in rows)


def test_a_longer_pulse_a_weak_cell_and_a_doubtful_soc_each_lower_the_limits():
    estimator, estimate = driven(replace(LIMITS, discharge_a=3000, charge_a=3000))
    plain = estimator.advise(estimate)
    assert plain.discharge_limit_2s_a > plain.discharge_limit_10s_a > plain.discharge_limit_30s_a > 0
    assert plain.charge_limit_2s_w > plain.charge_limit_10s_w > plain.charge_limit_30s_w > 0
    mean_v = estimator.advisor.state(estimate).cell_v
    weak = estimator.advise(estimate, Extremes(mean_v - 0.2, mean_v))
    assert weak.discharge_limit_10s_a < 0.75 * plain.discharge_limit_10s_a
    assert weak.charge_limit_10s_a == plain.charge_limit_10s_a
    doubtful = limits_of(estimator.advise(replace(estimate, soc_sigma=0.07)))
    assert all(doubtful[name] < value for name, value in limits_of(plain).items())


def test_the_limits_fade_towards_a_temperature_limit():
    estimator, estimate = driven(Limits(discharge_a=100, charge_a=50))
    found = [estimator.advise(estimate, None, Extremes(coldest_c, 25)) for coldest_c in (10, 2.5, -1)]
    assert [advice.charge_limit_2s_a for advice in found] == pytest.approx([50, 25, 0])
    assert found[2].discharge_limit_2s_a == pytest.approx(100)
    assert estimator.advise(estimate, None, Extremes(25, 61)).discharge_limit_2s_w == 0


@pytest.mark.parametrize("status", [Status.CONVERGING, Status.DEGRADED])
def test_limits_are_withheld_unless_the_status_is_ok(status):
    estimator, estimate = driven()
    advice = estimator.advise(replace(estimate, status=status))
    assert set(limits_of(advice).values()) == {None}
    assert status in advice.limits_withheld
    assert advice.remaining_energy_wh > 0


def test_what_lacks_an_input_is_unknown():
    estimator, estimate = driven()
    assert "cells" in estimator.advise(estimate, cells_missing=True).limits_withheld
    assert estimator.advise(estimator.step(Sample(201, 0, 53, None))).limits_withheld == "no temperature"
    assert estimator.advise(estimator.step(Sample(202, 0, None, 25))) == Advice(limits_withheld="no voltage")
    stale = estimator.step(Sample(203, None, None, None))
    assert estimator.advise(stale) == Advice(limits_withheld="the status is stale")


def test_the_measured_resistance_outlasts_a_cold_night():
    estimator, _ = driven(soh=0.8, temperature_c=30, ideal=True)
    morning = Pack(SPEC, soh=0.8, soc=0.55, ambient_c=8, ideal=True)
    estimate = estimator.step(morning.step(0.0).sample._replace(time_s=40_000))
    predicted_v = estimator.advisor.state(estimate).change_v(np.array([3.0]), np.array([2.0])).item()
    rested_v = morning.cell_v[0]
    assert predicted_v == pytest.approx(
        [morning.step(180.0) for _ in range(2)][-1].cell_min_v - rested_v, rel=0.15
    )


def test_energy_and_time_to_empty_are_what_the_pack_goes_on_to_give():
    limits, scenario = Limits(min_cell_v=2.7), {"load": Load.CURRENT, "c_rate": 2, "initial_soc": 0.6}
    rest = list(simulate(Scenario(**scenario)))[400:]
    estimator, estimate = driven(limits, duration_s=400, **scenario)
    advice = estimator.advise(estimate)
    assert advice.remaining_energy_wh == pytest.approx(
        sum(r.current_a * r.voltage_v for r in rest) / 3600, rel=0.03
    )
    assert advice.time_to_empty_s == pytest.approx(len(rest), rel=0.03)
    assert advice.time_to_full_s is None
    aged = estimator.advise(replace(estimate, soh=0.8))
    assert aged.remaining_energy_wh == pytest.approx(0.8 * advice.remaining_energy_wh, rel=0.02)
    assert advice.predicted_voltage_v == pytest.approx(rest[0].voltage_v, abs=0.4)
    assert advice.voltage_residual_v == pytest.approx(
        rest[0].voltage_v - advice.predicted_voltage_v, abs=0.05
    )


def test_time_to_full_includes_the_constant_voltage_phase():
    scenario = {"load": Load.CHARGE, "c_rate": 3, "initial_soc": 0.5, "temperature_c": 10}
    estimator, estimate = driven(Limits(max_cell_v=4.2), **scenario)
    advice, left_s = estimator.advise(estimate), len(list(simulate(Scenario(**scenario)))) - 200
    assert left_s > 1.5 * 3600 * (1 - estimate.soc) / 3
    assert advice.time_to_full_s == pytest.approx(left_s, rel=0.3)
    assert advice.time_to_empty_s is None


def test_a_resting_pack_has_no_time_to_empty_or_full():
    estimator, estimate = driven(load=Load.REST)
    advice = estimator.advise(estimate)
    assert (advice.time_to_empty_s, advice.time_to_full_s) == (None, None)


@pytest.mark.slow
def test_energy_and_voltage_under_load_on_the_calce_drives(shared, calce_bundle):
    paths = sorted(shared.glob("data/cells/calce_inr18650_20r/test/*"))
    drives = [on_a_drive(calce_bundle, measured_table(path), "ekf") for path in paths]
    assert max(np.abs(drive["energy"]).max() for drive in drives) < 3
    for seconds, limit_mv in ((2, 15), (10, 15), (30, 30)):
        assert rms(np.concatenate([drive[seconds] for drive in drives])) < limit_mv


def test_the_lifetime_counts_what_flowed_and_survives_a_restart():
    estimator = new_estimator()
    for time_s, current_a, degrees in [(n, 120, 50) for n in range(30)] + [
        (n, -60, -5) for n in range(9000, 9060)
    ]:
        estimator.step(Sample(time_s, current_a, 53 - current_a / 500, degrees))
    estimator.step(Sample(9060, None, None, None))
    restarted = new_estimator(capacity_ah=50)
    restarted.restore(json.loads(json.dumps(estimator.snapshot())))
    record = restarted.lifetime
    assert (record.lifetime_discharged_ah, record.lifetime_charged_ah) == pytest.approx((1, 1))
    assert (record.lifetime_discharged_wh, record.lifetime_charged_wh) == pytest.approx((52.76, 53.12))
    assert record.equivalent_full_cycles == pytest.approx(1 / 60)
    assert (record.observed_s, record.hot_s, record.cold_s) == (90, 30, 60)


@pytest.mark.parametrize(
    "damage",
    [
        {"lifetime": {"hot_s": -1}},
        {"lifetime": {"soh_history": [[1]]}},
        {"lifetime": 3},
        {"drive": [1, 1, 1, 0]},
    ],
)
def test_a_malformed_record_is_refused_and_changes_nothing(damage):
    estimator, _ = driven(duration_s=10)
    with pytest.raises(ValueError, match="malformed"):
        estimator.restore(estimator.snapshot() | {"lifetime": {}} | damage)
    assert estimator.lifetime.observed_s == 10


def test_hovering_near_empty_is_one_deep_discharge():
    record = Lifetime()
    for soc in (0.5, 0.04, 0.06, 0.03, None, 0.1, 0.04, 0.2, 0.01):
        record.push(1.0, 50.0, 25.0, 0.1, soc)
    assert record.deep_discharges == 2


def test_the_soh_history_notes_changes_and_stays_bounded():
    record = Lifetime()
    for day, soh in enumerate((1.0, 0.998, 0.99, 0.99)):
        record.observed_s += 3600
        record.note_soh(soh, day * 86_400)
    assert [(point.unix_s, point.soh) for point in record.soh_history] == [(0, 1.0), (172_800, 0.99)]
    for month in range(2, 600):
        record.observed_s += 3600
        record.note_soh(0.9, month * 31 * 86_400)
    assert len(record.soh_history) <= MAX_SOH_POINTS
    assert (record.soh_history[0].soh, record.soh_history[-1].unix_s) == (1.0, 599 * 31 * 86_400)
    assert Lifetime.from_snapshot(json.loads(json.dumps(record.snapshot()))) == record


def test_limits_come_from_the_configuration(tmp_path):
    def limits(text):
        (tmp_path / "bmsd.toml").write_text(f'[[pack]]\nname = "p"\nmodel = "nmc"\n[pack.limits]\n{text}')
        return load_config(tmp_path / "bmsd.toml").packs[0].limits.to_limits()

    assert limits("charge_a = 0\ncharge_temperature_c = [5, 40]") == Limits(
        charge_a=0, charge_temperature_c=(5, 40)
    )
    for text in (
        "min_cell_v = 42",
        "min_cell_v = 4\nmax_cell_v = 3",
        "charge_a = -9",
        "charge_temperature_c = [9, 0]",
    ):
        with pytest.raises(InputError, match="limits"):
            limits(text)
