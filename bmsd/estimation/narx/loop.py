"""One NARX network in closed loop. Like the features, it steps floats or arrays."""

from collections.abc import Sequence
from math import e, hypot

import numpy as np

from bmsd.estimation.model import Network
from bmsd.estimation.narx import features, kinetics
from bmsd.estimation.narx.features import Value

# `soh_doubt` is the deviation of the SOH that chose the network; `counted_soc` is the feedback.
_LOOP_INPUTS = ("soh_doubt", "counted_soc")
INPUTS = (*kinetics.NAMES, *_LOOP_INPUTS)
# What computes each list of inputs. The second is that of a bundle of format version 1.
FEATURES: dict[tuple[str, ...], type[kinetics.KineticFeatures | features.Features]] = {
    INPUTS: kinetics.KineticFeatures,
    (*features.NAMES, *_LOOP_INPUTS): features.Features,
}
MEMBERS = 4
OUTPUTS = ("reading", "log_sigma", "gate_logit", *(f"disagreement_{n}" for n in range(MEMBERS)))
MIN_DOUBT, MAX_DOUBT = 0.01, 0.1
NO_NUMBER = "the model's output is not a number; counting charge"


class ModelError(ArithmeticError):
    """A network answered with something that is not a number, or is absurd."""


def _run_batch(network: Network, inputs: list[Value]) -> list[Value]:
    return list(network(np.stack(np.broadcast_arrays(*inputs), axis=1, dtype=np.float32)).T.astype(float))


class Narx:
    """Blends its own last SOC, advanced by the counted charge, with what it reads from the voltage."""

    def __init__(self, sigma_floor: float) -> None:
        self._floor_variance = sigma_floor**2
        self.soc: Value = None
        self.reading: Value = None
        self.sigma: Value = None

    def step(
        self, network: Network, past: list[Value], soh_doubt: Value, soc_drawn: Value, seconds: int = 1
    ) -> None:
        counted = 0.5 if self.soc is None else self.soc - soc_drawn
        self.reading, self.sigma, gate = self.read(network, past, soh_doubt, counted)
        gate = 1 - (1 - gate) ** seconds  # it was trained for one
        self.soc = self.reading if self.soc is None else counted + gate * (self.reading - counted)

    def read(
        self, network: Network, past: list[Value], soh_doubt: Value, counted: Value
    ) -> tuple[Value, Value, Value]:
        """The reading, its deviation and the gate, without closing the loop."""
        inputs = [*past, soh_doubt, counted]
        outputs: Sequence[Value]
        if isinstance(past[0], float):
            outputs = network.row(inputs)
            if not hypot(*outputs) < 300:
                raise ModelError
        else:
            outputs = _run_batch(network, inputs)
        reading, log_sigma, gate_logit, a, b, c, d = outputs
        variance = e ** (2 * log_sigma) + a * a + b * b + c * c + d * d + self._floor_variance
        return reading, variance**0.5, 1 / (1 + e**-gate_logit)
