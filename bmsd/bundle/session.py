"""ONNX networks as plain functions."""

import numpy as np
import onnxruntime
from numpy.typing import NDArray

from bmsd.estimation.model import Network


def open_network(content: bytes) -> Network:
    """Load a network with one input and one output, to run on the calling thread alone."""
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = options.inter_op_num_threads = 1
    options.add_session_config_entry("session.intra_op.allow_spinning", "0")
    options.enable_cpu_mem_arena = False  # the tensors are tiny, and each arena would hold megabytes
    options.log_severity_level = 4  # failures are raised, and need not be printed too
    session = onnxruntime.InferenceSession(content, options, providers=["CPUExecutionProvider"])
    input_name = session.get_inputs()[0].name
    output_names = [session.get_outputs()[0].name]

    def run(rows: NDArray[np.float32]) -> NDArray[np.float32]:
        result: NDArray[np.float32] = session.run(output_names, {input_name: rows})[0]
        return result

    return run
