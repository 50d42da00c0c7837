"""A NARX network as an ONNX graph, and back."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from bmsd.bundle import Bundle
from bmsd.errors import InputError
from bmsd.estimation.health.classes import NETWORKS
from bmsd.estimation.model import Cell, Floats, Model
from bmsd.estimation.narx import kinetics
from bmsd.estimation.narx.bank import NARX_PART, NarxParameters
from bmsd.estimation.narx.loop import INPUTS, MAX_DOUBT, MEMBERS, OUTPUTS
from bmsd.estimation.parts import read_part
from bmsd.training import ensemble
from bmsd.training.mlp import Layers, whitening
from bmsd.training.onnx_export import Graph, read_constants

# The trunk's outputs are near 0 and of size 1 while it is fitted.
SOC_OFFSET, SOC_SCALE, LOG_SIGMA_OFFSET = 0.5, 0.3, -3.0
GATE_SCALE = 30.0
YOUTHS = ("youth_short", "youth_long")
_FEATURES = len(kinetics.NAMES)
_DOUBT_SCALE = 2 / MAX_DOUBT


@dataclass(frozen=True)
class Trunk:
    """Takes the features, the doubt and a one-hot class. The bank's networks are its four classes."""

    mean: Floats
    matrix: Floats
    layers: Layers

    def scale(self, rows: Any) -> Any:
        scaled = np.array(rows, np.float32)
        scaled[:, :_FEATURES] = (scaled[:, :_FEATURES] - np.float32(self.mean)) @ np.float32(self.matrix)
        scaled[:, _FEATURES] *= _DOUBT_SCALE
        return scaled


def export(trunk: Trunk, gate: Layers, number: int | None) -> bytes:
    """The network for one class, or for a model of one age if `number` is None."""
    (weights, bias), (middle, middle_bias), (last, last_bias) = ensemble.side_by_side(trunk.layers)
    first = np.zeros((len(INPUTS), weights.shape[1]))
    first[:_FEATURES] = trunk.matrix @ weights[:_FEATURES]
    first_bias = bias - trunk.mean @ first[:_FEATURES]
    if number is not None:
        first[_FEATURES] = _DOUBT_SCALE * weights[_FEATURES]
        first_bias = first_bias + weights[_FEATURES + 1 + number]

    graph = Graph(len(INPUTS))
    hidden = graph.op("Tanh", graph.dense(graph.input, first, first_bias, "first"))
    hidden = graph.op("Tanh", graph.dense(hidden, middle, middle_bias, "middle"))
    members = graph.dense(hidden, last, last_bias, "last")

    # The rest is linear in the members' outputs and the inputs, but for the gate's hidden layer.
    basis = np.eye(2 * MEMBERS + len(INPUTS))
    readings = SOC_SCALE * basis[:, 0 : 2 * MEMBERS : 2]
    reading, log_sigma = readings.mean(axis=1), basis[:, 1 : 2 * MEMBERS : 2].mean(axis=1)
    counted, *youths = (basis[:, 2 * MEMBERS + INPUTS.index(name)] for name in ("counted_soc", *YOUTHS))
    (gate_first, gate_bias), (gate_last, gate_last_bias) = gate
    gate_inputs = np.column_stack([GATE_SCALE * (reading - counted), log_sigma, *youths])
    gate_bias = gate_bias + GATE_SCALE * SOC_OFFSET * gate_first[0]
    both = graph.op("Concat", members, graph.input, axis=1)
    gate_hidden = graph.op("Tanh", graph.dense(both, gate_inputs @ gate_first, gate_bias))

    disagreement = (readings - reading[:, None]) / np.sqrt(MEMBERS - 1)
    final = block_diag(np.column_stack([reading, log_sigma, disagreement])[: 2 * MEMBERS], gate_last)
    final = final[:, [0, 1, -1, *range(2, 2 + MEMBERS)]]
    final_bias = [SOC_OFFSET, LOG_SIGMA_OFFSET, gate_last_bias[0], *[0.0] * MEMBERS]
    output = graph.dense(graph.op("Concat", members, gate_hidden, axis=1), final, final_bias)
    return graph.to_bytes(output, len(OUTPUTS), f"In: {', '.join(INPUTS)}. Out: {', '.join(OUTPUTS)}.")


def read_trunk(base: Model, cell: Cell, rows: Floats) -> Trunk:
    """The trunk of a bundle's first network, to be fitted further. `rows` scale the inputs it lacks."""
    assert isinstance(base, Bundle)
    if NARX_PART not in base.parts:
        raise InputError(f"{base.source}: this model has no NARX network to start from")
    if abs(base.cell.full_v - cell.full_v) > 0.1 * cell.full_v:
        raise InputError(
            f"{base.source}: its cell is full at {base.cell.full_v:.2f} V and the logs' at "
            f"{cell.full_v:.2f} V; start from a model of the same chemistry, or leave out --from"
        )
    parameters = read_part(base, NARX_PART, NarxParameters)
    mean, matrix = (np.array(parameters.scaling[key]) for key in ("mean", "whitening"))
    constants = read_constants(base.files[parameters.networks[0]])
    first, middle, last = (
        (constants[f"{n}_weights"], constants[f"{n}_bias"]) for n in ("first", "middle", "last")
    )
    weights = np.zeros((_FEATURES + 1 + NETWORKS, first[0].shape[1]))
    known = len(mean)
    weights[:known] = np.linalg.pinv(matrix, rcond=1e-10) @ first[0][:known]
    bias = first[1] + mean @ first[0][:known] + MAX_DOUBT * first[0][known]
    more_mean, more_matrix = whitening(rows[:, known:])
    mean, matrix = np.append(mean, more_mean), block_diag(matrix, more_matrix)
    return Trunk(mean, matrix, ensemble.apart([(weights, bias), middle, last], MEMBERS))
