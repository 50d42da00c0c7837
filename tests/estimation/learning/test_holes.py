"""A borrowed model on a real car's log that is not whole: holes, missed trips, and charges stopped short."""

from functools import cache

import numpy as np
import pytest

from bmsd.bundle import load_bundle
from bmsd.estimation.circuit import SOC_GRID
from bmsd.estimation.learning.fit import Fit, finish
from bmsd.estimation.learning.library import load_library
from bmsd.estimation.learning.rows import Rows
from bmsd.estimation.types import InputFault
from tests.drives import column, estimator
from tests.packs import read_pack, samples_of


@cache
def car(shared, first_s, last_s):
    """The estimator, its estimates, and their errors against the car's own SOC."""
    spec, log = read_pack(shared / "data/packs/scut-car1")
    log = log[log.time_s.between(first_s, last_s)]
    made = estimator("nmc", capacity_ah=spec["capacity_ah"], series=spec["series"])
    estimates = [made.step(sample) for sample in samples_of(log)]
    true_socs = np.interp(column(estimates, "time_s"), log.time_s, log.reference_soc)
    return made, estimates, column(estimates, "soc") - true_socs


def test_a_dozen_holes_do_not_lose_the_count(shared):
    _, estimates, errors = car(shared, 378_000, 502_000)
    assert InputFault.FRAMES_REPEATED in {each.fault for each in estimates}
    assert np.ptp(errors[600:]) < 0.1


def test_a_hole_is_counted_as_the_drive_before_it_and_not_as_its_last_instant(shared):
    _, estimates, _ = car(shared, 378_000, 502_000)
    held = [each.soc for each in estimates if each.fault and 386_400 < each.time_s < 386_700]
    # The row that ends it is of braking at 0.7C.
    assert len(held) > 100
    assert held[-1] < held[0]


def test_trips_that_were_missed_do_not_make_the_curve_steeper():
    rng, cell = np.random.default_rng(0), load_library(load_bundle("nmc")).unknown_cell
    after_gap = np.arange(400) % 4 == 0
    socs = 0.95 - np.cumsum(0.01 + after_gap * rng.exponential(0.05, 400)) % 0.55
    cell_v = np.interp(socs, SOC_GRID, cell.ocv_v) + rng.normal(0, 0.003, 400)
    rows = Rows(*np.zeros((len(Rows._fields), 400)))._replace(
        drawn=np.full(400, 0.01 * cell.soh),
        variance=np.full(400, 0.002**2),
        after_gap=1.0 * (after_gap | (np.diff(socs, prepend=0) > 0)),
        cycles=np.arange(400) / 200,
        cell_v=cell_v,
        temperature_c=np.full(400, 25.0),
    )
    fit = Fit(rows, cell)
    finish(fit.locate()), finish(fit.refine())
    assert np.polyfit(socs, fit.socs, 1)[0] == pytest.approx(1, abs=0.025)


def test_the_first_charges_may_have_been_stopped_short(shared):
    made, estimates, errors = car(shared, 780_000, 893_000)
    assert made.learned_cell.full_seen
    assert np.mean(np.abs(errors) > 2 * column(estimates, "soc_sigma") + 0.02) < 0.05
