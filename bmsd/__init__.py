"""Battery state of charge and health from a CAN bus."""

import os

# onnxruntime reads this once, on import, and otherwise sends telemetry.
os.environ["ORT_DISABLE_TELEMETRY"] = "1"

__version__ = "0.1.0"
