"""Importing the CAN libraries without the parts that bmsd seldom needs."""

import importlib
import sys
from types import ModuleType


def import_cantools() -> None:
    """Its `tester` would import python-can: 2 MB that a candump log and SocketCAN do without."""
    _import_without("cantools", "cantools.tester", ModuleType("unused"))


def import_python_can() -> None:
    """With the mf4 extra it would import asammdf and so pandas: 60 MB and half a second."""
    _import_without("can", "asammdf", None)


def enable_mf4() -> None:
    module = importlib.import_module("can.io.mf4")
    if module.asammdf is None:
        importlib.reload(module)


def _import_without(library: str, part: str, stand_in: ModuleType | None) -> None:
    if library in sys.modules or part in sys.modules:
        return
    sys.modules[part] = stand_in  # type: ignore[assignment]
    try:
        importlib.import_module(library)
    finally:
        del sys.modules[part]
