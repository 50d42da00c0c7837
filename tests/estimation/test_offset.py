import numpy as np
import pytest
from scipy.stats import multivariate_normal

from bmsd.estimation.filtering.offset import ANY_SENSOR, weigh_sensor
from bmsd.estimation.types import Belief


def posterior(offset_sigma, hours, errors):
    """Offset and SOC error after readings of a count that drifts, and how likely those readings were."""
    prior, design = np.diag([offset_sigma, 0.01]) ** 2, np.column_stack([hours, np.ones(len(hours))])
    spread = design @ prior @ design.T + 0.005**2 * np.eye(len(hours))
    gain = prior @ design.T @ np.linalg.inv(spread)
    now = np.array([[1, 0], [hours[-1], 1]])
    covariance = now @ (prior - gain @ design @ prior) @ now.T
    return now @ gain @ errors, covariance, multivariate_normal(cov=spread).pdf(errors)


@pytest.mark.parametrize("true_c_rate", [0.0, 0.004, -0.012, 0.03])
def test_equals_running_a_filter_for_each_kind_of_sensor(true_c_rate):
    hours = np.linspace(0.1, 1, 10)
    wide, good = (posterior(sigma, hours, true_c_rate * hours) for sigma in (ANY_SENSOR.sigma, 0.001))
    shares = np.array([wide[2], 2 * good[2]]) / (wide[2] + 2 * good[2])
    mean = shares @ [wide[0], good[0]]
    variance = shares @ [np.diag(one[1]) + (one[0] - mean) ** 2 for one in (wide, good)]

    (offset, soc), covariance, _ = wide
    found = weigh_sensor(Belief(offset, covariance[0, 0] ** 0.5), covariance[0, 1] / covariance[0, 0])
    assert [found.offset_c_rate.value, soc + found.soc_shift] == pytest.approx(mean, abs=1e-9)
    assert [found.offset_c_rate.sigma**2, covariance[1, 1] + found.soc_variance_shift] == pytest.approx(
        variance
    )


def test_a_certain_large_offset_stands():
    assert weigh_sensor(Belief(0.09, 1e-4), 50.0) == (pytest.approx((0.09, 1e-4)), 0.0, 0.0)
