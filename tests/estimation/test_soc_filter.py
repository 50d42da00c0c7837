import numpy as np
import pytest

from bmsd.estimation.filtering.soc_filter import SocFilter
from bmsd.estimation.types import Belief, Reading


@pytest.mark.parametrize("share", [-0.06, 0.06])
def test_a_reading_that_swings_with_the_load_shows_the_error_of_its_mean(share):
    soc, slope, biases = 0.9, 0.5, []
    made = SocFilter(Belief(0.5, 0.3), Belief(0.0, 0.001), Belief(1.0, 0.003))
    for age_s in range(5, 2400, 5):
        c_rate = 0.8 + 0.5 * np.sin(age_s / 100)
        soc -= 5 * c_rate / 3600
        biases.append(share * slope * c_rate)
        made.count(c_rate, 5, age_s)
        made.read(Reading(soc + biases[-1], 0.005, 0.0, slope, c_rate), 1.0, 5)
    assert abs(made.soc.value - soc) < min(0.4 * abs(np.mean(biases)), 2 * made.soc.sigma)


def test_seconds_not_yet_counted_give_the_soc_that_counting_them_will():
    made = SocFilter(Belief(0.5, 0.01), Belief(0.02, 0.001), Belief(0.8, 0.003))
    expected = made.soc_after(4 * 1.5, 4)
    made.count(1.5, 4, 1000)
    assert made.soc == pytest.approx(expected, abs=1e-6)
