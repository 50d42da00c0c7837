"""The families on cells never seen: each is left out of the networks and the library in turn."""

import shutil
from dataclasses import replace
from functools import cache, partial
from itertools import product

import numpy as np

from bmsd.bundle import Bundle, load_bundle
from bmsd.estimation.circuit import SOC_GRID
from bmsd.estimation.learning.library import SOCS, curve_of, load_library
from bmsd.estimation.methods.registry import DEFAULT_METHOD
from bmsd.estimation.types import Status
from bmsd.logs import read_log
from bmsd.logs.options import TableOptions
from bmsd.logs.table import Table, each_second
from bmsd.training.family import physics
from bmsd.training.family.part import add_family, fit_family, measure_cells
from tests.comparison.bench import errors, markdown, measured_table, rms, run
from tests.comparison.packs import PACKS
from tests.packs import INPUTS, read_pack

# By the name that a cell has in its family: a title, the family, and its drives.
CELLS = {
    "lg_18650hg2": ("LG HG2, high-nickel, -20 to 40 °C", "nmc", "lg_18650hg2/test/*LA92*"),
    "calce_inr18650_20r": ("Samsung 20R, 0 to 45 °C", "nmc", "calce_inr18650_20r/test/*"),
    "dmegc_18650": ("DMEGC, mid-nickel", "nmc", "dmegc_18650/test/*"),
    "about_energy_nmc": ("About:Energy NMC111", "nmc", "about_energy_nmc/test/*"),
    "nissan_leaf_2013": ("Leaf, the only LMO, 10 to 40 °C", "nmc", "nissan_leaf_2013/train/*HPPC*"),
    "calce_a123": ("A123 LFP, 0 to 50 °C", "lfp", "calce_a123_25c/test/*"),
    "about_energy_lfp": ("About:Energy LFP", "lfp", "about_energy_lfp/test/*"),
}
AGEING = {"calce_cs2": ("CALCE CS2, LCO", "calce-cs2"), "nasa_pcoe": ("NASA PCoE, LCO", "nasa-pcoe")}
_SETTLE_S, _AGES = 120, 10
_A123_AH = 1.055  # from full to 2 V
_STARTS, _FIRST_CYCLES, _EARLY_CYCLES = 10, 0.75, 4


class LeftOut(Bundle):
    """Stands in for a shipped bundle."""

    def __init__(self, folder, cell):
        super().__init__(folder, (folder / "manifest.json").read_bytes())
        self._left_out, self.shipped = cell, True

    @property
    def library(self):
        return [cell for cell in super().library if cell.name != self._left_out]


_measured = cache(measure_cells)


def left_out(bench, cell):
    family, folder = CELLS[cell][1] if cell in CELLS else "nmc", bench.work / f"without-{cell}"
    if not folder.exists():
        shipped = load_bundle(family).folder
        others = [each for each in _measured(bench.shared / "data", family) if each.name != cell]
        part = fit_family(family, others, load_library(LeftOut(shipped, cell)))
        add_family(shutil.copytree(shipped, folder), part)
    return LeftOut(folder, cell)


def starts(drive):
    """A drive is joined a third of the way in, under load. A wrong or unknown start is scored after 120 s."""
    drive = drive[int(np.argmax(drive.soc > drive.soc.max() - 0.005)) :]
    joined, true = drive[len(drive) // 3 :], float(min(drive.soc[0], 1))
    return {
        "known": (drive, true, 0),
        "known, joined": (joined, float(joined.soc[0]), 0),
        "unknown": (drive, None, _SETTLE_S),
        "unknown, joined": (joined, None, _SETTLE_S),
        "wrong": (drive, true + (-0.3 if true > 0.6 else 0.3), _SETTLE_S),
    }


def drive_figures(bundle, drive, capacity_ah, method=DEFAULT_METHOD, **pack):
    """For each start: the RMSE, the percent of rows outside two deviations, and the mean deviation."""
    found = {}
    for name, (table, soc, unscored) in starts(drive).items():
        estimates = run(bundle, method, table, soc=soc, capacity_ah=capacity_ah, borrowed=True, **pack)
        error = errors(estimates, table)[unscored:]
        sigma = 100 * np.array([each.soc_sigma for each in estimates[unscored:]], float)
        found[name] = (
            rms(error),
            float(100 * np.mean(~(np.abs(error) <= 2 * sigma))),
            float(np.nanmean(sigma)),
        )
    return found


def _drives(bench, cell, soh=1.0):
    """A cell passes for worn when it is rated too high."""
    bundle, pattern = left_out(bench, cell), CELLS[cell][2]
    capacity_ah = bench.capacity_ah(pattern.split("/")[0]) / soh
    paths = sorted((bench.shared / "data/cells").glob(pattern))
    return [drive_figures(bundle, measured_table(path), capacity_ah) for path in paths]


def _start_table(heading, sets):
    """Each set is a title, a family and its drives' figures."""
    rows = []
    for title, family, found in sets:
        means = {start: np.mean([drive[start] for drive in found], axis=0) for start in found[0]}
        cells = []
        for start, (rmse, outside, _) in means.items():
            limit = 2 if start.startswith("known") else 5 if family == "nmc" else np.inf
            cells.append(f"{_against(rmse, limit, '.1f')} / {_against(outside, 10, '.0f')}")
        rows.append([title, *cells])
    return markdown([heading, *means], rows)


def drives(bench):
    sets = [
        (title, family, bench.kept(f"first-day-{cell}", load_bundle(family), partial(_drives, bench, cell)))
        for cell, (title, family, _) in CELLS.items()
    ]
    return _start_table("Cell left out", sets)


def _surrogate_v(rng, cell, c_rate, soc, soh, branch, spread):
    """A cell with a curve of the library, at a random temperature. Gives that too."""
    made = physics.Physics(*(np.array(physics.Physics()) * rng.lognormal(0, spread, 15)))
    ocv_v, same = np.interp(SOC_GRID, SOCS, curve_of(cell)), np.ones(len(c_rate))
    temperature_c = rng.uniform(15, 35) * same
    surface, added_v = physics.respond(made, physics.load_of(c_rate, branch), soc, temperature_c, soh * same)
    return (np.interp(surface, SOC_GRID, ocv_v) + added_v).round(3), temperature_c


def library_cells(model="nmc"):
    """Those of NMC or of LFP, each with a model whose library is without it."""
    shipped = load_bundle(model)
    cells = [cell for cell in shipped.library if cell.family.endswith({"nmc": "nickel", "lfp": "LFP"}[model])]
    return [(cell, LeftOut(shipped.folder, cell.name)) for cell in cells]


def worn_drives(shared, soh):
    """Simulated packs of 100 Ah, from full to nearly empty under a measured drive's current."""
    rng = np.random.default_rng(2)
    logged = (
        measured_table(shared / "data/cells/lg_18650hg2/train/25C_Mixed5.csv.gz").current_a[1500:6000] / 3
    )
    for cell, bundle in library_cells():
        c_rate = np.append(
            np.zeros(20), np.tile(np.roll(logged, rng.integers(4000)), 5) * rng.uniform(0.6, 1.2)
        )
        soc = 0.99 - np.cumsum(c_rate) / (3600 * soh)
        c_rate, soc = (values[: np.argmax(soc < 0.08)] for values in (c_rate, soc))
        cell_v, temperature_c = _surrogate_v(rng, cell, c_rate, soc, soh, 1.0, 0.3)
        columns = {"time_s": np.arange(len(soc)) + 1.0, "current_a": 100 * c_rate, "voltage_v": cell_v}
        yield bundle, Table.of(columns | {"temperature_c": temperature_c, "soc": soc}), 100


def _worn_discharges(bench, cell):
    """At 85 and 80 % SOH."""
    name = AGEING[cell][1]
    rated_ah = bench.capacity_ah(name)
    life = read_log(next(bench.folder(name).glob("test/*")), TableOptions())
    life = life[np.isfinite(life.soc)]
    for soh in (0.85, 0.8):
        aged = life[int(np.argmax(np.abs(life.capacity_ah / rated_ah - soh) < 0.01)) :]
        loaded = aged[int(np.argmax((aged.soc > 0.97) & (aged.current_a > 0.3 * rated_ah))) - 1 :]
        table = each_second(loaded[: int(np.argmax(loaded.soc < 0.05))])
        temperature_c = np.nan_to_num(table.temperature_c, nan=25.0)
        yield left_out(bench, cell), replace(table, temperature_c=temperature_c), rated_ah


def worn(bench):
    def measure():
        sets = {f"**Simulated**, {soh:.0%}": worn_drives(bench.shared, soh) for soh in (1, 0.9, 0.8)}
        sets |= {f"{title}, 80 to 85%": _worn_discharges(bench, cell) for cell, (title, _) in AGEING.items()}
        found = [(title, "nmc", [drive_figures(*each) for each in drives]) for title, drives in sets.items()]
        for family, soh in product(("nmc", "lfp"), (0.8, 0.7)):
            drives = [_drives(bench, cell, soh) for cell, (_, of, _) in CELLS.items() if of == family]
            means = [
                {start: np.mean([d[start] for d in each], 0).tolist() for start in each[0]} for each in drives
            ]
            found.append((f"The {family.upper()} cells above, rated so as to hold {soh:.0%}", family, means))
        return found

    found = bench.kept("first-day-worn", load_bundle("nmc"), measure)
    return _start_table("Cell and SOH", [(title.replace("%", " %"), *more) for title, *more in found])


def pack_starts(bench, name, cathode=None):
    """For each start, the figures of its first day, and those of the cycles after."""
    spec, log = read_pack(bench.folder(name))
    log = log.dropna(subset=["current_a", "voltage_v", "reference_soc"])
    seconds = log.time_s.diff().fillna(0)
    cycles = (log.current_a.abs() * seconds * (seconds < 900)).cumsum() / (7200 * spec["capacity_ah"])
    for start in np.linspace(0, 0.9 * cycles.iloc[-1], _STARTS):
        part = log[cycles.between(start, start + _EARLY_CYCLES)]
        columns = {key: part[key].to_numpy(float) for key in INPUTS}
        table = each_second(Table.of(columns | {"soc": part.reference_soc.to_numpy(float)}))
        pack = {key: spec[key] for key in ("capacity_ah", "series")}
        estimates = run(load_bundle(spec["chemistry"]), DEFAULT_METHOD, table, cathode=cathode, **pack)
        error, sigma = errors(estimates, table), np.array([e.soc_sigma for e in estimates], float)
        ok = np.array([each.status is Status.OK for each in estimates])
        wrong = ok & (np.abs(error) > 100 * (2 * sigma + spec.get("slack", 0)))
        first = int(
            np.searchsorted(table.time_s, log.time_s[cycles <= start + _FIRST_CYCLES].iloc[-1], "right")
        )
        yield [
            (
                rms(error[rows][np.isfinite(sigma[rows])]),
                100 * np.nanmean(sigma[rows]),
                100 * ok[rows].mean(),
                100 * wrong[rows].mean(),
            )
            for rows in (slice(_SETTLE_S, first), slice(first, None))
            if len(ok[rows]) > _SETTLE_S
        ]


def packs(bench):
    """Each real pack as a new owner would meet it, from many places in its log."""

    def rows(name):
        found = list(pack_starts(bench, name))
        for period, cycles in enumerate((f"to {_FIRST_CYCLES}", f"then to {_EARLY_CYCLES}")):
            rmse, sigma, ok, wrong = np.array([each[period] for each in found if len(each) > period]).T
            figures = (rmse.mean(), rmse.max(), sigma.mean(), ok.mean(), wrong.mean(), wrong.max())
            yield ["" if period else name, cycles, *(f"{value:.1f}" for value in figures)]

    found = bench.kept(
        "first-day-packs", load_bundle("nmc"), lambda: [row for name in PACKS for row in rows(name)]
    )
    header = [
        "Pack",
        "Cycles",
        "RMSE",
        "Worst start's",
        "Deviation",
        "% `ok`",
        "% `ok` and outside",
        "Worst start's",
    ]
    return markdown(header, found)


def _against(value, limit, form):
    return f"{value:{form}}" if value <= limit else f"**{value:{form}}**"


def whole_charges(table, least_soc=0.6):
    """From the lowest SOC before each long charge to the highest after it, with no temperature."""
    table = table[np.isfinite(table.soc)]
    low = high = 0
    for row, soc in enumerate([*table.soc.tolist(), -1.0]):
        after_gap = row == len(table) or table.time_s[row] - table.time_s[row - 1] > 900
        if after_gap or soc < table.soc[high] - 0.02:
            if table.soc[high] - table.soc[low] > least_soc:
                yield replace(table[low : high + 1], temperature_c=np.full(high + 1 - low, np.nan))
            low = high = row
        elif table.current_a[row] >= 0 and soc <= table.soc[low]:
            low = high = row
        elif soc >= table.soc[high] and table.current_a[row] < 0:
            high = row


def _spread(items):
    items = list(items)
    return [items[n] for n in np.unique(np.linspace(0, len(items) - 1, _AGES).astype(int))]


def charge_sets(bench):
    """A title, the cell to leave out, the pack's settings, and each charge with the capacity then."""
    for cell, (title, name) in AGEING.items():
        rated_ah = bench.capacity_ah(name)
        life = read_log(next(bench.folder(name).glob("test/*")), TableOptions())
        charges = _spread(whole_charges(life[life.capacity_ah > 0.78 * rated_ah]))
        yield title, cell, {"capacity_ah": rated_ah}, [(each_second(c), c.capacity_ah[-1]) for c in charges]
    for cell, pattern, rated_ah in (
        ("calce_inr18650_20r", "charges/*_80*", 2.0),
        ("nissan_leaf_2013", "train/*cycles*", 33.1),
    ):
        paths = sorted(bench.folder(cell).glob(pattern))
        charges = [(next(whole_charges(measured_table(path))), bench.capacity_ah(cell)) for path in paths]
        yield CELLS[cell][0], cell, {"capacity_ah": rated_ah}, charges
    paths = sorted(bench.folder("calce_a123").glob("*/*.gz"))
    charges = [(each, _A123_AH) for path in paths for each in whole_charges(measured_table(path))]
    for soh in (1.0, 0.75):
        yield (
            f"A123 LFP, at 1C and C/22, rated so as to hold {100 * soh:.0f} %",
            "calce_a123",
            {"capacity_ah": _A123_AH / soh},
            charges,
        )
    for name in ("scut-car1", "nie-car3"):
        spec, log = read_pack(bench.folder(name))
        columns = {key: log[key].to_numpy(float) for key in INPUTS}
        table = Table.of(columns | {"soc": log.reference_soc.to_numpy(float)})
        charges = [(each_second(c), spec["implied_capacity_ah"]) for c in _spread(whole_charges(table, 0.5))]
        yield name, None, {key: spec[key] for key in ("capacity_ah", "series")}, charges


def charge_figures(bundle, charge, true_ah, pack):
    """The capacity's error and its deviation, in percent. No answer counts as wholly wrong."""
    last = run(bundle, DEFAULT_METHOD, charge, borrowed=True, **pack)[-1]
    if last.soh is None:
        return 100.0, 0.0
    return 100 * (last.capacity_ah / true_ah - 1), 100 * last.soh_sigma / last.soh


def _charge_row(title, figures, sohs):
    error, sigma = np.array(figures).T
    ages = " to ".join(dict.fromkeys(f"{100 * soh:.0f}" for soh in (min(sohs), max(sohs))))
    worst, beyond = _against(np.abs(error).max(), 7, ".1f"), int((np.abs(error) > 7).sum())
    return [title, len(error), ages, f"{error.mean():+.1f}", worst, beyond, f"{sigma.mean():.1f}"]


def one_charge(bench):
    def measure():
        rows = []
        for title, cell, pack, charges in charge_sets(bench):
            bundle = left_out(bench, cell) if cell else load_bundle("nmc")
            figures = [charge_figures(bundle, *charge, pack) for charge in charges]
            rows.append(_charge_row(title, figures, [ah / pack["capacity_ah"] for _, ah in charges]))
        for title, sets in (
            ("**Simulated**, in steps with pauses, on ten NMC curves", stepped_charges()),
            ("**Simulated**, with no rows in pauses of up to an hour", paused_charges()),
            (
                "**Simulated**, to full, on three LFP curves",
                stepped_charges(12, model="lfp"),
            ),
        ):
            stepped = [(bundle, *charge) for bundle, charges in sets for charge in charges]
            figures = [charge_figures(*each, {"capacity_ah": 100}) for each in stepped]
            rows.append(_charge_row(title, figures, [ah / 100 for *_, ah in stepped]))
        return rows

    header = ["Cell or pack", "Charges", "SOH, %", "Mean error, %", "Worst", "Beyond 7 %", "Stated deviation"]
    return markdown(header, bench.kept("one-charge", load_bundle("nmc"), measure))


def paused_charges():
    """As a telematics unit logs them: a row each 10 s, and only while a current flows."""
    for bundle, charges in stepped_charges(pauses_s=(1000, 3600)):
        yield bundle, [(each_second(table[table.current_a < 0][::10]), ah) for table, ah in charges]


def stepped_charges(count=4, pauses_s=(10, 300), model="nmc"):
    """Simulated, on each curve of the library: falling steps of current, with pauses between them.

    LFP shows its capacity only at full, and its log goes on for two minutes after.
    """
    highest_socs, after_s = ((1, 1), 120) if model == "lfp" else ((0.93, 1.0), 0)
    rng = np.random.default_rng(0)
    for cell, bundle in library_cells(model):
        charges = []
        for soh in np.linspace(0.79, 1.02, count):
            low, high, steps = rng.uniform(0.02, 0.15), rng.uniform(*highest_socs), int(rng.integers(3, 9))
            c_rates = np.linspace(rng.uniform(0.15, 1.0), 0.1, steps)
            parts = [[0.0] * 60]
            for c_rate, share in zip(c_rates, c_rates / c_rates.sum(), strict=True):
                parts += [[-c_rate] * int(3600 * share * (high - low) * soh / c_rate)]
                parts += [[0.0] * int(rng.integers(*pauses_s))]
            c_rate = np.concatenate([*parts[:-1], np.zeros(after_s)])
            soc = low - np.cumsum(c_rate) / (3600 * soh)
            cell_v, _ = _surrogate_v(rng, cell, c_rate, soc, soh, -1.0, 0.4)
            columns = {"time_s": np.arange(len(soc)) + 1.0, "current_a": 100 * c_rate, "voltage_v": cell_v}
            charges.append((Table.of(columns), 100 * soh))
        yield bundle, charges
