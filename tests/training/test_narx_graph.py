import numpy as np
import pytest

from bmsd.bundle import load_bundle
from bmsd.bundle.manifest import FORMAT_VERSION
from bmsd.estimation.health.classes import NETWORKS
from bmsd.estimation.narx import kinetics, loop
from bmsd.training import ensemble, narx_graph
from tests.bundle.test_load import SAMPLES
from tests.drives import drive


def test_the_present_format_version_has_a_sample():
    assert load_bundle(str(SAMPLES[-1] / "bundle")).manifest.format_version == FORMAT_VERSION


@pytest.mark.parametrize("sample", SAMPLES, ids=lambda path: path.name)
def test_a_network_of_any_format_version_is_fitted_further_from_its_own_readings(sample):
    bundle, features, rows = load_bundle(str(sample / "bundle")), kinetics.KineticFeatures(), []
    for row in drive(300):
        features.push(row.current_a / 60, row.voltage_v / 14, row.temperature_c)
        rows.append([*features.values(), loop.MAX_DOUBT, 0.5])
    rows, part = np.array(rows, np.float32), bundle.parts["narx"]
    readings = bundle.network(part["networks"][0])(rows[:, list(map(loop.INPUTS.index, part["inputs"]))])[
        :, 0
    ]

    trunk = narx_graph.read_trunk(bundle, bundle.cell, rows[:, :-2])
    outputs = ensemble.predict(trunk.layers, trunk.scale(np.pad(rows[:, :-1], ((0, 0), (0, NETWORKS)))))
    found = narx_graph.SOC_OFFSET + narx_graph.SOC_SCALE * outputs[..., 0].mean(axis=0)
    np.testing.assert_allclose(found, readings, atol=1e-3)
