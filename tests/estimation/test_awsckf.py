import numpy as np
import pytest
from filterpy.kalman import CubatureKalmanFilter
from filterpy.kalman.CubatureKalmanFilter import spherical_radial_sigmas
from hypothesis import given, settings
from hypothesis import strategies as st

from bmsd.estimation.filtering.awsckf import MAX_GAMMA, WINDOW, Awsckf

MEAN, SIGMAS, NOISE = (0.1, 1.0, 0.2, 0.0, 0.5), (0.2, 0.1, 0.4, 1.0, 0.3), (0.01, 0.02, 0.05, 0.1, 0.03)
DECAYS = (0.95, 0.8)


def covariance(ours):
    root = np.zeros((5, 5))
    root[np.tril_indices(5)] = ours.root
    return root @ root.T


def process(a, b, c, d, e):
    return 0.9 * e + 0.3 * a * b + 0.1 * np.sin(e + d - c)


def measure(a, b, c, d, e):
    return e + 0.2 * d + 0.3 * e * e - 0.1 * a * b + 0.4 * c


def last_state(a, b, c, d, e):
    return e


def test_matches_filterpy_on_a_nonlinear_system_with_adaptation_off():
    theirs = CubatureKalmanFilter(
        5,
        1,
        1.0,
        hx=lambda x: np.array([measure(*x)]),
        fx=lambda x, _: np.array([x[0], x[1], *(DECAYS * x[2:4]), process(*x)]),
    )
    theirs.x, theirs.P = np.array(MEAN)[:, None], np.diag(SIGMAS) ** 2
    theirs.Q, theirs.R = np.diag(NOISE) ** 2, np.array([[0.04]])
    ours = Awsckf(MEAN, SIGMAS, adaptive=False)
    for measured in np.random.default_rng(0).normal(0.6, 0.3, 300):
        ours.predict(process, DECAYS, NOISE)
        ours.update(measured, measure, 0.04)
        theirs.predict()
        # filterpy would reuse the points from before the process noise; eq. 14 draws them again.
        theirs.sigmas_f = spherical_radial_sigmas(theirs.x, theirs.P)
        theirs.update(np.array([[measured]]))
        np.testing.assert_allclose(ours.mean, theirs.x.ravel(), atol=1e-9)
        np.testing.assert_allclose(covariance(ours), theirs.P, atol=1e-9)


def test_the_covariance_is_that_of_the_weighted_gain():
    ours = Awsckf(MEAN, (0.2, 0.1, 0.4, 1.0, 0.01))
    ours.predict(process, DECAYS, NOISE)
    for _ in range(WINDOW):
        before, mean = covariance(ours), np.array(ours.mean)
        ours.update(5.0, last_state, 0.5)
    gain = (np.array(ours.mean) - mean) / (5.0 - mean[4])
    assert ours.gamma == MAX_GAMMA
    assert gain[4] > 1.5 * before[4, 4] / (before[4, 4] + 0.5)
    remainder = np.eye(5) - np.outer(gain, [0, 0, 0, 0, 1])
    np.testing.assert_allclose(
        covariance(ours), remainder @ before @ remainder.T + 0.5 * np.outer(gain, gain)
    )


def test_a_linear_update_is_the_cubature_one():
    rng, row = np.random.default_rng(0), (0.5, -1.0, 0.3, 0.2, 1.0)
    short, full = (Awsckf(MEAN, SIGMAS) for _ in range(2))
    for reading in rng.normal(3, 1, 30):
        for one in (short, full):
            one.predict(process, DECAYS, NOISE)
        short.update_linear(reading, row, 0.01)
        full.update(reading, lambda *states: np.dot(row, states), 0.01)
        assert [*short.mean, *short.root] == pytest.approx([*full.mean, *full.root], abs=1e-9)


def track(readings, adaptive):
    ours = Awsckf((0.0,) * 5, (0.1, 0.1, 0.1, 0.1, 0.01), adaptive=adaptive)
    states = []
    for reading in readings:
        ours.predict(last_state, (1.0, 1.0), (0.0, 0.0, 0.0, 0.0, 0.001))
        ours.update(reading, last_state, 0.01**2)
        states.append(ours.mean[4])
    return np.array(states)


def test_adaptation_follows_a_step_sooner():
    readings = [0.0] * 100 + [0.2] * 12
    assert abs(track(readings, True)[-1] - 0.2) < 0.2 * abs(track(readings, False)[-1] - 0.2)


def test_adaptation_shrugs_off_a_spike():
    readings = [0.0] * 100 + [1.0] + [0.0] * 20
    assert abs(track(readings, True)).max() < 0.05 * abs(track(readings, False)).max()


@pytest.mark.parametrize("index", range(5))
def test_replacing_a_state_leaves_the_others_alone(index):
    ours = Awsckf(MEAN, SIGMAS)
    ours.predict(process, DECAYS, NOISE)
    ours.update(0.7, measure, 0.01)
    expected = covariance(ours)
    expected[index, :] = expected[:, index] = 0
    expected[index, index] = 0.25
    ours.replace(index, 7.0, 0.5)
    assert ours.mean[index] == 7.0
    np.testing.assert_allclose(covariance(ours), expected, atol=1e-12)


@settings(max_examples=50, deadline=None)
@given(st.lists(st.floats(-100, 100), max_size=60), st.floats(1e-12, 10))
def test_any_readings_leave_it_finite_and_sure_of_nothing_negative(readings, noise_variance):
    ours = Awsckf(MEAN, SIGMAS)
    for reading in readings:
        ours.predict(lambda a, b, c, d, e: e - 0.001 * a * b, DECAYS, NOISE)
        ours.update(reading, lambda a, b, c, d, e: e + 0.01 * d, noise_variance)
        assert 1 <= ours.gamma <= MAX_GAMMA
    assert np.isfinite([*ours.mean, *ours.root]).all()
    assert np.linalg.eigvalsh(covariance(ours)).min() > -1e-6
