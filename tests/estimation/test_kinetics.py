import numpy as np
import pytest

from bmsd.estimation.narx.kinetics import NAMES, KineticFeatures, bent

C_RATES = np.random.default_rng(0).normal(0.4, 1.0, (900, 3))


def after(c_rates, offset_c_rate=0.0):
    """A cell of 3.7 V whose only drop is its reaction's."""
    features = KineticFeatures()
    for c_rate in c_rates:
        features.push(c_rate + offset_c_rate, 3.7 - 0.2 * bent(c_rate), -20.0)
    return features


@pytest.mark.parametrize("seconds", [60, 900])
def test_the_bent_drop_gives_the_rest_voltage_and_the_plain_one_does_not(seconds):
    values = dict(zip(NAMES, after(C_RATES[:seconds, 0]).values(), strict=True))
    assert values["cell_v_mean_160s"] + values["bent_drop_mean_160s_v"] == pytest.approx(3.7, abs=0.0005)
    assert values["cell_v_mean_160s"] + values["drop_mean_160s_v"] != pytest.approx(3.7, abs=0.001)


def test_they_are_the_same_for_one_log_and_for_many():
    together = np.array(np.broadcast_arrays(*after(C_RATES).values()))
    np.testing.assert_allclose(together[:, 1], after(C_RATES[:, 1].tolist()).values())


def test_a_sensors_offset_is_taken_out_afterwards():
    true, biased = after(C_RATES[:, 0]).values(), after(C_RATES[:, 0], 0.02)
    np.testing.assert_allclose(biased.values(0.02), true, atol=0.001)
    assert np.abs(np.subtract(biased.values(), true)[NAMES.index("bent_c_rate_mean_600s")]) > 0.005
