"""The multiple-model filter, on exact rest voltages of the library's own curves."""

import base64

import numpy as np
import pytest

from bmsd.bundle import load_bundle
from bmsd.estimation.filtering.candidates import Candidates
from bmsd.estimation.learning.library import SOCS, curve_of, load_library
from bmsd.estimation.learning.reader import RestVoltage
from bmsd.estimation.types import Belief

LMO, HIGH_NICKEL, MID_NICKEL = "nissan_leaf_2013", "molicel_p42a", "about_energy_nmc"


def fresh():
    library = load_library(load_bundle("nmc"))
    return Candidates(library, library.unknown_cell)


def go(candidates, name, first, last, seconds=3000, period_s=10):
    """Gives the last SOC. The cell has 95 % of its rating."""
    curve_v = curve_of(next(cell for cell in load_bundle("nmc").library if cell.name == name))
    socs = np.linspace(first, last, seconds // period_s + 1)
    for soc, drawn in zip(socs[1:], -np.diff(socs), strict=True):
        candidates.count(0.95 * 3600 * drawn, 0.0, period_s)
        belief = candidates.read(RestVoltage(float(np.interp(soc, SOCS, curve_v)), 0.015, 0.0, 0.0))
    return belief


@pytest.mark.parametrize("name", [LMO, HIGH_NICKEL, MID_NICKEL])
def test_a_discharge_tells_the_families_apart(name):
    candidates = fresh()
    first, last = go(candidates, name, 0.6, 0.6, 60), go(candidates, name, 0.6, 0.15)
    assert abs(first.value - 0.6) < 2 * first.sigma
    assert last.value == pytest.approx(0.15, abs=0.03)
    assert last.sigma < 0.7 * first.sigma


def test_an_soc_that_only_lmo_explains_loses_its_likelihood_on_another_family():
    lmo, other = fresh(), fresh()
    go(lmo, LMO, 0.6, 0.2), go(other, MID_NICKEL, 0.8, 0.4)
    assert lmo.likelihood(Belief(0.2, 0.01)) > 4
    assert other.likelihood(Belief(0.2, 0.01)) < 0.25


@pytest.mark.parametrize(("woken", "moved"), [(0.3, False), (0.9, True)])
def test_a_gap_keeps_the_family_and_a_stale_first_reading_counts_for_nothing(woken, moved):
    candidates = fresh()
    go(candidates, LMO, 0.9, 0.3)
    candidates.interrupt()
    go(candidates, LMO, 1.2 - woken, 1.2 - woken, 5, period_s=1)
    assert go(candidates, LMO, woken, woken, 20, period_s=5).value == pytest.approx(woken, abs=0.04)
    assert (candidates.moved_chance > 0.5) == moved


def test_a_jump_with_no_gap_is_followed():
    candidates = fresh()
    go(candidates, MID_NICKEL, 0.95, 0.8)
    assert go(candidates, MID_NICKEL, 0.1, 0.1, 900).value == pytest.approx(0.1, abs=0.05)


def test_a_pack_that_is_charged_past_the_librarys_cells_is_not_called_full_below_that():
    candidates = fresh()
    assert go(candidates, MID_NICKEL, 0.6, 1.15).value > 1
    assert go(candidates, MID_NICKEL, 1.15, 1.0, 600).value < 0.95


@pytest.mark.parametrize("blip_c_rate", [0.0, 0.025])
def test_a_parked_packs_sensor_offset_is_not_taken_for_a_flat_curve(blip_c_rate):
    candidates, socs = fresh(), []
    for minute in range(72 * 60):
        candidates.count((0.005 + blip_c_rate * (minute % 60 == 59)) * 60, 0.0, 60)
        socs.append(candidates.read(RestVoltage(3.7, 0.015, 0.0, 0.0)).value)
    assert socs[-1] == pytest.approx(socs[10], abs=0.05)


def test_what_was_found_of_the_family_is_saved():
    before, after = fresh(), fresh()
    assert before.snapshot(0.0) is None
    soc = go(before, LMO, 0.9, 0.35).value
    after.restore(before.snapshot(0.0))
    assert go(after, LMO, 0.35, 0.35, 20).value == pytest.approx(soc, abs=0.005)
    assert go(fresh(), LMO, 0.35, 0.35, 20).value > soc + 0.15


@pytest.mark.parametrize("values", [[], [1.0] * 14, [np.nan] * 16, [1.0] * 13 + [0.0] * 3])
def test_a_malformed_snapshot_is_refused(values):
    with pytest.raises(ValueError):  # noqa: PT011
        fresh().restore(base64.b64encode(np.array(values, "<f2").tobytes()).decode())


def test_a_small_load_at_each_stop_does_not_speak_for_a_flat_curve():
    candidates = fresh()
    for soc in np.arange(0.95, 0.6, -0.01):
        go(candidates, MID_NICKEL, soc, soc - 0.009, 200)
        last = go(candidates, MID_NICKEL, soc - 0.009, soc - 0.01, 300)
    assert last.value == pytest.approx(0.6, abs=0.03)


def test_a_parked_pack_that_wakes_often_keeps_its_soc_and_its_doubt():
    candidates, socs = fresh(), []
    for cell_v in np.random.default_rng(0).normal(3.85, 0.002, 100):
        for _ in range(12):
            candidates.count(0.0, 0.0, 10)
            soc = candidates.read(RestVoltage(cell_v, 0.015, 0.0, 0.0))
        socs.append(soc)
        candidates.interrupt()
    assert socs[-1].value == pytest.approx(socs[0].value, abs=0.03)
    assert socs[-1].sigma > 0.8 * socs[0].sigma


@pytest.mark.parametrize("name", [LMO, HIGH_NICKEL, MID_NICKEL])
@pytest.mark.parametrize("lowest", [0.75, 0.7])
def test_unseen_top_ups_between_short_trips_do_not_speak_for_a_flat_curve(name, lowest):
    candidates, errors = fresh(), []
    for _ in range(12):
        errors.append(abs(go(candidates, name, 0.8, lowest, 900, period_s=5).value - lowest))
        candidates.interrupt()
    assert errors[-1] < errors[0] + 0.03
