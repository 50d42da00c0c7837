"""The rest-voltage curves that a pack of one chemistry may have."""

from collections.abc import Hashable, Sequence
from functools import cached_property, lru_cache
from itertools import chain, combinations
from math import inf, sqrt
from typing import cast

import numpy as np

from bmsd.errors import InputError
from bmsd.estimation.circuit import SOC_GRID, extend_ocv, is_flat, load_circuit, rising
from bmsd.estimation.learning.cell import KNEE_SOC, TYPICAL_SOH, TYPICAL_SOH_SIGMA, LearnedCell
from bmsd.estimation.model import Floats, LibraryCell, Model

# Wider than SOC_GRID: a pack may be charged further than the library's cell was.
SOCS = np.linspace(-0.1, 1.3, 281)
_BLEND_SHARES, _BLENDS_WEIGHT = (0.25, 0.5, 0.75), 0.2
_COMMONNESS = {"high-nickel": 0.7, "LMO": 0.25, "LCO": 0.15}  # in vehicles on the road, against mid-nickel
# Where one voltage must decide between two families, it goes to that of most cars that were measured.
_FIRST_ODDS = {"mid-nickel": 1.75}
_NAMED_ODDS = 50.0  # of the family that the owner names, against each other one
_OWN_CELL = (
    0.7  # the chance that the pack is of a user's model's cell after all: it was chosen for being close
)
_TYPICAL_SOC = 0.06  # curves further than this from the typical one hardly move it
_FURTHEST_SOC = 0.55  # from the typical curve; LMO is 0.4
_PLATEAU, _FURTHEST_PLATEAU_V = np.abs(SOC_GRID - 0.55) < 0.36, 0.06
_FURTHEST_SIGMAS = 2.8
_LEAST_SPREAD_SOC = 0.04  # no library holds every cell
_LONE_SPREAD_SOC = 0.08  # where it holds no other of the chemistry


class Library:
    """The measured cells of a chemistry, blends of their families, and the model's own cell."""

    SAME_CHEMISTRY_V = 0.25  # at half charge

    def __init__(
        self, cells: Sequence[LibraryCell], own_v: Floats, own_weight: float, cathode: str | None = None
    ) -> None:
        """`own_v` is over SOC_GRID. `cathode` is the family that the owner has named."""
        own = _extended(np.interp(SOCS, SOC_GRID, own_v))
        families: dict[str, list[Floats]] = {}
        for cell in cells:
            curve = curve_of(cell)
            if abs(np.interp(0.5, SOCS, curve - own)) < self.SAME_CHEMISTRY_V:
                families.setdefault(cell.family, []).append(curve)
        self._families_v = [np.mean(family, axis=0) for family in families.values()] or [own]
        pairs = combinations(self._families_v, 2)
        curves_v = [
            *chain(*families.values()),
            *(_blend(*pair, share) for pair in pairs for share in _BLEND_SHARES),
        ]
        own_weight = own_weight if families else 1.0
        self.curves_v = np.array([*curves_v, own] if own_weight else curves_v)  # over SOCS

        sizes = [len(family) for family in families.values()]
        shares = np.array([_COMMONNESS.get(name, 1.0) for name in families])
        # Signs of full and of faults are judged by this curve, so a named cathode leaves it alone.
        self.typical_v = _typical(self.curves_v, _weights(shares, sizes, own_weight))  # over SOC_GRID
        odds = np.array([_FIRST_ODDS.get(name, 1.0) for name in families])
        if cathode is not None:
            shares, odds = _named_shares(cathode, list(families)), np.ones_like(odds)
        self.weights = _weights(shares, sizes, own_weight)
        self.first_weights = self.weights.copy()
        self.first_weights[: sum(sizes)] *= np.repeat(odds, sizes)
        self.first_weights /= self.first_weights.sum()
        self.least_spread = _LEAST_SPREAD_SOC if len(self.curves_v) > 1 else _LONE_SPREAD_SOC
        self.flat = is_flat(self.typical_v)
        # Only a rest voltage below this tells the SOC.
        self.telling_v = float(np.interp(KNEE_SOC, SOC_GRID, self.typical_v)) if self.flat else inf

    def explains(self, cell: LearnedCell) -> bool:
        """Whether a cell of the chemistry could have that curve, where it was seen and at full."""
        if self.flat:
            return self.plateau_error_v(cell) < _FURTHEST_PLATEAU_V
        socs = np.append(np.linspace(*cell.seen_soc, 10), 1.0)
        typical = np.interp(np.interp(socs, SOC_GRID, cell.ocv_v), self.typical_v, SOC_GRID)
        return bool(np.abs(typical - socs).max() < _FURTHEST_SOC)

    def plateau_error_v(self, cell: LearnedCell) -> float:
        """How far a flat curve lies from the chemistry's; 0 for a sloping one."""
        return self.flat * float(np.abs(cell.ocv_v - self.typical_v)[_PLATEAU].mean())

    def typical_soc(self, rest_v: float) -> float:
        return float(np.interp(rest_v, self.typical_v, SOC_GRID))

    def volts_at(self, socs: Floats) -> Floats:
        """The last axis of `socs` is the curves'."""
        places = ((socs - SOCS[0]) / (SOCS[1] - SOCS[0])).clip(0, len(SOCS) - 1.001)
        curves, below = np.arange(len(self.curves_v)), places.astype(int)
        low_v, high_v = self.curves_v[curves, below], self.curves_v[curves, below + 1]
        return np.asarray(low_v + (places - below) * (high_v - low_v))

    @cached_property
    def unknown_cell(self) -> LearnedCell:
        """What is believed of a pack before any of it has been seen."""
        if self.flat:
            # It is counted from full, so the capacity is what is not known.
            depth = (1 - SOC_GRID).clip(0, 1)
            return LearnedCell(self.typical_v, 0 * depth, depth * TYPICAL_SOH_SIGMA / TYPICAL_SOH, flat=True)
        # A rare family counts in full here, or its owners would be told a wrong SOC with confidence.
        socs = np.array([np.interp(self.typical_v, curve, SOCS) for curve in self._families_v])
        spread = np.hypot(np.abs(socs - SOC_GRID).max(axis=0) / _FURTHEST_SIGMAS, self.least_spread)
        return LearnedCell(self.typical_v, spread, 0.5 * spread, flat=False)


def load_library(model: Model, cathode: str | None = None) -> Library:
    """For the model's chemistry. Packs share it."""
    return _load_library(cast(Hashable, model), cathode)


@lru_cache(maxsize=64)
def _load_library(key: Hashable, cathode: str | None) -> Library:
    model = cast(Model, key)
    own_v = load_circuit(model, "three_rc").curves(25.0)[0]
    return Library(model.library, own_v, 0.0 if model.shipped else _OWN_CELL, cathode)


def _named_shares(cathode: str, families: list[str]) -> Floats:
    """The other families keep a chance, as an owner may be mistaken."""
    named = [name.casefold() == cathode.casefold() for name in families]
    if not any(named):
        choice = f"choose {', '.join(families)}" if len(families) > 1 else "leave it out"
        raise InputError(f"cathode {cathode!r}: is not of this model's chemistry; {choice}")
    return np.where(named, _NAMED_ODDS, 1.0)


def _weights(shares: Floats, sizes: list[int], own_weight: float) -> Floats:
    """Of each family's cells, the blends and the model's own cell, from the families' shares."""
    blends = np.repeat([sqrt(x * y) for x, y in combinations(shares, 2)], len(_BLEND_SHARES))
    blends *= _BLENDS_WEIGHT * shares.sum() / (blends.sum() or 1.0)
    others = np.append(np.repeat(shares / sizes, sizes), blends)
    others *= (1 - own_weight) / (others.sum() or 1.0)
    return np.append(others, own_weight) if own_weight else others


def _typical(curves_v: Floats, weights: Floats) -> Floats:
    """The mean of the curves that are like most. A plain mean would lie between families, and suit none."""
    shares = weights
    for _ in range(8):
        typical_v = rising(np.interp(SOC_GRID, SOCS, shares @ curves_v))
        apart = np.array([np.interp(typical_v, curve, SOCS) for curve in curves_v]) - SOC_GRID
        shares = weights / (1 + np.mean(apart**2, axis=1) / _TYPICAL_SOC**2) ** 2
        shares /= shares.sum()
    return typical_v


def curve_of(cell: LibraryCell) -> Floats:
    """Over SOCS."""
    shares, centres_v, widths_v = np.array(cell.steps).T
    volts = np.arange(0.6 * cell.full_v, cell.full_v, 0.001)
    socs = (0.5 + 0.5 * np.tanh((volts[:, None] - centres_v) / (2 * widths_v))) @ shares
    return _extended(np.interp(SOCS, socs / socs[-1], volts))


def _extended(curve_v: Floats) -> Floats:
    """Continued along straight lines below 0 and above 1."""
    inner = rising(extend_ocv(np.interp(SOC_GRID, SOCS, curve_v), 0.005, 1.0))
    slope = (inner[-1] - inner[-2]) / (SOC_GRID[-1] - SOC_GRID[-2])
    extended: Floats = np.interp(SOCS, SOC_GRID, inner) + slope * np.maximum(SOCS - SOC_GRID[-1], 0)
    return extended


def _blend(one_v: Floats, other_v: Floats, share: float) -> Floats:
    """Two materials in one electrode are at one voltage, and their charges add."""
    volts = np.sort(np.append(one_v, other_v))
    socs = share * np.interp(volts, one_v, SOCS) + (1 - share) * np.interp(volts, other_v, SOCS)
    return _extended(np.interp(SOCS, socs, volts))
