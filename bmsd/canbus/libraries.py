"""Importing python-can without asammdf.

Where the mf4 extra is installed, python-can imports asammdf and so pandas: 60 MB and half a second that
only an MF4 log needs. cantools and can-isotp both import python-can.
"""

import importlib
import sys


def import_python_can() -> None:
    if "can" in sys.modules or "asammdf" in sys.modules:
        return
    sys.modules["asammdf"] = None  # type: ignore[assignment]
    try:
        importlib.import_module("can")
    finally:
        del sys.modules["asammdf"]


def enable_mf4() -> None:
    module = importlib.import_module("can.io.mf4")
    if module.asammdf is None:
        importlib.reload(module)
