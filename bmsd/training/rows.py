"""A log's own rows, for one cell, before they are resampled."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import NDArray
from scipy.signal import lfilter

from bmsd.estimation.model import Floats
from bmsd.logs.table import Table
from bmsd.logs.table.resample import GAP_S


@dataclass(frozen=True)
class Log:
    name: str
    table: Table

    def with_columns(self, **columns: Floats) -> Self:
        return replace(self, table=replace(self.table, **columns))

    def gaps(self) -> NDArray[np.bool_]:
        """The rows whose interval from the row before cannot be counted over."""
        step_s = np.diff(self.table.time_s, prepend=-np.inf)
        unknown = np.isnan(self.table.current_a)
        return np.asarray((step_s > GAP_S) | ((step_s > 3) & (unknown | np.roll(unknown, 1))))

    def seconds(self) -> Floats:
        """The time that each row stands for."""
        return np.where(self.gaps(), 0.0, np.diff(self.table.time_s, prepend=0.0))

    def drawn_ah(self) -> Floats:
        """The charge that each row stands for."""
        return np.asarray(np.nan_to_num(self.table.current_a) * self.seconds() / 3600)


def stretches(mask: NDArray[np.bool_]) -> list[slice]:
    """Where the mask is true without a break."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False))
    return [slice(start, stop) for start, stop in edges.reshape(-1, 2)]


def lag(values: Floats, tau_s: float) -> Floats:
    """A first-order lag that starts from 0."""
    kept = np.exp(-1 / tau_s)
    return np.asarray(lfilter([1 - kept], [1, -kept], values))
