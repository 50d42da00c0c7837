"""A cathode that the owner names. The packs are simulated, on curves of the library."""

import json
from dataclasses import replace

import numpy as np
import pytest

import bmsd
from bmsd.bundle import load_bundle
from bmsd.estimation.learning.library import SOCS, curve_of, load_library
from bmsd.simulation.specs import BLEND
from tests.drives import column, drive, estimator, run, soc_errors

CELLS = {cell.name: cell for cell in load_bundle("nmc").library}
PACK = {"capacity_ah": 40, "series": 14}


def rest_v(name, soc):
    return np.interp(soc, SOCS, curve_of(CELLS[name]))


def parked(name, soc):
    seconds = np.arange(120.0)
    columns = {"current_a": 0.0, "voltage_v": 14 * rest_v(name, soc), "temperature_c": 25.0}
    return {"time_s": seconds} | {key: np.full_like(seconds, value) for key, value in columns.items()}


@pytest.mark.parametrize("name", ["nissan_leaf_2013", "samsung_40t", "calce_cs2"])
def test_it_tells_what_one_voltage_cannot(name):
    unnamed, named = (
        abs(bmsd.estimate(parked(name, 0.55), "nmc", cathode=cathode, **PACK)["soc"][-1] - 0.55)
        for cathode in (None, CELLS[name].family.lower())
    )
    assert named < min(0.035, unnamed / 2)


def test_the_measurements_overrule_a_wrong_one():
    socs = np.linspace(0, 1, 41)
    spec = replace(BLEND, ocv_soc=tuple(socs), ocv_v=tuple(rest_v("about_energy_nmc", socs)))
    rows = drive(7000, spec=spec, soh=0.9, initial_soc=0.8, pace=8)
    estimates = run(estimator("nmc", cathode="LMO", **PACK), rows)
    errors = soc_errors(estimates, rows)
    assert errors[5000:].max() < 0.04 < 0.1 < errors[10]
    assert np.mean(errors > 2 * column(estimates, "soc_sigma")) < 0.05


def test_what_was_saved_without_one_is_restored_with_one():
    first, later = (estimator("nmc", cathode=cathode, **PACK) for cathode in (None, "LCO"))
    rows = drive(3010, spec=BLEND, initial_soc=0.9, pace=8)
    last = run(first, rows[:3000])[-1]
    later.restore(*json.loads(json.dumps([first.snapshot(), first.archive()])))
    assert later.learning() == first.learning()
    assert run(later, rows[3000:])[0].soc == pytest.approx(last.soc, abs=0.01)


def test_it_leaves_the_signs_of_full_and_of_faults_alone():
    plain, named = (load_library(load_bundle("nmc"), cathode) for cathode in (None, "LMO"))
    assert (named.typical_v == plain.typical_v).all()
    assert named.weights.max() > 0.7 > plain.weights.max()


@pytest.mark.parametrize(
    ("model", "cathode", "remedy"),
    [
        ("nmc", "NCA", "choose high-nickel, mid-nickel, LCO, LMO"),
        ("nmc", "", "choose"),
        ("lfp", "LMO", "leave it out"),
    ],
)
def test_one_that_the_model_lacks_is_refused(model, cathode, remedy):
    with pytest.raises(bmsd.InputError, match=f"cathode '{cathode}'.*{remedy}"):
        bmsd.Estimator(model, cathode=cathode, **PACK)
