"""The lowest and highest of a pack's cells."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from bmsd.canbus.decoding.channel import Channel


@dataclass(frozen=True, slots=True)
class CellSummary:
    """Over the cells with a fresh reading, in V or °C. Cells are numbered from 1, in the mapping's order."""

    lowest: float
    highest: float
    mean: float
    lowest_cell: int
    highest_cell: int
    lowest_name: str
    highest_name: str
    fresh: int
    count: int  # mapped; a DBC often has more places than the pack has cells
    complete: bool  # no cell that was once heard has gone silent

    @property
    def spread(self) -> float:
        return self.highest - self.lowest


def summarise(channels: Sequence[Channel], names: Sequence[str], time_s: float) -> CellSummary | None:
    values = {n: value for n, channel in enumerate(channels) if (value := channel.fresh(time_s)) is not None}
    if not values:
        return None
    low, high = min(values, key=values.__getitem__), max(values, key=values.__getitem__)
    return CellSummary(
        lowest=values[low],
        highest=values[high],
        mean=sum(values.values()) / len(values),
        lowest_cell=low + 1,
        highest_cell=high + 1,
        lowest_name=names[low],
        highest_name=names[high],
        fresh=len(values),
        count=len(channels),
        complete=len(values) == sum(channel.read_s > -math.inf for channel in channels),
    )
