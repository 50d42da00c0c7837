"""Models that an owner trains on a vehicle's unlabelled logs, scored on the logs that came after."""

from functools import partial

import numpy as np

from bmsd.bundle import load_bundle
from bmsd.estimation.methods.registry import DEFAULT_METHOD
from bmsd.estimation.types import InputFault, Status
from bmsd.logs.table import Table, each_second
from tests.comparison.bench import errors, markdown, rms, run
from tests.packs import INPUTS, read_pack

PACKS = ("scut-car1", "nie-car3", "leaf-24kwh", "scut-bus8")
_SETTINGS = (InputFault.SERIES_MISMATCH, InputFault.CAPACITY_MISMATCH)


def _figures(bundle, spec, log):
    log = log.assign(soc=log.reference_soc.interpolate(limit_direction="both"))
    table = each_second(Table.of({key: log[key].to_numpy(float) for key in (*INPUTS, "soc")}))
    estimates = run(bundle, DEFAULT_METHOD, table, capacity_ah=spec["capacity_ah"], series=spec["series"])
    error, sigma = errors(estimates, table), 100 * np.array([each.soc_sigma for each in estimates], float)
    ok = np.array([each.status is Status.OK for each in estimates])
    return [
        rms(error[np.isfinite(sigma)]),
        float(sigma[ok].mean()),
        float(100 * ok.mean()),
        float(100 * np.mean((np.abs(error) > 2 * sigma)[ok])),
        100 * float(np.mean([each.fault in _SETTINGS for each in estimates])),
    ]


def table(bench):
    rows = []
    for name in PACKS:
        spec, log = read_pack(bench.folder(name))
        half, path = len(log) // 2, bench.work / f"{name}-first-half.csv"
        log[INPUTS][:half].to_csv(path, index=False)
        own = bench.trained(
            f"own-{name}", path, "--capacity-ah", spec["capacity_ah"], "--series", spec["series"]
        )
        found, (shipped_rmse, *_) = (
            bench.kept(f"second-half-{name}", bundle, partial(_figures, bundle, spec, log[half:]))
            for bundle in (own, load_bundle(spec["chemistry"]))
        )
        rows.append([name, *(f"{value:.1f}" for value in (*found, shipped_rmse))])
    header = ["RMSE", "Deviation", "% `ok`", "% of those outside 2σ", "% with a false fault of a setting"]
    return markdown(["Pack", *header, "RMSE of the shipped model"], rows)
