"""Small tanh networks in JAX, and Adam to fit them."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bmsd.estimation.model import Floats

# Weights of shape (inputs, outputs) and biases, a pair for each layer.
Layers = list[tuple[Any, Any]]
_STEPS_PER_REPORT = 250


def init_layers(rng: np.random.Generator, sizes: Sequence[int], members: int | None = None) -> Layers:
    """Random layers. With `members`, that many networks are stacked along a first axis."""
    lead = () if members is None else (members,)
    bias_lead = () if members is None else (members, 1)
    return [
        (
            rng.normal(0, 0.7 / np.sqrt(inputs), (*lead, inputs, outputs)).astype(np.float32),
            np.zeros((*bias_lead, outputs), np.float32),
        )
        for inputs, outputs in pairwise(sizes)
    ]


def forward(layers: Layers, rows: Any) -> Any:
    """Tanh layers and a linear last one."""
    for weights, bias in layers[:-1]:
        rows = jnp.tanh(rows @ weights + bias)
    return rows @ layers[-1][0] + layers[-1][1]


def whitening(rows: Floats, floor: float = 1e-3) -> tuple[Floats, Floats]:
    """A mean and a matrix that make the columns uncorrelated, which Adam needs with inputs this alike."""
    mean, deviation = rows.mean(axis=0, dtype=float), rows.std(axis=0, dtype=float)
    inverse = np.where(deviation > 1e-5, 1 / np.maximum(deviation, 1e-5), 0.0)
    scaled = (rows - mean) * inverse
    values, vectors = np.linalg.eigh(scaled.T @ scaled / len(rows))
    return mean, inverse[:, None] * (vectors / np.sqrt(values + floor)) @ vectors.T


class Adam:
    """Minimises `loss(parameters, data, key)`, which draws its own batch. It is compiled once."""

    def __init__(self, loss: Callable[[Any, Any, Any], Any], weight_decay: float = 0.0) -> None:
        def run(state: Any, data: Any, keys: Any, rates: Any, counts: Any) -> Any:
            def step(state: Any, inputs: Any) -> tuple[Any, None]:
                (parameters, first, second), (key, rate, count) = state, inputs
                gradient = jax.grad(loss)(parameters, data, key)
                first = jax.tree.map(lambda m, g: 0.9 * m + 0.1 * g, first, gradient)
                second = jax.tree.map(lambda v, g: 0.99 * v + 0.01 * g * g, second, gradient)
                size = rate * jnp.sqrt(1 - 0.99**count) / (1 - 0.9**count)
                parameters = jax.tree.map(
                    lambda p, m, v: p * (1 - rate * weight_decay) - size * m / (jnp.sqrt(v) + 1e-8),
                    *(parameters, first, second),
                )
                return (parameters, first, second), None

            return jax.lax.scan(step, state, (keys, rates, counts))[0]

        self._run = jax.jit(run)

    def fit(
        self,
        parameters: Any,
        data: Any,
        *,
        steps: int,
        rate: float,
        seed: int = 0,
        report: Callable[[float], None] = lambda _: None,
    ) -> Any:
        """Warm up, then decay the rate to zero along a cosine."""
        steps = -(-steps // _STEPS_PER_REPORT) * _STEPS_PER_REPORT
        counts = np.arange(1, steps + 1, dtype=np.float32)
        rates = rate * np.minimum(1, counts / 100) * (1 + np.cos(np.pi * counts / steps)) / 2
        keys = jax.random.split(jax.random.key(seed), steps)
        data = jax.device_put(data)
        zeros = jax.tree.map(jnp.zeros_like, parameters)
        state = (jax.device_put(parameters), zeros, zeros)
        for start in range(0, steps, _STEPS_PER_REPORT):
            part = slice(start, start + _STEPS_PER_REPORT)
            state = self._run(state, data, keys[part], rates[part], counts[part])
            jax.tree.leaves(state)[0].block_until_ready()
            report(part.stop / steps)
        return jax.tree.map(np.asarray, state[0])
