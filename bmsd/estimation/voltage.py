"""Tudoroiu's voltage network. What it fails to predict measures how well the model fits the pack."""

import numpy as np

from bmsd.estimation.method import Second
from bmsd.estimation.model import Model

PART = "voltage"
FILE = "voltage.onnx"


class VoltageModel:
    def __init__(self, model: Model) -> None:
        self._network = model.network(FILE)
        self._row = np.zeros((1, 3), np.float32)
        self._inputs = self._row[0]
        self.rmse_v = float(model.parts[PART]["rmse_v"])  # of one cell, on the training logs

    def predict(self, soc: float, second: Second) -> float:
        """One cell's voltage at this SOC, under this second's current and temperature."""
        self._inputs[:] = soc, second.c_rate, second.temperature_c
        return self._network(self._row).item()
