from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import approx_fprime, least_squares
from scipy.special import expit

from bmsd.bundle.session import OnnxNetwork
from bmsd.estimation.methods.published import SHAPES
from bmsd.estimation.methods.registry import build_method
from bmsd.training.methods import direct
from bmsd.training.methods.levenberg import Perceptron, Scaling, minimise
from bmsd.training.methods.published import ClosedLoop
from bmsd.training.methods.rows import Rows
from bmsd.training.onnx_export import read_constants
from bmsd.training.types import Part, TrainingSet
from tests.circuits import CELL, MemoryModel, plain_run, plain_set, seconds, socs, train

POINTS = np.random.default_rng(0).normal(size=(600, 2))
TARGET = 0.5 + 0.3 * np.tanh(POINTS[:, 0] + 0.4 * POINTS[:, 1])


@pytest.fixture(autouse=True)
def few_rows(monkeypatch):
    monkeypatch.setattr(direct, "_ROWS", 1000)


def outputs(content, rows):
    return OnnxNetwork(content)(rows.astype(np.float32))[:, 0]


def rmse(method, run, skip=0):
    return np.sqrt(np.mean((socs(method, run) - run.soc)[skip:] ** 2))


def test_levenberg_marquardt_finds_minpacks_minimum():
    x = np.linspace(0, 3, 40)
    y = 2 * np.exp(-1.3 * x) + 0.05 * np.sin(9 * x)

    def residuals(w):
        return w[0] * np.exp(-w[1] * x) - y

    found = minimise(
        residuals, lambda w: (residuals(w), approx_fprime(w, residuals)), np.array([1.0, 0.1]), 50
    )
    assert found == pytest.approx(least_squares(residuals, [1, 0.1], method="lm").x, rel=1e-4)


def untrained_loop(name):
    shape, rows = SHAPES[name], Rows(TrainingSet([plain_run(soc=0.8, seconds=200)], CELL))
    network = Perceptron(shape.delays * (1 + shape.signals), (3,))
    scaling = Scaling(np.random.default_rng(0).normal(1, 2, (50, shape.delays * (1 + shape.signals))))
    weights = 0.1 * network.initial
    weights[-1] = 0.5
    return ClosedLoop(network, scaling, shape, rows, np.array([10, 50]), 30), network, scaling, weights


@pytest.mark.parametrize("name", SHAPES)
def test_the_closed_loop_jacobian_matches_finite_differences(name):
    loop, _, _, weights = untrained_loop(name)
    weights[:-1] *= 4
    assert loop.linearise(weights)[1] == pytest.approx(approx_fprime(weights, loop.residuals), abs=1e-5)


@pytest.mark.parametrize("name", SHAPES)
def test_the_running_narx_is_the_one_that_was_trained(name):
    loop, network, scaling, weights = untrained_loop(name)
    part = Part(
        {"file": "n", "open_loop": False, "sigmas": [0.1, 0.1]}, {"n": network.to_onnx(weights, scaling, "")}
    )
    run = plain_run(soc=0.8, seconds=200)
    found = socs(build_method(name, MemoryModel(CELL, {name: part})), run)
    assert found[[39, 79]] - run.soc[[39, 79]] == pytest.approx(loop.residuals(weights)[-2:], abs=1e-5)


def test_closed_loop_training_recovers_from_a_wrong_start_and_open_loop_does_not():
    run, found = plain_run(60, seconds=900, soc=0.8), []
    for open_loop in (False, True):
        method = build_method(
            "narx-bonfitto", train(plain_set(), "narx-bonfitto", effort=0.25, open_loop=open_loop)
        )
        method.resume(0.5, 0.003, None)
        found.append(rmse(method, run, 120))
    assert found[0] < 0.02
    assert found[1] > 0.1


def test_the_filter_improves_on_takyis_network():
    model, run = train(plain_set(), "narx-takyi", effort=0.1), plain_run(61, seconds=2000, soc=0.8)
    run.cell_v[:] += np.random.default_rng(0).normal(0, 0.003, len(run))
    alone, filtered = (
        rmse(build_method(name, model), run, 600) for name in ("narx-takyi", "narx-takyi-awsckf")
    )
    assert filtered < alone < 0.04
    misled = build_method("narx-takyi-awsckf", model)
    misled.resume(0.5, 0.003, None)
    assert rmse(misled, run, 600) < alone


def test_the_fbnn_has_the_papers_layers_and_fits_a_tanh():
    content = direct.learn_fbnn(POINTS, TARGET)
    assert [w.shape for w in read_constants(content).values() if w.ndim == 2] == [(2, 5), (5, 1), (1, 1)]
    assert outputs(content, POINTS) == pytest.approx(TARGET, abs=2e-3)


def test_forward_selection_matches_trying_every_column():
    columns, chosen = np.exp(-((POINTS[:, None] - POINTS[:30]) ** 2).sum(axis=2)), []
    for _ in range(5):
        fits = {
            n: np.linalg.lstsq(np.column_stack([np.ones(600), columns[:, [*chosen, n]]]), TARGET)[1][0]
            for n in range(30)
            if n not in chosen
        }
        chosen.append(min(fits, key=fits.get))
    assert direct._forward_selection(columns, TARGET, 5) == chosen


def test_a_radial_unit_falls_to_a_half_at_the_spread():
    distance = (POINTS - POINTS[0]) / POINTS.std(axis=0)
    bump = 0.5 ** (distance**2).sum(axis=1)
    assert outputs(direct.learn_rbnn(POINTS, bump, spread=1.0), POINTS) == pytest.approx(bump, abs=1e-3)


def test_the_elm_is_least_squares_on_its_random_layer():
    content = direct.learn_elm(POINTS, TARGET, units=6)
    constants = read_constants(content)
    hidden = np.column_stack(
        [expit(POINTS @ constants["hidden_weights"] + constants["hidden_bias"]), np.ones(600)]
    )
    assert outputs(content, POINTS) == pytest.approx(hidden @ np.linalg.lstsq(hidden, TARGET)[0], abs=1e-3)


@pytest.mark.parametrize("name", ["fbnn", "rbnn", "elm"])
def test_temperature_helps_on_an_unseen_drive_and_the_sigma_is_honest(name):
    run = plain_run(62, seconds=2000, soc=0.8, temperature_c=0)
    aware, blind = (build_method(name, train(plain_set(), name, temperature=flag)) for flag in (True, False))
    error = rmse(aware, run)
    assert error < min(0.035, rmse(blind, run) / 1.5)
    assert error / 3 < aware.soc_sigma < 3 * error


def test_the_elm_reads_the_speed_when_there_is_one():
    runs = [replace(run, speed_kmh=100 * run.soc) for run in plain_set().runs]
    method, run = (
        build_method("elm", train(TrainingSet(runs, CELL), "elm")),
        plain_run(63, seconds=500, soc=0.6),
    )
    assert 0.003 < rmse(method, run) < 0.04
    for second, soc in zip(seconds(run), run.soc, strict=True):
        method.step(second._replace(sample=second.sample._replace(speed_kmh=100 * soc)))
        assert method.soc == pytest.approx(soc, abs=0.002)


def test_a_network_outside_its_logs_is_degraded():
    method = build_method("rbnn", train(plain_set(), "rbnn"))
    socs(method, plain_run(seconds=100, temperature_c=55))
    assert "temperature is outside" in method.misfit
    assert method.soc_sigma >= 0.15
