import numpy as np
import pytest

from bmsd.estimation.health.classes import soh_class
from bmsd.offline.scores import Errors, Score, confusion
from bmsd.offline.trace import BUCKETS, EXCERPT_S, Excerpt, Trace

NAN = np.nan


def test_figures_worked_by_hand():
    estimate, label = np.array([0.6, 0.2, 0.03, NAN, 0.5]), np.array([0.5, 0.4, 0.0, 0.7, NAN])
    errors = Errors.of(estimate, np.full(5, 0.06), label)
    assert errors.me == pytest.approx(-0.07 / 3)
    assert errors.mae == pytest.approx(0.11)
    assert errors.rmse == pytest.approx((0.0509 / 3) ** 0.5)
    assert errors.mape == pytest.approx((0.2 + 0.5) / 2)
    assert errors.r_squared == pytest.approx(1 - 0.0509 / 0.14)
    assert (errors.worst, errors.outside_2_sigma, errors.unanswered) == pytest.approx((0.2, 1 / 3, 0.25))


def test_pieces_add_up_to_the_whole():
    columns = np.random.default_rng(0).random((3, 1000))
    whole, pieces = Errors.of(*columns), Errors.of(*columns[:, :70]) + Errors.of(*columns[:, 70:])
    assert vars(pieces) == pytest.approx(vars(whole))


def test_a_figure_without_support_is_unknown():
    empty, constant = Errors(), Errors.of(np.full(999, 0.3), np.ones(999), np.full(999, 0.7))
    assert {empty.me, empty.rmse, empty.mape, empty.r_squared, empty.worst, Score().wrong_class} == {None}
    assert constant.r_squared is None


def test_true_classes_have_the_estimators_edges():
    soh = np.array([1.04, 1, 0.951, 0.95, 0.9, 0.85, 0.801, 0.8, 0.3])
    matrix = confusion(np.array([soh_class(value) for value in soh], float), soh)
    assert matrix == np.diag([3, 1, 1, 2, 2]).tolist()
    assert confusion(np.array([2, NAN, 1]), np.array([0.87, 0.87, NAN]))[2] == [0, 1, 0, 0, 0]


def test_a_long_trace_stays_small_and_keeps_its_spike():
    values = np.linspace(0, 1, 3_000_001)
    values[1_234_567], values[:9000] = 9, NAN
    trace, excerpt = Trace(("x",)), Excerpt(("x",))
    for piece in np.array_split(values, 301):
        trace.push({"x": piece})
        excerpt.push({"x": piece})
    curves = trace.curves({"x": "x"}, {"x": "x"})
    assert BUCKETS / 2 <= len(curves.time_s) <= BUCKETS
    assert curves.values["x_high"][1_234_567 // curves.bucket_s] == 9
    assert np.isnan(curves.values["x"][0])
    assert curves.values["x"][3:-1] == pytest.approx(curves.time_s[3:-1] / 3e6, abs=0.003)
    part = excerpt.trace.curves({"x": "x"}, {})
    assert 0.25 <= part.start_s / 3e6 <= 0.5
    assert EXCERPT_S <= excerpt.trace.rows < 2 * EXCERPT_S
    assert part.values["x"][0] == pytest.approx(part.start_s / 3e6, abs=1e-4)
