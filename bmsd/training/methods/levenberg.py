"""Levenberg-Marquardt, and the derivatives of a tanh network that it needs."""

from collections.abc import Callable

import numpy as np

from bmsd.estimation.model import Floats
from bmsd.training.mlp import Layers, init_layers
from bmsd.training.onnx_export import Graph, fold_scaling

Report = Callable[[float], None]


def minimise(
    residuals: Callable[[Floats], Floats],
    linearise: Callable[[Floats], tuple[Floats, Floats]],
    weights: Floats,
    iterations: int,
    *,
    decay: float = 0.0,
    report: Report = lambda _: None,
) -> Floats:
    """Minimise mean(residuals²) + decay |weights|². `linearise` gives the residuals and their Jacobian."""
    damping, identity = 1e-3, np.eye(len(weights))
    for iteration in range(iterations):
        errors, jacobian = linearise(weights)
        cost = np.mean(errors**2) + decay * weights @ weights
        curvature = jacobian.T @ jacobian / len(errors) + decay * identity
        gradient = jacobian.T @ errors / len(errors) + decay * weights
        while True:
            trial = weights - np.linalg.solve(curvature + damping * identity, gradient)
            if np.mean(residuals(trial) ** 2) + decay * trial @ trial < cost:
                break
            damping *= 5
            if damping > 1e8:
                return weights
        weights, damping = trial, max(damping / 4, 1e-13)
        report((iteration + 1) / iterations)
    return weights


class Perceptron:
    """The shape of a tanh network with one linear output. Its weights are one vector, kept by the caller."""

    def __init__(self, inputs: int, hidden: tuple[int, ...], seed: int = 0) -> None:
        layers = init_layers(np.random.default_rng(seed), (inputs, *hidden, 1))
        self._shapes = [weights.shape for weights, _ in layers]
        self.initial: Floats = np.concatenate([np.append(weights, bias) for weights, bias in layers]).astype(
            float
        )

    def layers(self, weights: Floats) -> Layers:
        layers, start = [], 0
        for inputs, outputs in self._shapes:
            block = weights[start : start + (inputs + 1) * outputs].reshape(inputs + 1, outputs)
            layers.append((block[:-1], block[-1]))
            start += block.size
        return layers

    def output(self, weights: Floats, rows: Floats) -> Floats:
        return self._activations(self.layers(weights), rows)[-1][:, 0]

    def derivatives(self, weights: Floats, rows: Floats) -> tuple[Floats, Floats, Floats]:
        """Each row's output, and its derivatives in the weights and in the inputs."""
        layers = self.layers(weights)
        *inputs, output = self._activations(layers, rows)
        back, blocks = np.ones((len(rows), 1)), []
        for depth in reversed(range(len(layers))):
            blocks += [back, (inputs[depth][:, :, None] * back[:, None, :]).reshape(len(rows), -1)]
            back = back @ layers[depth][0].T
            if depth:
                back = back * (1 - inputs[depth] ** 2)
        return output[:, 0], np.hstack(blocks[::-1]), back

    def fit(
        self,
        rows: Floats,
        targets: Floats,
        iterations: int,
        decay: float = 0.0,
        report: Report = lambda _: None,
    ) -> Floats:
        def residuals(weights: Floats) -> Floats:
            return self.output(weights, rows) - targets

        def linearise(weights: Floats) -> tuple[Floats, Floats]:
            output, jacobian, _ = self.derivatives(weights, rows)
            return output - targets, jacobian

        start = self.initial.copy()
        start[-1] = targets.mean()
        return minimise(residuals, linearise, start, iterations, decay=decay, report=report)

    def to_onnx(self, weights: Floats, scaling: "Scaling", description: str) -> bytes:
        graph = Graph(len(scaling.mean))
        layers = fold_scaling(self.layers(weights), scaling.mean, np.diag(scaling.factor))
        return graph.to_bytes(graph.mlp(graph.input, layers), 1, description)

    @staticmethod
    def _activations(layers: Layers, rows: Floats) -> list[Floats]:
        values = [rows]
        for weights, bias in layers[:-1]:
            values.append(np.tanh(values[-1] @ weights + bias))
        return [*values, values[-1] @ layers[-1][0] + layers[-1][1]]


class Scaling:
    """Standardises each column, and drops one that never changes."""

    def __init__(self, rows: Floats) -> None:
        deviation = rows.std(axis=0)
        self.mean: Floats = rows.mean(axis=0)
        self.factor: Floats = np.where(deviation > 1e-6, 1 / np.maximum(deviation, 1e-6), 0.0)

    def __call__(self, rows: Floats) -> Floats:
        return (rows - self.mean) * self.factor
