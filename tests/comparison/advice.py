"""How good the advice is: against the CALCE drives, and by holding the simulated pack at its limits."""

from dataclasses import replace
from random import Random

import numpy as np

from bmsd.bundle import load_bundle
from bmsd.estimation.advice.types import HORIZONS_S, Extremes, Limits
from bmsd.estimation.estimator import Estimator
from bmsd.simulation import PACKS, Pack
from tests.comparison.bench import markdown, measured_table, rms, samples

LIMITS = Limits(3.3, 4.15, 900.0, 600.0, (-30.0, 70.0), (-30.0, 70.0))


def _changes_v(state, c_rates):
    """The limits' own prediction, a second at a time, over the currents that the drive went on to draw."""
    changes_v = []
    for c_rate in c_rates.tolist():
        changes_v.append(state.change_v(np.array([c_rate]), np.array([1.0])).item())
        kept = [0.0, *state.circuit.kept]
        lagged = [
            c_rate + (before - c_rate) * share for before, share in zip(state.c_rates, kept, strict=True)
        ]
        state = replace(state, soc=state.soc - c_rate / (3600 * state.soh), c_rates=lagged)
    return np.cumsum(changes_v)


def on_a_drive(bundle, table, method):
    """Errors: energy in percent of a full pack's, time in percent of the drive's, and voltage in mV."""
    estimator, c_rate = Estimator(bundle, method=method), table.current_a / bundle.cell.capacity_ah
    estimator.resume(table.soc[0])
    delivered_wh = np.cumsum(table.current_a * table.voltage_v) / 3600
    found = {"energy": [], "time": [], **{seconds: [] for seconds in HORIZONS_S}}
    for now, sample in enumerate(samples(table)):
        estimate = estimator.step(sample)
        if now % 20 == 0:
            advice = estimator.advise(estimate)
            error_wh = advice.remaining_energy_wh - (delivered_wh[-1] - delivered_wh[now])
            found["energy"].append(100 * error_wh / advice.full_energy_wh)
            if advice.time_to_empty_s is not None:
                found["time"].append(100 * (advice.time_to_empty_s + now + 1 - len(table)) / len(table))
            if now + HORIZONS_S[-1] < len(table):
                changes_v = _changes_v(estimator.advisor.state(estimate), c_rate[now + 1 :][: HORIZONS_S[-1]])
                for seconds in HORIZONS_S:
                    measured_v = table.voltage_v[now + seconds] - sample.voltage_v
                    found[seconds].append(1000 * (changes_v[seconds - 1] - measured_v))
    return found


def held_at_the_limits(estimator, pack, seconds, seed=0, cells=True):
    """Pulses of the advised current or power. Gives every row, and each pulse's last."""
    random, rows, ends = Random(seed), [], []

    def step(current_a):
        rows.append(pack.step(current_a, protect=False))
        return estimator.step(rows[-1].sample)

    estimator.resume(pack.soc, pack.soh)
    estimate, heading = [step(60.0 * (n // 5 % 2)) for n in range(100)][-1], "discharge"
    while len(rows) < seconds:
        extremes = Extremes(rows[-1].cell_min_v, rows[-1].cell_max_v) if cells else None
        advice = estimator.advise(estimate, extremes)
        heading = "charge" if pack.soc < 0.08 else "discharge" if pack.soc > 0.88 else heading
        way = random.choice((heading, heading, "charge", "discharge"))
        length_s, unit = random.choice(HORIZONS_S), random.choice("aw")
        limit = (getattr(advice, f"{way}_limit_{length_s}s_{unit}") or 0.0) * (
            1 if way == "discharge" else -1
        )
        for _ in range(length_s):
            estimate = step(limit if unit == "a" else pack.current_for(limit))
        if limit:
            ends.append(rows[-1])
        for _ in range(random.choice((0, 0, 5, 60))):
            estimate = step(0.0)
    return rows, ends


def used(row):
    """How much of the nearest limit a pulse reached: of current, or of the voltage's span from 3.75 V."""
    if row.current_a > 0:
        return max(row.current_a / LIMITS.discharge_a, (3.75 - row.cell_min_v) / (3.75 - LIMITS.min_cell_v))
    return max(-row.current_a / LIMITS.charge_a, (row.cell_max_v - 3.75) / (LIMITS.max_cell_v - 3.75))


def drives(bench):
    name, rows = "calce_inr18650_20r", []
    for path in sorted(bench.folder(name).glob("test/*")):
        found = on_a_drive(bench.default_bundle(name), measured_table(path), "narx-awsckf")
        volts = (round(rms(found[s])) for s in HORIZONS_S)
        energy = np.abs(found["energy"])
        rows.append(
            [path.name.split(".")[0], energy.mean(), energy.max(), np.median(np.abs(found["time"])), *volts]
        )
    header = ["Energy, mean", "Energy, worst", "Time, median", *(f"{s} s, mV" for s in HORIZONS_S)]
    return markdown(["Drive", *header], rows)


def pulses(_):
    rows = []
    for soh, ambient_c in ((1.0, 25), (1.0, -5), (0.8, 25), (0.8, -5)):
        pack = Pack(PACKS["nmc-48v"], soh=soh, soc=0.85, ambient_c=ambient_c, seed=7)
        log, ends = held_at_the_limits(Estimator(load_bundle("nmc-48v"), limits=LIMITS), pack, 8000)
        extremes = (min(row.cell_min_v for row in log), max(row.cell_max_v for row in log))
        rows.append(
            [
                f"{soh:.0%}, {ambient_c} °C",
                len(ends),
                *(f"{volts:.3f}" for volts in extremes),
                f"{max(row.current_a for row in log):.0f}",
                f"{-min(row.current_a for row in log):.0f}",
                f"{np.median([used(row) for row in ends]):.0%}",
            ]
        )
    header = ["Lowest cell, V", "Highest cell, V", "Most drawn, A", "Most charged, A", "Median use"]
    return markdown(["SOH, ambient", "Pulses", *header], rows)
