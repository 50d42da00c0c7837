"""The first day of a pack whose owner names its cathode: not at all, rightly and wrongly."""

from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np

from bmsd.bundle import load_bundle
from tests.comparison.bench import markdown
from tests.comparison.first_day import drive_figures, library_cells, pack_starts, worn_drives

# The right cathode, and the furthest wrong one.
_PACKS = {
    "leaf-24kwh": ("LMO", "mid-nickel"),
    "scut-car1": ("mid-nickel", "LMO"),
    "nasa-rw26": ("LCO", "mid-nickel"),
}


def _real(bench, name, cathode):
    found = list(pack_starts(bench, name, cathode))
    means = (np.mean([each[period] for each in found if len(each) > period], axis=0) for period in (0, 1))
    return [f"{rmse:.1f} / {wrong:.1f}" for rmse, _, _, wrong in means]


def _simulated(bench, cathode):
    drives = zip(library_cells(), worn_drives(bench.shared, 0.9), strict=True)
    found = [
        drive_figures(*drive, cathode=cathode) for (cell, _), drive in drives if cell.family == "high-nickel"
    ]
    rmse, outside, _ = np.mean([each["unknown, joined"] for each in found], axis=0)
    return f"{rmse:.1f} / {outside:.1f}"


def table(bench):
    def measure():
        rows = []
        with ProcessPoolExecutor(2) as pool:
            for name, cathodes in _PACKS.items():
                first, later = zip(*pool.map(partial(_real, bench, name), (None, *cathodes)), strict=True)
                rows += [[f"{name}, to 0.75 cycles", *first], ["The same, then to 4", *later]]
            joined = pool.map(partial(_simulated, bench), (None, "high-nickel", "LMO"))
            return [*rows, ["**Simulated** high-nickel at 90 % SOH, joined in mid-drive", *joined]]

    return markdown(["Pack", "None", "Right", "Wrong"], bench.kept("cathode", load_bundle("nmc"), measure))
