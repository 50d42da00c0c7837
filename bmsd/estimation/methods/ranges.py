"""Noticing that a network is being asked about conditions that its logs did not have."""

from math import inf

from bmsd.estimation.method import Second
from bmsd.estimation.model import Cell

_PATIENCE_S = 30  # a single peak past the range is no fault
_MARGIN_C = 5.0


class RangeWatch:
    def __init__(self, cell: Cell) -> None:
        coldest_c, hottest_c = cell.temperature_c or (-inf, inf)
        margin = 0.1 * (cell.c_rate[1] - cell.c_rate[0])
        self._ranges = (
            ("current", cell.c_rate[0] - margin, cell.c_rate[1] + margin),
            ("voltage", 0.99 * cell.voltage_v[0], 1.01 * cell.voltage_v[1]),
            ("temperature", coldest_c - _MARGIN_C, hottest_c + _MARGIN_C),
        )
        self.outside = False
        self._outside_s = 0
        self._name = ""

    def push(self, second: Second) -> str | None:
        """Why the estimate is degraded, once it is."""
        self.outside = False
        for (name, low, high), value in zip(self._ranges, second[:3], strict=True):
            if not low <= value <= high:
                self.outside, self._name = True, name
        self._outside_s = (
            min(self._outside_s + 1, 2 * _PATIENCE_S) if self.outside else max(self._outside_s - 1, 0)
        )
        return (
            f"the {self._name} is outside the model's trained range"
            if self._outside_s >= _PATIENCE_S
            else None
        )
