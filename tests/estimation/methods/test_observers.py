from math import inf

import numpy as np
import pytest
from filterpy.kalman import ExtendedKalmanFilter

from bmsd.estimation.methods.observers import Anoe, AnoeTuning, Ekf, EkfTuning
from tests.circuits import R0, R1, TAU_S, curved_ocv, plain_circuit, plain_run, seconds, socs

EKF = EkfTuning(soc_noise=1e-4, rc_noise_c_rate=0.01, voltage_noise=4, rc_start_c_rate=0.5)
ANOE = AnoeTuning(base_gain=0.002, alpha=0.003, beta_per_v=20)
BOTH = pytest.mark.parametrize(("kind", "tuning"), [(Ekf, EKF), (Anoe, ANOE)])


def test_the_ekf_agrees_with_filterpy():
    run, kept = plain_run(seconds=1500, soc=0.8), np.exp(-1 / TAU_S)
    run.cell_v[:] += np.random.default_rng(0).normal(0, 0.005, len(run))
    other = ExtendedKalmanFilter(2, 1, 1)
    other.x, other.P = np.array([[0.77], [0.0]]), np.diag([0.05**2, 0.5**2])
    other.F, other.B = np.diag([1, kept]), np.array([[-1 / 3600], [1 - kept]])
    other.Q, other.R = np.diag([1e-4**2, 0.01**2]), np.array([[0.02**2]])

    def jacobian(x):
        return np.array([[(curved_ocv(x[0, 0] + 1e-6) - curved_ocv(x[0, 0])) / 1e-6, -R1]])

    ours = Ekf(plain_circuit(), EKF)
    ours.resume(0.77, 0.05, None)
    for second in seconds(run):
        other.predict(np.array([[second.c_rate]]))
        other.update(second.cell_v + R0 * second.c_rate, jacobian, lambda x: curved_ocv(x[:1]) - R1 * x[1:])
        ours.step(second)
        assert ours.soc == pytest.approx(other.x[0, 0], abs=3e-5)
        assert ours.soc_sigma == pytest.approx(other.P[0, 0] ** 0.5, rel=0.01)


def test_the_observers_error_follows_its_gain_law():
    def line(soc):
        return 3.4 + 0.8 * soc

    run = plain_run(seconds=300, soc=0.6, ocv=line)
    observer = Anoe(plain_circuit(line), ANOE)
    observer.resume(0.5, 0.01, None)
    error, last_v, expected = -0.1, 0.0, []
    for _ in range(300):
        gain, last_v = 0.002 + 0.003 * np.exp(20 * abs(last_v)), -0.8 * error
        error += gain * last_v
        expected.append(error)
    assert socs(observer, run) - run.soc == pytest.approx(expected, abs=1e-9)


@BOTH
@pytest.mark.parametrize("start", [None, 0.0, 0.3, 1.0])
def test_any_start_is_recovered_from(kind, tuning, start):
    run, method = plain_run(seconds=1000, soc=0.65), kind(plain_circuit(), tuning)
    method.resume(start, 0.003, None)
    assert np.abs(socs(method, run) - run.soc)[600:].max() < 0.01
    assert method.converged
    assert method.misfit is None


@BOTH
@pytest.mark.parametrize("gap_s", [3600, inf])
def test_a_charge_in_a_gap_is_noticed(kind, tuning, gap_s):
    method, after = kind(plain_circuit(), tuning), plain_run(seconds=700, soc=0.9)
    socs(method, plain_run(seconds=500, soc=0.4))
    method.skip(gap_s)
    assert socs(method, after)[-1] == pytest.approx(after.soc[-1], abs=0.01)


@BOTH
def test_a_voltage_that_no_soc_explains_is_a_misfit(kind, tuning):
    run, method = plain_run(seconds=600), kind(plain_circuit(), tuning)
    run.cell_v[:] += 0.6
    assert 0 <= socs(method, run)[-1] <= 1
    assert "does not follow" in method.misfit
