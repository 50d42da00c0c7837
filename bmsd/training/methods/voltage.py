"""Fitting the voltage network: SOC, current and temperature through 25 tanh units."""

import numpy as np

from bmsd.estimation.voltage import FILE
from bmsd.training.methods.levenberg import Perceptron, Scaling
from bmsd.training.methods.rows import Rows
from bmsd.training.types import Part, Progress, TrainingSet

_UNITS, _ROWS, _ITERATIONS = 25, 8000, 80
# Over less than this, temperature is mostly self-heating, and would stand in for the load.
_MIN_TEMPERATURE_SPREAD_C = 5.0


def fit(data: TrainingSet, progress: Progress, effort: float = 1.0) -> Part:
    rows = Rows(data)
    inputs = np.column_stack([rows.soc.clip(0, 1), rows.c_rate, rows.temperature_c])
    fitted, checked = rows.draw(_ROWS), rows.draw(_ROWS, seed=1)
    scaling = Scaling(inputs[fitted])
    if inputs[fitted, 2].std() < _MIN_TEMPERATURE_SPREAD_C:
        scaling.factor[2] = 0.0
    network = Perceptron(3, (_UNITS,))
    weights = network.fit(
        scaling(inputs[fitted]),
        rows.cell_v[fitted],
        max(round(_ITERATIONS * effort), 15),
        decay=2e-7,
        report=lambda done: progress("Fitting the voltage network", done),
    )
    error_v = network.output(weights, scaling(inputs[checked])) - rows.cell_v[checked]
    content = network.to_onnx(weights, scaling, "SOC, C-rate and °C to cell volts")
    return Part({"rmse_v": round(float(np.sqrt(np.mean(error_v**2))), 5)}, {FILE: content})
