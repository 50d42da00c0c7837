"""A real car's first days, learned on the host: `python -m tests.vcan.learned_pack PACK FOLDER`.

The guest would take minutes over them. FOLDER gets the saved state, the drive that came next, that
drive with a frozen voltage, and the estimate that an unbroken run has at its end.
"""

import json
import sys
from functools import partial
from pathlib import Path

import numpy as np

from bmsd.bundle import load_bundle
from bmsd.estimation.estimator import Estimator
from bmsd.logs import read_log
from bmsd.logs.options import TableOptions
from bmsd.logs.table import each_second
from bmsd.logs.table.resample import rows_as_samples
from bmsd.service.state import store

_ROWS, _LEARNED_S, _DRIVE_S, _NO_FIT_S = 9000, 80_000, 150, 1000


def _start(table, sohs):
    """Of the liveliest stretch, as this car's whole volts hide a gentle load.

    No fit is near it: a restart ends the open row, and so moves the next fit by some minutes.
    """
    swings_a = np.convolve(np.abs(np.diff(table.current_a)), np.ones(_DRIVE_S), "valid")
    starts = (s for s in range(_LEARNED_S, len(table) - _NO_FIT_S) if sohs[s - 1] == sohs[s + _NO_FIT_S])
    return max(starts, key=np.nan_to_num(swings_a).__getitem__)


def prepare(pack, folder):
    spec = json.loads((pack / "dataset.json").read_text())
    table = each_second(read_log(pack / "log.csv.gz", TableOptions())[:_ROWS])
    new = partial(Estimator, load_bundle("nmc"), capacity_ah=spec["capacity_ah"], series=spec["series"])
    samples = list(rows_as_samples(table))
    start, estimator = _start(table, [each.soh for each in map(new().step, samples)]), new()
    end = start + _DRIVE_S
    for sample in samples[:start]:
        estimator.step(sample)
    (folder / "state").mkdir(parents=True)
    (folder / "state/main.json").write_bytes(store.encode({"estimator": estimator.snapshot()}))
    (folder / "state/main.learned").write_bytes(store.encode(estimator.archive()))
    last = [estimator.step(sample) for sample in samples[start:end]][-1]
    (folder / "unbroken.json").write_text(
        json.dumps({"soc": last.soc, "soc_sigma": last.soc_sigma, "soh": last.soh})
    )
    header = "time_s,current_a,voltage_v,temperature_c"
    drive = np.array([s[:4] for s in samples[start:end]])
    np.savetxt(folder / "drive.csv", drive, "%.3f", ",", header=header, comments="")
    drive[10:, 2] = drive[10, 2]
    np.savetxt(folder / "frozen.csv", drive, "%.3f", ",", header=header, comments="")
    (folder / "bmsd.toml").write_text(
        f'[[pack]]\nname = "main"\nmodel = "nmc"\nseries = {spec["series"]}\n'
        f'capacity_ah = {spec["capacity_ah"]}\nchannel = "can9"\n[state]\ndirectory = "state"\n'
    )


if __name__ == "__main__":
    prepare(*map(Path, sys.argv[1:]))
