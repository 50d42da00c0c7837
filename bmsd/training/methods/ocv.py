"""Tudoroiu's two models of OCV against SOC: the combined model and the ANFIS."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bmsd.estimation.model import Floats
from bmsd.training.onnx_export import Graph

RULES = 5
_EPOCHS = 600
_MARGIN = 0.02


@dataclass(frozen=True)
class Combined:
    """k0 + k1/s + k2 s + k3 ln s + k4 ln(1 - s), with SOC squeezed into s to stay clear of both poles."""

    scale: float
    shift: float
    coefficients: Floats

    @classmethod
    def fit(cls, soc: Floats, ocv_v: Floats, weight: Floats) -> Self:
        low, high = min(soc.min(), 0.0) - _MARGIN, max(soc.max(), 1.0) + _MARGIN
        scale, root = 1 / (high - low), np.sqrt(weight)
        terms = _combined_terms((soc - low) * scale)
        return cls(scale, -low * scale, np.linalg.lstsq(terms * root[:, None], ocv_v * root)[0].astype(float))

    def __call__(self, soc: Floats) -> Floats:
        return _combined_terms((soc * self.scale + self.shift).clip(1e-6, 1 - 1e-6)) @ self.coefficients

    def to_onnx(self) -> bytes:
        graph = Graph(1)
        s = graph.dense(graph.input, [[self.scale]], [self.shift])
        rest = graph.op("Sub", graph.constant(1), s)
        terms = graph.op(
            "Concat", graph.op("Reciprocal", s), s, graph.op("Log", s), graph.op("Log", rest), axis=1
        )
        volts = graph.dense(terms, self.coefficients[1:, None], self.coefficients[:1])
        return graph.to_bytes(volts, 1, "SOC to open-circuit volts: the combined model")


def _combined_terms(s: Floats) -> Floats:
    return np.column_stack([np.ones_like(s), 1 / s, s, np.log(s), np.log(1 - s)])


@dataclass(frozen=True)
class Anfis:
    """A first-order Sugeno system: each rule is a line, weighted by a bell 1 / (1 + |(soc - c) / a|^2b)."""

    premises: Floats  # rows: c, ln a, ln b
    lines: Floats  # rows: slope, intercept

    @classmethod
    def fit(cls, soc: Floats, ocv_v: Floats, weight: Floats, epochs: int = _EPOCHS) -> Self:
        """Hybrid learning: in each epoch, least squares for the lines, then a gradient step on the bells."""
        span = soc.max() - soc.min()
        centres = np.linspace(soc.min(), soc.max(), RULES)
        premises = np.array([centres, [np.log(span / (2 * RULES - 2))] * RULES, [np.log(2)] * RULES])
        weight = weight / weight.sum()
        best, least = cls._with_best_lines(premises, soc, ocv_v, weight), np.inf
        mean, power = np.zeros_like(premises), np.zeros_like(premises)
        rates = np.array([[0.004 * span], [0.02], [0.02]])
        for epoch in range(1, epochs + 1):
            system = cls._with_best_lines(premises, soc, ocv_v, weight)
            loss, gradient = system.loss_and_gradient(soc, ocv_v, weight)
            if loss < least:
                best, least = system, loss
            # Adam's step, as the three kinds of premise differ in scale by orders of magnitude.
            mean, power = 0.9 * mean + 0.1 * gradient, 0.99 * power + 0.01 * gradient**2
            premises = premises - rates * mean / (np.sqrt(power / (1 - 0.99**epoch)) + 1e-16)
            premises[2] = premises[2].clip(0, np.log(4))  # no cusps, and no overflow in float32
        return best

    @classmethod
    def _with_best_lines(cls, premises: Floats, soc: Floats, ocv_v: Floats, weight: Floats) -> Self:
        shares = _shares(_bells(premises, soc))
        terms, level = np.hstack([shares * soc[:, None], shares]), weight @ ocv_v
        normal = terms.T @ (terms * weight[:, None]) + 1e-9 * np.eye(2 * RULES)
        lines = np.linalg.solve(normal, terms.T @ (weight * (ocv_v - level))).reshape(2, RULES)
        return cls(premises, lines + np.array([[0.0], [level]]))

    def __call__(self, soc: Floats) -> Floats:
        volts: Floats = (_shares(_bells(self.premises, soc)) * self._rules(soc)).sum(axis=1)
        return volts

    def _rules(self, soc: Floats) -> Floats:
        volts: Floats = soc[:, None] * self.lines[0] + self.lines[1]
        return volts

    def loss_and_gradient(self, soc: Floats, ocv_v: Floats, weight: Floats) -> tuple[float, Floats]:
        """The weighted squared error, and its gradient in the premises."""
        centre, width, power = self.premises[0], np.exp(self.premises[1]), 2 * np.exp(self.premises[2])
        bells, volts = _bells(self.premises, soc), self(soc)
        error = volts - ocv_v
        by_log_bell = (2 * weight * error)[:, None] * _shares(bells) * (self._rules(soc) - volts[:, None])
        common = by_log_bell * (1 - bells) * power
        offset = soc[:, None] - centre
        offset = np.where(offset == 0, 1e-12, offset)
        parts = (common / offset, common, -common * np.log(np.abs(offset) / width))
        return float(weight @ error**2), np.array([part.sum(axis=0) for part in parts])

    def to_onnx(self) -> bytes:
        graph = Graph(1)
        centre, width, power = self.premises[0], np.exp(self.premises[1]), 2 * np.exp(self.premises[2])
        distance = graph.op("Abs", graph.dense(graph.input, 1 / width[None], -centre / width))
        raised = graph.op("Pow", distance, graph.constant(power))
        bells = graph.op("Reciprocal", graph.op("Add", raised, graph.constant(1)))
        rules = graph.dense(graph.input, self.lines[:1], self.lines[1])
        ones = graph.constant(np.ones((RULES, 1)))
        total = graph.op("MatMul", graph.op("Mul", bells, rules), ones)
        volts = graph.op("Div", total, graph.op("MatMul", bells, ones))
        return graph.to_bytes(volts, 1, "SOC to open-circuit volts: an ANFIS")


def _bells(premises: Floats, soc: Floats) -> Floats:
    distance = np.abs(soc[:, None] - premises[0]) / np.exp(premises[1])
    bells: Floats = 1 / (1 + distance ** (2 * np.exp(premises[2])))
    return bells


def _shares(bells: Floats) -> Floats:
    shares: Floats = bells / bells.sum(axis=1, keepdims=True)
    return shares


OCV_MODELS: dict[str, type[Anfis | Combined]] = {"anfis": Anfis, "combined": Combined}
