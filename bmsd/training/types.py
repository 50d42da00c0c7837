"""What a trainer is given and what it returns."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from bmsd.estimation.bias import Bias
from bmsd.estimation.model import Cell, Floats

# Called with what is being done and the fraction of it that is done.
Progress = Callable[[str, float], None]


@dataclass(frozen=True)
class Run:
    """Consecutive seconds of one cell, with no gap. Temperature, SOC, speed and load may be NaN."""

    file: int  # which log it came from, so that whole files can be held out; -1 if invented
    c_rate: Floats
    cell_v: Floats
    temperature_c: Floats
    soc: Floats
    soh: Floats
    speed_kmh: Floats
    motor_load: Floats

    def __len__(self) -> int:
        return len(self.c_rate)


@dataclass(frozen=True)
class TrainingSet:
    runs: list[Run]
    cell: Cell
    mean_soh: float = 1.0
    aged: bool = False  # whether the logs span enough of a life for a bank and a classifier
    label_bias: Bias | None = None  # None where the labels were given or counted


@dataclass(frozen=True)
class Part:
    """One trained part of a bundle: JSON parameters for the manifest, and ONNX files by name."""

    parameters: dict[str, Any]
    files: dict[str, bytes] = field(default_factory=dict)
