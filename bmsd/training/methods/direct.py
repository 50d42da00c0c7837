"""Fitting the FBNN, the RBNN and the ELM. Each one's settings are chosen on held-out logs."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from scipy.special import expit

from bmsd.bundle.session import OnnxNetwork
from bmsd.estimation.methods.direct import INPUTS, DirectParameters, Reader, input_values
from bmsd.estimation.model import Floats
from bmsd.training.methods.levenberg import Perceptron, Scaling
from bmsd.training.methods.rows import Rows
from bmsd.training.onnx_export import Graph
from bmsd.training.types import Part, Progress, TrainingSet

# Rows of inputs and their SOCs to an ONNX network.
Learner = Callable[[Floats, Floats], bytes]

RADIAL_UNITS = 80
_ROWS, _SIGMA_SPANS = 8000, 5
_RADIAL_CANDIDATES = 500
_VEHICLE = ("speed_kmh", "motor_load")


def fit_fbnn(data: TrainingSet, progress: Progress, temperature: bool = True) -> Part:
    learners = [partial(learn_fbnn, seed=seed) for seed in range(3)]
    return _fit("fbnn", Rows(data), [_electrical(data, temperature)], learners, progress)


def fit_rbnn(data: TrainingSet, progress: Progress, temperature: bool = True) -> Part:
    learners = [partial(learn_rbnn, spread=spread) for spread in (0.5, 1.0, 2.0)]
    return _fit("rbnn", Rows(data), [_electrical(data, temperature)], learners, progress)


def fit_elm(data: TrainingSet, progress: Progress, temperature: bool = True) -> Part:
    """Logs with speed or motor load give two networks, so that a pack without those signals still has one."""
    rows = Rows(data)
    electrical = (*_electrical(data, temperature), "power_v_c")
    vehicle = [
        name for name in _VEHICLE if np.average(np.isfinite(getattr(rows, name)), weights=rows.weight) > 0.5
    ]
    learners = [
        partial(learn_elm, units=units, scale=scale) for units in (50, 200) for scale in (0.5, 1.0, 2.0)
    ]
    return _fit(
        "elm", rows, [(*electrical, *vehicle), electrical] if vehicle else [electrical], learners, progress
    )


def learn_fbnn(inputs: Floats, soc: Floats, seed: int = 0) -> bytes:
    """Hernández's n, 2n + 1, 1, 1."""
    scaling, count = Scaling(inputs), inputs.shape[1]
    network = Perceptron(count, (2 * count + 1, 1), seed)
    return network.to_onnx(network.fit(scaling(inputs), soc, 150, decay=1e-8), scaling, "FBNN")


def learn_rbnn(inputs: Floats, soc: Floats, spread: float = 1.0) -> bytes:
    """Gaussian units that fall to a half at `spread` deviations, centred on the rows that help most."""
    scaling = Scaling(inputs)
    points = scaling(inputs) * np.sqrt(np.log(2)) / spread
    candidates = points[np.linspace(0, len(points) - 1, _RADIAL_CANDIDATES).astype(int)]
    squares = (points**2).sum(axis=1, keepdims=True) - 2 * points @ candidates.T + (candidates**2).sum(axis=1)
    activations = np.exp(-squares)
    chosen = _forward_selection(activations, soc, RADIAL_UNITS)
    centres = candidates[chosen]

    graph, factor = Graph(inputs.shape[1]), scaling.factor * np.sqrt(np.log(2)) / spread
    scaled = graph.dense(graph.input, np.diag(factor), -scaling.mean * factor)
    # -|x - c|² as 2 x.c - |c|² - |x|², which is two products.
    norms = graph.op("MatMul", graph.op("Mul", scaled, scaled), graph.constant(np.ones((inputs.shape[1], 1))))
    units = graph.op(
        "Exp", graph.op("Sub", graph.dense(scaled, 2 * centres.T, -(centres**2).sum(axis=1)), norms)
    )
    return graph.to_bytes(graph.dense(units, *_ridge(activations[:, chosen], soc, 1e-7)), 1, "RBNN")


def learn_elm(inputs: Floats, soc: Floats, units: int = 200, scale: float = 1.0) -> bytes:
    """A random sigmoid layer that is never trained, and a least-squares output."""
    scaling, random = Scaling(inputs), np.random.default_rng(0)
    weights = scale * random.uniform(-1, 1, (inputs.shape[1], units)) * scaling.factor[:, None]
    bias = 2 * scale * random.uniform(-1, 1, units) - scaling.mean @ weights
    graph = Graph(inputs.shape[1])
    hidden = graph.op("Sigmoid", graph.dense(graph.input, weights, bias, "hidden"))
    return graph.to_bytes(graph.dense(hidden, *_ridge(expit(inputs @ weights + bias), soc, 1e-8)), 1, "ELM")


def _electrical(data: TrainingSet, temperature: bool) -> tuple[str, ...]:
    return INPUTS[: 3 if temperature and data.cell.temperature_c else 2]


def _fit(
    name: str, rows: Rows, input_sets: list[tuple[str, ...]], learners: Sequence[Learner], progress: Progress
) -> Part:
    values = input_values(rows.cell_v, rows.c_rate, rows.temperature_c, rows.speed_kmh, rows.motor_load)
    soc, readers, files = rows.soc.clip(0, 1), [], {}
    for number, names in enumerate(input_sets):
        inputs = np.column_stack([values[INPUTS.index(column)] for column in names])
        known = np.isfinite(inputs).all(axis=1)
        held_out = rows.held_out(known)
        fitted, checked, every = (
            rows.draw(_ROWS, among=known & part) for part in (~held_out, held_out, known)
        )
        readings: list[Floats] = []
        for learn in learners:
            progress(f"Fitting the {name.upper()}", len(readings) / len(learners))
            network = OnnxNetwork(learn(inputs[fitted], soc[fitted]))
            readings.append(network(inputs[checked].astype(np.float32))[:, 0].clip(0, 1).astype(float))
        best = int(np.argmin([np.mean((reading - soc[checked]) ** 2) for reading in readings]))
        file = f"{name}_{number}.onnx"
        files[file] = learners[best](inputs[every], soc[every])
        readers.append(Reader(file=file, inputs=list(names), sigmas=_sigmas(readings[best], soc[checked])))
    progress(f"Fitting the {name.upper()}", 1.0)
    return Part(DirectParameters(readers=readers).model_dump(), files)


def _sigmas(reading: Floats, soc: Floats) -> list[float]:
    """A span with few readings leans on the overall error."""
    span, squares = np.minimum(reading * _SIGMA_SPANS, _SIGMA_SPANS - 1).astype(int), (reading - soc) ** 2
    totals = np.bincount(span, squares, _SIGMA_SPANS) + 100 * squares.mean()
    sigmas: list[float] = (
        np.sqrt(totals / (np.bincount(span, minlength=_SIGMA_SPANS) + 100) + 1e-6).round(4).tolist()
    )
    return sigmas


def _ridge(columns: Floats, target: Floats, penalty: float) -> tuple[Floats, Floats]:
    """A linear layer's weights and bias. The penalty keeps the weights small enough for float32."""
    mean = columns.mean(axis=0)
    centred = columns - mean
    normal = centred.T @ centred / len(target) + penalty * np.eye(len(mean))
    weights = np.linalg.solve(normal, centred.T @ target / len(target))
    return weights[:, None], np.array([target.mean() - mean @ weights])


def _forward_selection(columns: Floats, target: Floats, count: int) -> list[int]:
    """Orthogonal least squares: add, each time, the column that removes the most error."""
    centred = columns - columns.mean(axis=0)
    gram, fit = centred.T @ centred / len(target), centred.T @ target / len(target)
    gram[np.diag_indices_from(gram)] += 1e-7
    chosen: list[int] = []
    for _ in range(count):
        gain = fit**2 / np.maximum(np.diag(gram), 1e-9)
        gain[chosen] = -1
        chosen.append(best := int(gain.argmax()))
        overlap = gram[best] / gram[best, best]
        gram, fit = gram - np.outer(overlap, gram[best]), fit - overlap * fit[best]
    return chosen
