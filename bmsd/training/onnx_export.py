"""Writing networks as ONNX, and reading their weights back."""

from typing import Any

import numpy as np
import onnx
from onnx import TensorProto, helper, numpy_helper

from bmsd.estimation.model import Floats
from bmsd.training.mlp import Layers

# Old enough for every onnxruntime that bmsd supports.
_OPSET, _IR_VERSION = 17, 8


class Graph:
    """A graph from rows of floats, named `input`, to rows of floats. Each call returns its result's name."""

    input = "input"

    def __init__(self, inputs: int) -> None:
        self._inputs = inputs
        self._nodes: list[onnx.NodeProto] = []
        self._constants: list[onnx.TensorProto] = []

    def constant(self, value: Any, name: str | None = None) -> str:
        name = name or f"constant_{len(self._constants)}"
        self._constants.append(numpy_helper.from_array(np.asarray(value, np.float32), name))
        return name

    def op(self, kind: str, *inputs: str, **attributes: Any) -> str:
        output = f"{kind.lower()}_{len(self._nodes)}"
        self._nodes.append(helper.make_node(kind, list(inputs), [output], **attributes))
        return output

    def dense(self, rows: str, weights: Any, bias: Any, name: str | None = None) -> str:
        weights_name, bias_name = (f"{name}_weights", f"{name}_bias") if name else (None, None)
        return self.op("Gemm", rows, self.constant(weights, weights_name), self.constant(bias, bias_name))

    def mlp(self, rows: str, layers: Layers) -> str:
        """What `mlp.forward` computes."""
        for weights, bias in layers[:-1]:
            rows = self.op("Tanh", self.dense(rows, weights, bias))
        return self.dense(rows, *layers[-1])

    def to_bytes(self, output: str, outputs: int, description: str = "") -> bytes:
        graph = helper.make_graph(
            self._nodes,
            "bmsd",
            [helper.make_tensor_value_info(self.input, TensorProto.FLOAT, ["rows", self._inputs])],
            [helper.make_tensor_value_info(output, TensorProto.FLOAT, ["rows", outputs])],
            self._constants,
        )
        model = helper.make_model(
            graph,
            opset_imports=[helper.make_opsetid("", _OPSET)],
            ir_version=_IR_VERSION,
            producer_name="bmsd",
            doc_string=description,
        )
        onnx.checker.check_model(model, full_check=True)
        return bytes(model.SerializeToString())


def fold_scaling(layers: Layers, mean: Floats, matrix: Floats) -> Layers:
    """Layers that take raw inputs, from ones that were fitted on (inputs - mean) @ matrix."""
    weights = matrix @ layers[0][0]
    return [(weights, layers[0][1] - mean @ weights), *layers[1:]]


def read_constants(content: bytes) -> dict[str, Floats]:
    tensors = onnx.load_from_string(content).graph.initializer
    return {tensor.name: numpy_helper.to_array(tensor).astype(float) for tensor in tensors}
