"""The methods on recordings."""

import numpy as np
import pytest

from bmsd.bundle import load_bundle
from bmsd.simulation import PACKS, Pack
from bmsd.training.methods import nimh
from tests.comparison import measured, papers
from tests.comparison.bench import measured_table

NIMH = PACKS["nimh"]
# autotwin-bselib's EKF, fitted to the same logs and scored the same way.
FITTED_EKF = {
    "rmse_known": 0.94,
    "rmse_offset": 1.35,
    "rmse_wrong": 0.88,
    "rmse_cold": 0.85,
    "rmse_noisy": 0.97,
}


@pytest.mark.slow
def test_on_calce_the_ekf_matches_a_fitted_one_and_the_observer_recovers(shared, calce_bundle):
    folder = shared / "data" / "cells" / "calce_inr18650_20r"
    ekf, anoe = (measured.score(shared, folder, calce_bundle, method) for method in ("ekf", "anoe"))
    assert [name for name, limit in {**FITTED_EKF, "worst": 5.4}.items() if ekf[name] > limit] == []
    assert max(anoe["rmse_wrong"], anoe["rmse_wrong_midway"]) < 3


def test_the_nimh_fit_computes_what_the_simulator_does():
    pack, rows, temperatures = Pack(NIMH, soc=0.6, ideal=True), [], []
    for current_a in np.repeat(np.random.default_rng(0).uniform(-25, 30, 60), 10):
        temperatures.append(pack.temperature_c)
        rows.append(pack.step(current_a, protect=False))
    _, current_a, voltage_v, *_ = np.array(rows).T
    log = nimh.Recording(current_a / NIMH.capacity_ah, voltage_v / NIMH.series, np.array(temperatures))
    assert nimh.voltages(NIMH, log, 0.6, 0.0) == pytest.approx(log.cell_v, abs=1e-6)


def test_the_nimh_pack_follows_drives_that_it_was_not_fitted_to(shared):
    paths = sorted((shared / "data" / "cells" / "nimh-insight-pack").glob("day2*"))
    errors_v = [
        nimh.error_v(NIMH, nimh.Recording.read(path, NIMH.capacity_ah, NIMH.series)) for path in paths
    ]
    assert max(errors_v) < 0.017  # one step of the car's voltage reading


def test_the_nimh_model_follows_counted_charge_on_the_insight(shared):
    bundle, paths = load_bundle("nimh"), (shared / "data" / "cells" / "nimh-insight-pack").glob("*drive*")
    drives = [papers.insight_drive(bundle, measured_table(path)) for path in paths]
    assert bundle.simulated
    assert len(drives) == 7
    # It may correct its unknown start, by as much as it said that it might be wrong.
    assert all(drive["apart"] < 2 * drive["first_sigma"] for drive in drives)
    assert np.median([drive["apart"] for drive in drives]) < 0.03
