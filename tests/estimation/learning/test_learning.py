"""The whole estimator on a borrowed model. The packs are simulated, but for the last test's."""

import json
from dataclasses import replace
from functools import cache
from unittest.mock import Mock

import numpy as np
import pytest

from bmsd.estimation.advice.types import Limits
from bmsd.estimation.diagnosis.findings import VOLTAGE_FROZEN
from bmsd.estimation.display import MAX_STEP
from bmsd.estimation.learning import learner
from bmsd.estimation.learning.progress import Need, Stage, capacity_words
from bmsd.estimation.types import Sample, Status
from bmsd.simulation import Load, Scenario
from bmsd.simulation.specs import BLEND, NMC_48V
from tests.comparison.packs import figures
from tests.drives import column, drive, estimator, run, soc_errors

LFP = replace(
    BLEND,
    cutoff_v=2.5,
    full_v=3.6,
    nominal_v=3.2,
    ocv_soc=(0, 0.03, 0.08, 0.2, 0.3, 0.58, 0.66, 0.96, 0.985, 1),
    ocv_v=(2.6, 3.05, 3.19, 3.245, 3.28, 3.29, 3.325, 3.335, 3.38, 3.56),
    hysteresis_v=0.008,
    cell_capacity_spread=0.002,
)


def life(duration_s=7000, **changes):
    return drive(duration_s, **{"spec": BLEND, "soh": 0.88, "initial_soc": 0.6, "pace": 8} | changes)


def borrowed(model="nmc", **options):
    return estimator(model, **{"capacity_ah": 40, "series": 14} | options)


def resumed(saved, **options):
    made = borrowed(**options)
    made.restore(*json.loads(saved))
    return made


@cache
def learned():
    """The estimates of one life, and what was saved at its end."""
    made = borrowed()
    estimates = run(made, life())
    return estimates, json.dumps([made.snapshot(), made.archive()], allow_nan=False)


def test_it_learns_the_pack_and_the_deviation_narrows_honestly():
    estimates, saved = learned()
    errors, sigmas = soc_errors(estimates, life()), column(estimates, "soc_sigma")
    assert errors[5000:].max() < 0.03
    assert sigmas[100] > 0.04 > sigmas[5000:].max()
    assert np.mean(errors > 2 * sigmas) < 0.05
    assert {estimate.status for estimate in estimates[2000:]} == {Status.OK}
    assert estimates[300].soh is None
    assert estimates[-1].soh == pytest.approx(0.88, abs=0.03)
    progress = resumed(saved).learning()
    assert (progress.stage, progress.need) == (Stage.LEARNED, None)
    assert progress.full_cell_v == pytest.approx(4.14, abs=0.02)


def test_no_fit_makes_the_display_jump():
    shown = column(learned()[0], "soc_display")[200:]
    assert np.abs(np.diff(shown)).max() <= MAX_STEP + 1e-9


def test_without_learning_nothing_is_learned():
    made = borrowed(learn=False)
    estimates = run(made, life()[:3000])
    assert (estimates[-1].soh, made.archive(), made.learning().stage) == (None, None, Stage.OFF)
    assert column(estimates, "soc_sigma").min() > 0.04
    assert estimator().learning() is None


def test_a_good_stored_soc_is_not_given_up_for_the_borrowed_curve():
    rows = life(1800, load=Load.ELECTRIC, initial_soc=0.5)
    assert soc_errors(run(borrowed(learn=False), rows), rows).min() > 0.08
    assert soc_errors(run(borrowed(soc=0.5, soh=0.88), rows), rows).max() < 0.02


def test_a_charge_in_a_gap_is_noticed_at_once():
    made, rows = resumed(learned()[1]), life(200, load=Load.ELECTRIC, initial_soc=0.9)
    run(made, life(100, load=Load.ELECTRIC, initial_soc=0.3))
    estimates = run(made, rows, lambda s: s._replace(time_s=s.time_s + 50_000))
    assert soc_errors(estimates, rows).max() < 0.06
    assert estimates[0].status is Status.CONVERGING
    assert estimates[-1].status is Status.OK


def test_a_stale_first_row_does_no_lasting_harm():
    made, rows = resumed(learned()[1]), life(200, load=Load.ELECTRIC, initial_soc=0.9)
    estimates = run(made, rows, lambda s: s._replace(voltage_v=52.0, current_a=0.0) if s.time_s < 6 else s)
    assert soc_errors(estimates, rows)[60:].max() < 0.03


def test_a_fast_charge_past_4_3_v_is_normal_life():
    spec = replace(NMC_48V, full_v=4.35, ocv_v=(*NMC_48V.ocv_v[:-4], 3.95, 4.07, 4.2, 4.349))
    rows = drive(2400, spec=spec, load=Load.CHARGE, c_rate=2.0, initial_soc=0.1)
    assert max(row.voltage_v for row in rows) / 14 > 4.34
    assert Status.DEGRADED not in {estimate.status for estimate in run(borrowed(capacity_ah=60), rows)}


HIGH_NICKEL = replace(NMC_48V, ocv_v=(*NMC_48V.ocv_v[:-6], 3.78, 3.86, 3.95, 4.056, 4.095, 4.199))


def stopping_at_80_percent(spec):
    made, time_s, pack = borrowed(capacity_ah=60), 0, Scenario(spec=spec, soh=0.95, initial_soc=0.8).pack()
    for _ in range(3):
        for current_a, end_soc in ((120, 0.25), (-120, 0.8)):
            while (pack.soc > end_soc) == (current_a > 0):
                time_s += 1
                estimate = made.step(pack.step(current_a * (0.4 + time_s // 20 % 2)).sample)
    return made, estimate


def test_an_owner_who_stops_at_80_percent_does_not_make_that_full():
    made, estimate = stopping_at_80_percent(NMC_48V)
    assert estimate.soc == pytest.approx(0.8, abs=0.05)
    assert made.learning().need is Need.FULL_CHARGE
    made.note(estimate)
    assert estimate.since_full_charge_s is None


def test_nor_does_one_whose_high_nickel_cells_rest_above_4_05_v_there():
    made, _ = stopping_at_80_percent(HIGH_NICKEL)
    assert made.learning().need is Need.FULL_CHARGE


def test_a_capacity_far_above_the_rating_is_reported_and_is_no_soh():
    made = borrowed(capacity_ah=22)
    estimate = run(made, life())[-1]
    assert (estimate.soh, made.learning().need) == (None, Need.RATING)
    assert estimate.capacity_ah == pytest.approx(0.88 * 40, rel=0.06)
    assert "far above the configured 22 Ah" in made.learning().summary

    corrected = resumed(json.dumps([made.snapshot(), made.archive()]))
    assert run(corrected, life()[:1])[0].soh == pytest.approx(0.88, abs=0.05)


def test_the_limits_reach_close_to_both_ends():
    for soc, name in ((0.12, "discharge_limit_10s_a"), (0.9, "charge_limit_10s_a")):
        made = resumed(learned()[1])
        estimate = run(made, life(300, load=Load.REST, initial_soc=soc))[-1]
        assert getattr(made.advise(estimate), name) > 20


def test_a_fit_that_is_worse_on_unseen_rows_is_refused(monkeypatch):
    def spoiled(rows, start, *more):
        yield
        return Mock(cell=replace(start, soh=start.soh / 2, fits=start.fits + 1))

    monkeypatch.setattr(learner, "fit_cell", fit := Mock(side_effect=spoiled))
    made = resumed(learned()[1])
    before = made.learning().fits
    run(made, life(2500))
    assert fit.call_count > 1
    assert made.learning().fits == before


def test_a_refused_fit_that_found_another_capacity_is_soon_tried_again(monkeypatch):
    saved = learned()[1]
    monkeypatch.setattr(learner, "_CHEAP_ROWS", 100)
    monkeypatch.setattr(learner, "_WAIT_S_PER_ROW", 0)

    def tries(share):
        def spoiled(rows, start, *more):
            yield
            return Mock(cell=replace(start, soh=share * start.soh, offset_c_rate=1.0))

        monkeypatch.setattr(learner, "fit_cell", fit := Mock(side_effect=spoiled))
        run(resumed(saved), life(3000))
        return fit.call_count

    assert tries(0.9) > 2 * tries(1.0) > 0


@pytest.mark.parametrize("fault", [{"voltage_v": 14 * 4.55}, {"voltage_v": None}, {"temperature_c": 150.0}])
def test_rows_under_a_fault_are_not_learned_from(fault):
    made = resumed(learned()[1])
    run(made, life(600), lambda s: s._replace(**fault))
    assert (
        made.archive()["learner"]["memory"]["rows"]
        == json.loads(learned()[1])[1]["learner"]["memory"]["rows"]
    )


@pytest.mark.parametrize("other", [{"soh": 0.65}, {"spec": replace(NMC_48V, capacity_ah=40.0), "soh": 1.0}])
def test_a_swapped_pack_is_learned_afresh(other):
    made, rows = resumed(learned()[1]), life(8000, seed=1, **other)
    estimates = run(made, rows)
    assert made.archive()["learner"]["swaps"] == 1
    assert estimates[-1].soh == pytest.approx(other["soh"], abs=0.06)
    assert soc_errors(estimates, rows)[-500:].max() < 0.05


def test_lfp_is_counted_from_the_knee_and_its_capacity_found_below_the_plateau():
    made, time_s = borrowed("lfp"), 0
    pack, errors = Scenario(spec=LFP, soh=0.8, initial_soc=0.6).pack(), []
    for _ in range(3):
        for current_a, end_soc in ((-30, 0.995), (60, 0.08)):
            while (pack.soc > end_soc) == (current_a > 0):
                time_s += 1
                estimate = made.step(
                    pack.step(current_a * (1 if current_a < 0 else 0.3 + time_s // 20 % 2)).sample
                )
                errors.append(abs(estimate.soc - pack.soc))
    assert max(errors[-4000:]) < 0.07
    assert estimate.soh == pytest.approx(0.8, abs=2 * estimate.soh_sigma)
    assert estimate.soh < 0.87  # the rating alone would say 0.91


@pytest.mark.parametrize("given", [False, True])
def test_lfp_joined_under_a_steady_load_is_not_judged_by_a_guessed_resistance(given):
    pack = Scenario(spec=LFP, initial_soc=0.6).pack()
    made = borrowed("lfp", soc=pack.soc if given else None)
    rows = [pack.step(current_a) for current_a in [40] * 600 + [0] * 600]
    estimates = run(made, rows)
    limits = 0.01 if given else 2 * column(estimates, "soc_sigma")
    assert (soc_errors(estimates, rows) < limits)[0 if given else 120 :].all()


@pytest.mark.parametrize("offset_a", [0.4, -0.4])
@pytest.mark.parametrize(("model", "spec"), [("lfp", replace(LFP, full_v=3.44)), ("nmc", BLEND)])
def test_a_store_that_floats_at_full_learns_its_sensors_offset(model, spec, offset_a):
    spec = replace(spec, current_noise_c=0.0005, cell_noise_v=0.0002)
    made, pack, errors = borrowed(model), Scenario(spec=spec, soh=0.93, initial_soc=0.9).pack(), []
    for _ in range(3):
        for current_a, seconds in ((-12, 10_000), (3, 12_000)):
            for _ in range(seconds):
                sample = pack.step(current_a * (0.7 + 0.6 * (pack.time_s // 200 % 2))).sample
                estimate = made.step(sample._replace(current_a=sample.current_a + offset_a))
                errors.append(abs(estimate.soc - pack.soc))
    assert made.learned_cell.offset_c_rate == pytest.approx(offset_a / 40, rel=0.15)
    assert max(errors[-22_000:]) < 0.02


def test_the_time_since_full_outlives_a_restart_where_the_date_is_known():
    made = resumed(learned()[1])
    estimate = run(made, life(200, load=Load.REST, initial_soc=1.0))[-1]
    made.note(estimate, 2e9)
    assert estimate.since_full_charge_s == 0
    made = resumed(json.dumps([made.snapshot(), made.archive()]))
    for unix_s, since_s in ((2e9 + 500, 500), (None, None), (2e9 - 500, None)):
        made.note(estimate := made.step(Sample(0, None, None, None)), unix_s)
        assert estimate.since_full_charge_s == since_s


@pytest.mark.parametrize(
    "damage",
    [{"ocv_v": [3.7]}, {"soh": -1}, {"soh": "x"}, {"impedance": {"warming": [1e9] * 4}}, {"more": 1}],
)
def test_a_malformed_archive_is_refused(damage):
    snapshot, archive = json.loads(learned()[1])
    archive["learner"]["cell"] |= damage
    with pytest.raises(ValueError, match="malformed"):
        borrowed().restore(snapshot, archive)


@pytest.mark.parametrize("other", [{"series": 15}, {"model": "lfp"}])
def test_what_was_learned_of_other_voltages_is_not_used(other):
    assert resumed(learned()[1], **other).learning().stage is Stage.STARTING


def test_the_first_days_of_a_real_car(shared):
    """The learner was tuned on this pack."""
    found = figures(shared, "scut-car1", share=0.12)
    limits = {"shape": 1.3, "level": 3.2, "capacity": 6, "not_ok": 1, "sigma": 3, "outside": 5, "swaps": 0}
    assert {name: found[name] for name, limit in limits.items() if not found[name] <= limit} == {}


@pytest.mark.parametrize("setting", [{"capacity_ah": 400}, {"series": 16}])
def test_a_setting_that_no_cell_explains_is_degraded(setting):
    estimates = run(borrowed(**setting), life()[:3000])
    assert np.mean([estimate.status is Status.DEGRADED for estimate in estimates]) > 0.15


def test_a_frozen_voltage_is_named_and_erases_nothing():
    made = resumed(learned()[1])
    estimates = run(made, life(5000), lambda s: s._replace(voltage_v=52.0))
    assert {estimate.reason for estimate in estimates[100:]} == {VOLTAGE_FROZEN.reason}
    assert (made.learning().stage, estimates[-1].soh) == (Stage.LEARNED, learned()[0][-1].soh)


def test_a_voltage_past_the_owners_full_is_no_error():
    estimates = run(borrowed(limits=Limits(max_cell_v=4.0)), life()[:4500])
    assert column(estimates, "soc")[3000:].max() == 1


def test_the_charge_limit_forgets_a_swapped_packs_full():
    made = resumed(learned()[1])
    run(made, life()[:1])
    assert made.advisor._charge.cell_v < 4.16
    made.advisor.follow(borrowed()._method.learner.cell)
    assert made.advisor._charge.cell_v == 4.2


def test_a_gateway_that_is_on_for_four_minutes_at_a_time_learns():
    made, rows = borrowed(), life(9600, load=Load.CURRENT, c_rate=0.2, initial_soc=0.95)
    for start in range(0, len(rows), 240):
        run(made, rows[start : start + 240])
        made = resumed(json.dumps([made.snapshot(), made.archive()]))
    assert made.learning().fits > 0


def test_suspicion_does_not_outlive_the_cell_that_it_was_about():
    snapshot, _ = json.loads(learned()[1])
    snapshot["learner"]["strikes"] = 2
    made = resumed(json.dumps([snapshot, None]))
    assert run(made, life()[:1000])[-1].status is not Status.DEGRADED
    assert made.learning().fits > 0


def test_a_mistyped_rating_loses_nothing_and_a_wrong_series_keeps_no_soh():
    mistyped = resumed(learned()[1], capacity_ah=3)
    made = resumed(json.dumps([mistyped.snapshot(), mistyped.archive()]))
    assert run(made, life()[:400])[-1].soh == pytest.approx(0.88, abs=0.04)
    assert run(resumed(learned()[1], series=15), life()[:1])[0].soh is None


def test_a_given_soh_outlives_a_restart_without_learning():
    made = resumed(json.dumps([borrowed(soh=0.7, learn=False).snapshot(), None]), learn=False)
    assert made._method.learner.cell.soh == 0.7


def test_a_capacity_of_any_size_is_in_plain_figures():
    words = [capacity_words(ah, ah / 10) for ah in (2.013, 55.44, 1204)]
    assert words == ["2.01 ± 0.40 Ah", "55.4 ± 11.1 Ah", "1204 ± 241 Ah"]
