"""Real packs' logs, and the daemon's own loop on them."""

import json
from itertools import pairwise
from types import SimpleNamespace

import numpy as np
import pandas as pd

from bmsd.logs.table import Table, each_second
from bmsd.logs.table.resample import rows_as_samples
from bmsd.service.runner import saved_state
from tests.service.rig import Rig

INPUTS = ["time_s", "current_a", "voltage_v", "temperature_c"]
_SILENT_S = 5  # of a gap that are ticked through; the clock jumps over the rest


def read_pack(folder):
    return json.loads((folder / "dataset.json").read_text()), pd.read_csv(folder / "log.csv.gz")


def samples_of(log):
    return rows_as_samples(each_second(Table.of({name: log[name].to_numpy(float) for name in INPUTS})))


def pack_toml(spec, channel="main", interface="virtual"):
    return (
        f'[[pack]]\nname = "main"\nmodel = "{spec["chemistry"]}"\nseries = {spec["series"]}\n'
        f'capacity_ah = {spec["capacity_ah"]}\ninterface = "{interface}"\nchannel = "{channel}"\n'
    )


def through_daemon(folder, spec, log, runs=1):
    """As frames, in so many runs, each resuming from the files of the one before. Gives the last pack."""
    for start, stop in pairwise(np.linspace(0, len(log), runs + 1).astype(int)):
        rig, last_s = Rig(folder, pack_toml(spec)), None
        with saved_state(rig.daemon, rig.config.state):
            for sample in samples_of(log.iloc[start:stop]):
                if last_s is not None and (gap_s := round(sample.time_s - last_s) - 1) > 0:
                    rig.run(min(gap_s, _SILENT_S))
                    rig.now_s += max(gap_s - _SILENT_S, 0)
                last_s = sample.time_s
                rig.run(1, iter([SimpleNamespace(sample=sample, soc=None)]))
                rig.sent.clear()
    return rig.pack
