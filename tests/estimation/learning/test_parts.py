"""The learner's parts, each without the others."""

import gc
import weakref
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsd.bundle import load_bundle
from bmsd.estimation.learning.library import SOCS, load_library
from bmsd.estimation.learning.load import CountError
from bmsd.estimation.learning.memory import Memory
from bmsd.estimation.learning.observer import Observer
from bmsd.estimation.learning.rows import Rows
from bmsd.estimation.learning.solver import solve_chain
from bmsd.estimation.learning.thinning import MAX_ROWS


def library(name):
    return load_library(load_bundle(name))


@given(st.integers(1, 300), st.integers(0, 1000))
def test_the_chain_is_solved_as_a_dense_matrix_would_be(count, seed):
    rng = np.random.default_rng(seed)
    ties, right = 10 ** rng.uniform(-2, 6, count - 1), rng.normal(size=(count, 3))
    diagonal = 1 + np.append(ties, 0) + np.append(0, ties)
    dense = np.diag(diagonal) - np.diag(ties, 1) - np.diag(ties, -1)
    np.testing.assert_allclose(solve_chain(diagonal, -ties, right), np.linalg.solve(dense, right), atol=1e-7)


@pytest.mark.parametrize(
    ("name", "flat", "count", "middle_v"),
    [("nmc", False, 32, 3.78), ("lfp", True, 3, 3.29), ("nimh", False, 1, 1.3)],
)
def test_a_library_holds_one_chemistry(name, flat, count, middle_v):
    curves_v = library(name).curves_v
    assert (library(name).flat, len(curves_v)) == (flat, count)
    assert (np.diff(curves_v) > 0).all()
    assert curves_v[:, np.searchsorted(SOCS, 0.5)] == pytest.approx(middle_v, abs=0.16)


def test_a_replaced_circuit_is_freed_at_once():
    """A daemon with many packs seldom makes a full collection, and each fit leaves a circuit."""
    cell = replace(library("nmc").unknown_cell, fits=1)
    cell.circuit.near(0.5, 25.0)
    circuit = weakref.ref(cell.circuit)
    gc.disable()
    try:
        del cell
        assert circuit() is None
    finally:
        gc.enable()


def test_held_readings_count_less_surely_than_fresh_ones():
    def sigma(spacing_s):
        error, loads = CountError(), np.random.default_rng(0).normal(0.3, 0.3, 3600 // spacing_s)
        return sum(error.push(c, 3.7 - 0.05 * c) for c in loads.repeat(spacing_s).tolist()) ** 0.5

    # An hour of 360 independent samples is off by 0.3 / sqrt(360).
    assert sigma(1) < 0.002
    assert sigma(10) == pytest.approx(0.3 / 360**0.5, rel=0.3)


def missing_after(*stretches):
    """Each is seconds, a C-rate, and the voltages at its ends."""
    observer = Observer(library("lfp"))
    for seconds, c_rate, *volts in stretches:
        for cell_v in np.linspace(*volts, seconds).tolist():
            observer.push(c_rate, cell_v)
    return observer.missing


def test_the_knee_ends_an_lfp_charge_with_or_without_a_taper():
    plateau = (3000, -0.3, 3.38, 3.42)
    assert missing_after(plateau) == 0
    assert 0 < missing_after(plateau, (240, -0.3, 3.42, 3.49)) < 0.02
    assert 0 < missing_after(plateau, (900, -0.05, 3.55, 3.55)) < 0.01


@pytest.mark.parametrize("held_v", [3.41, 3.43, 3.448])
@pytest.mark.parametrize("halving_s", [20, 120])
def test_a_taper_below_the_knees_voltage_is_a_full_charge(held_v, halving_s):
    taper = [(halving_s, -0.2 / 2**step, held_v, held_v) for step in range(4)] + [(30, 0, held_v, held_v)] * 9
    seen = [missing_after((3000, -0.2, 3.36, held_v), *taper[:count]) for count in range(len(taper))]
    assert seen[0] == 0
    assert 0 < max(seen) < 0.03


def test_a_cold_plateau_is_no_taper_when_the_charger_holds_it_or_stops():
    charge = (3000, -0.06, 3.39, 3.42)
    assert missing_after(charge, (3000, -0.04, 3.42, 3.42)) == 0
    for seconds in (30, 120, 240):
        assert missing_after(charge, (seconds, -0.015, 3.405, 3.405 - seconds / 20_000)) == 0


def test_a_full_cell_stays_full_on_float_and_a_cell_on_its_plateau_does_not_become_so():
    charge, floating = ((3000, -0.3, 3.38, 3.42), (240, -0.3, 3.42, 3.49)), (2000, -0.005, 3.375, 3.375)
    assert 0 < missing_after(*charge, floating) <= 0.01
    assert missing_after(*charge, (2000, 0.01, 3.45, 3.37)) == 0
    assert missing_after(*charge, (600, 0.2, 3.3, 3.3), (2000, -0.02, 3.375, 3.375)) == 0


def test_a_drain_is_a_sensors_offset_only_where_no_plateau_could_read_so_high():
    charge = (3000, -0.3, 3.38, 3.42), (240, -0.3, 3.42, 3.49), (100, 0.0, 3.49, 3.41)
    assert missing_after(*charge, (9000, 0.01, 3.41, 3.41)) > 0
    assert missing_after(*charge, (9000, 0.01, 3.375, 3.375)) == 0


def test_a_charge_that_stops_under_a_frozen_voltage_is_not_full():
    for seconds in (200, 1500, 2500):
        assert missing_after((3000, -0.4, 3.39, 3.43), (seconds, 0.0, 3.43, 3.43)) == 0


def test_a_coarse_voltage_is_not_taken_at_its_word_in_a_taper():
    taper = [(900, -c_rate, 3.425, 3.425) for c_rate in (0.2, 0.1, 0.06, 0.05, 0.05, 0.05)]
    assert missing_after((3000, -0.2, 3.4, 3.425), *taper) > 0
    assert missing_after((3000, -0.2, 3.4, 3.4), *taper) == 0


def test_braking_and_a_step_up_in_the_charger_are_no_knee():
    assert missing_after((600, 0.2, 3.3, 3.3), (40, -1.5, 3.45, 3.55)) == 0
    assert missing_after((3000, -0.2, 3.36, 3.38), (60, -1.0, 3.46, 3.5)) == 0


def test_a_stop_is_a_cut_off_after_a_bend_that_no_rise_of_the_current_explains():
    charge, stop = ((5, 0.0, 3.33, 3.33), (3000, -0.3, 3.345, 3.37)), (5, 0.0, 3.36, 3.36)
    assert missing_after(*charge, (90, -0.3, 3.37, 3.39), stop) > 0
    assert missing_after(*charge, (90, -0.3, 3.37, 3.39)) == 0
    assert missing_after(*charge, (60, -0.45, 3.38, 3.39), (30, -0.3, 3.385, 3.384), stop) == 0
    assert missing_after(*charge, (90, -0.3, 3.395, 3.395), stop) == 0  # one count of a coarse signal


def test_a_year_of_rows_stays_bounded_and_keeps_its_first_days():
    memory = Memory()
    for number in range(36_500):
        memory.add([number / 100 if name == "cycles" else 0.0 for name in Rows._fields])
    cycles = memory.rows().cycles
    assert MAX_ROWS - 60 <= len(memory) <= MAX_ROWS
    assert cycles[0] == 0
    assert np.histogram(cycles, 3)[0].min() >= 60
    assert cycles[-1000:] == pytest.approx(np.arange(35_500, 36_500) / 100)


@pytest.mark.parametrize("rare_v", [3.4, 4.18])
def test_one_deep_discharge_or_full_charge_is_never_forgotten(rare_v):
    memory = Memory()
    for number in range(12_000):
        row = {"cycles": number / 100, "cell_v": rare_v if number == 500 else 3.9 + number % 20 / 100}
        memory.add([row.get(name, 0.0) for name in Rows._fields])
        if number == 510:
            assert memory.went_further(11)
            assert not memory.went_further(10)
    assert set(range(485, 515)) <= set(np.rint(100 * memory.rows().cycles))


def test_the_last_count_between_lfps_knees_is_never_forgotten():
    """A store is full each day of summer. It then takes 400 rows to run down, and is empty all winter."""
    summer = 0.8 + 0.2 * np.cos(np.arange(1500) * np.pi / 30)
    socs = np.concatenate([summer, np.linspace(1, 0.03, 400), np.full(6000, 0.03)])
    drawn = -np.diff(socs, prepend=1)
    columns = {
        "drawn": drawn,
        "cycles": np.cumsum(np.abs(drawn) + 0.005) / 2,
        "missing": 0.01 * (socs > 0.999),
        "cell_v": np.interp(socs, [0, 0.1, 0.3, 1], [3.0, 3.2, 3.29, 3.34]),
    }
    memory = Memory(library("lfp").telling_v)
    for row in np.column_stack([columns.get(name, 0 * socs) for name in Rows._fields]).tolist():
        memory.add(row)
    assert np.isin(columns["cycles"][1500:1900].astype("<f4"), memory.rows().cycles).all()


def test_a_parked_day_takes_few_rows():
    memory, observer = Memory(), Observer(library("nmc"))
    observer.push(0.001, 3.8)
    assert sum(memory.push(3.8, 20.0, observer) for _ in range(86_400)) < 12
