from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import approx_fprime

from bmsd.bundle.session import OnnxNetwork
from bmsd.estimation.circuit import load_circuit
from bmsd.estimation.methods.registry import build_method
from bmsd.estimation.voltage import VoltageModel
from bmsd.training.methods.ocv import Anfis, Combined
from bmsd.training.types import TrainingSet
from tests.circuits import CELL, R0, R1, TAU_S, curved_ocv, plain_run, plain_set, seconds, socs, train

SOC = np.linspace(0, 1, 101)
EVEN = np.ones(101)


@pytest.fixture(scope="module")
def model():
    return train(plain_set(), "circuit", "voltage", effort=0.2)


@pytest.mark.parametrize(("temperature_c", "scale"), [(0, 2), (25, 1)])
@pytest.mark.parametrize("soc", [0.2, 0.5, 0.9])
def test_a_known_circuit_is_identified(model, soc, temperature_c, scale):
    circuit = load_circuit(model)
    ocv_v, _, _, *resistances = circuit.near(soc, temperature_c)
    assert circuit.taus_s == [TAU_S]
    assert ocv_v == pytest.approx(curved_ocv(soc), abs=0.004)
    assert resistances[:3] == pytest.approx([scale * R0, scale * R1, scale * R0], abs=0.004)


def test_growth_of_resistance_with_age_is_identified():
    runs = [plain_run(seed, soh=soh) for seed, soh in enumerate((1.0, 0.9, 0.8))]
    aged = train(TrainingSet(runs, CELL), "circuit", effort=0.1)
    assert load_circuit(aged).ageing(0.8) == pytest.approx(1.4, abs=0.03)


def test_a_mislabelled_log_does_not_bend_the_ocv():
    runs = [plain_run(seed) for seed in range(6)]
    runs[5] = replace(runs[5], cell_v=runs[5].cell_v + 0.1)
    circuit = load_circuit(train(TrainingSet(runs, CELL), "circuit", effort=0.1))
    assert circuit.near(0.5, 25)[0] == pytest.approx(curved_ocv(0.5), abs=0.006)


@pytest.mark.parametrize("method", ["ekf", "anoe"])
def test_the_tuned_estimators_find_an_unseen_drive(model, method):
    run = plain_run(50, seconds=2000, soc=0.7, temperature_c=0)
    assert np.abs(socs(build_method(method, model), run) - run.soc)[300:].max() < 0.01


def test_the_voltage_network_misses_only_the_rc_pair(model):
    run, network = plain_run(51), VoltageModel(model)
    predicted = [network.predict(soc, second) for soc, second in zip(run.soc, seconds(run), strict=True)]
    unpredictable_v = np.std(curved_ocv(run.soc) - R0 * run.c_rate - run.cell_v)
    assert np.sqrt(np.mean((predicted - run.cell_v) ** 2)) < 1.3 * unpredictable_v


def test_the_combined_model_recovers_its_own_coefficients():
    true = replace(
        Combined.fit(SOC, curved_ocv(SOC), EVEN), coefficients=np.array([4, -1e-3, -0.2, 0.2, -0.03])
    )
    assert Combined.fit(SOC, true(SOC), EVEN).coefficients == pytest.approx(true.coefficients)


def test_the_anfis_gradient_matches_finite_differences():
    system, volts = Anfis.fit(SOC[1:] - 0.003, curved_ocv(SOC[1:]), EVEN[1:], epochs=3), curved_ocv(SOC)

    def loss(premises):
        return np.sum((replace(system, premises=premises.reshape(3, -1))(SOC) - volts) ** 2)

    expected = approx_fprime(system.premises.ravel(), loss, 1e-8)
    assert system.loss_and_gradient(SOC, volts, EVEN)[1].ravel() == pytest.approx(
        expected, rel=1e-3, abs=1e-6
    )


def test_hybrid_learning_beats_least_squares_alone():
    def worst_v(epochs):
        return np.abs(Anfis.fit(SOC, curved_ocv(SOC), EVEN, epochs)(SOC) - curved_ocv(SOC)).max()

    assert worst_v(600) < min(0.002, worst_v(1) / 3)


@pytest.mark.parametrize("kind", [Anfis, Combined])
def test_the_onnx_file_computes_the_fitted_curve(kind):
    curve = kind.fit(SOC, curved_ocv(SOC), EVEN)
    assert OnnxNetwork(curve.to_onnx())(SOC[:, None].astype(np.float32))[:, 0] == pytest.approx(
        curve(SOC), abs=1e-4
    )
