"""ONNX networks as functions."""

import struct
import threading
from collections.abc import Callable, Sequence

import numpy as np
import onnxruntime
from numpy.typing import NDArray


class OnnxNetwork:
    """A network with one input and one output, run on the calling thread alone."""

    def __init__(self, content: bytes) -> None:
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = options.inter_op_num_threads = 1
        options.add_session_config_entry("session.intra_op.allow_spinning", "0")
        options.enable_cpu_mem_arena = False  # the tensors are tiny, and each arena would hold megabytes
        # The graphs are written as they should run, and the optimisers would only take memory.
        options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
        options.log_severity_level = 4  # failures are raised, and need not be printed too
        self._session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
        self._input, self._output = self._session.get_inputs()[0], self._session.get_outputs()[0]
        self._thread = threading.local()  # the buffers of `row`

    def __call__(self, rows: NDArray[np.float32]) -> NDArray[np.float32]:
        result: NDArray[np.float32] = self._session.run([self._output.name], {self._input.name: rows})[0]
        return result

    def row(self, values: Sequence[float]) -> Sequence[float]:
        """One row through buffers that stay bound, which saves a third of the call."""
        try:
            run: Callable[[Sequence[float]], Sequence[float]] = self._thread.run
        except AttributeError:
            run = self._thread.run = self._bind()
        return run(values)

    def _bind(self) -> Callable[[Sequence[float]], Sequence[float]]:
        inputs, outputs = (np.zeros((1, port.shape[1]), np.float32) for port in (self._input, self._output))
        binding, execute = self._session.io_binding(), self._session.run_with_iobinding
        binding.bind_input(self._input.name, "cpu", 0, np.float32, inputs.shape, inputs.ctypes.data)
        binding.bind_output(self._output.name, "cpu", 0, np.float32, outputs.shape, outputs.ctypes.data)
        pack, unpack = struct.Struct(f"{inputs.size}f").pack_into, struct.Struct(f"{outputs.size}f").unpack
        input_bytes, output_bytes = inputs.data, outputs.data

        def run(values: Sequence[float]) -> Sequence[float]:
            pack(input_bytes, 0, *values)
            execute(binding)
            return unpack(output_bytes)

        return run
