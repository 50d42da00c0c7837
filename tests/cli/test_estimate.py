import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from bmsd.estimation.types import Sample
from tests.drives import column, drive, estimator, run, write_table


def test_gives_the_estimators_rows_and_never_reads_a_label(bmsd, tmp_path):
    rows = drive(300)
    log = write_table(tmp_path / "log.csv", rows, "time_s current_a voltage_v temperature_c")
    header, *lines = log.read_text().splitlines()
    log.write_text("\n".join([f"{header},soc", *(f"{line},junk" for line in lines)]))
    done = bmsd("estimate", log, "--model", "nmc-48v", "--initial-soc", 0.9, "-o", tmp_path / "out.csv")
    out = pd.read_csv(tmp_path / "out.csv")
    assert list(out)[:6] == ["time_s", "soc", "soc_sigma", "soh", "soh_class", "status"]
    assert list(out.time_s) == list(column(rows, "time_s"))
    assert list(out.soc) == pytest.approx(column(run(estimator(soc=0.9), rows), "soc"), abs=2e-5)
    assert out.soh.isna().all()
    assert f"± {2 * out.soc_sigma.iloc[-1]:.1%}" in done.stderr


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (
            ("--model", "nmc", "--capacity-ah", 60),
            "log.csv: no second of it could be estimated: the voltage does not fit series = 1",
        ),
        (("--model", "nmc-48v", "--initial-soc", 90), "--initial-soc 90: must be a number from 0 to 1"),
        (("--model", "nmc-48v", "--method", "elm"), "bmsd train LOG... --capacity-ah X --method elm"),
        ((), "--model"),
    ],
)
def test_a_failed_run_says_why_and_keeps_the_old_output(bmsd, tmp_path, arguments, words):
    (tmp_path / "out.csv").write_text("old")
    log = write_table(tmp_path / "log.csv", drive(300))
    done = bmsd("estimate", log, *arguments, "--output", tmp_path / "out.csv", code=2)
    assert words in done.stderr
    assert done.stderr.count("\n") == 1
    assert (tmp_path / "out.csv").read_text() == "old"


def test_a_real_leaf_ends_near_its_own_figure(bmsd, shared, tmp_path):
    leaf = shared / "data" / "can" / "nissan_leaf_62kwh"
    bmsd(
        "estimate",
        leaf / "drive_eco.candump.log.gz",
        "--config",
        leaf / "bmsd.toml",
        "-o",
        tmp_path / "out.csv",
    )
    assert pd.read_csv(tmp_path / "out.csv").soc.iloc[-1] == pytest.approx(0.919, abs=0.08)


# The shipped models' figures in docs/accuracy.md. These catch a change for the worse; the data sets' own
# limits are on that page.
FIGURES = ("rmse_known", "rmse_offset", "rmse_wrong", "rmse_cold", "rmse_noisy", "rmse_wrong_midway", "worst")
TODAY = {
    "nmc": ("lg_18650hg2", (0.18, 0.37, 0.24, 0.42, 0.49, 0.45, 6.02)),
    "lfp": ("calce_a123", (0.47, 1.27, 0.77, 2.51, 0.75, 2.93, 6.15)),
}
HONESTY = ("outside_2_sigma", "sigma_over_rmse")


@pytest.mark.slow
@pytest.mark.parametrize("model", TODAY)
def test_a_shipped_model_is_no_worse_on_measured_drives(shared, model):
    name, figures = TODAY[model]
    program = Path(sys.executable).with_name("bmsd")
    folder = shared / "data" / "cells" / name
    command = [sys.executable, "-B", shared / "tools" / "score.py", folder]
    done = subprocess.run(
        [*command, "--model", model, "--bmsd", program], capture_output=True, text=True, check=False
    )
    found = dict(line.split()[:2] for line in done.stdout.splitlines())
    assert found.keys() >= set(FIGURES), done.stderr
    for figure, today in zip(FIGURES, figures, strict=True):
        assert float(found[figure]) <= 1.05 * today, done.stdout
    limits = json.loads((folder / "dataset.json").read_text())["limits"]
    for figure in HONESTY:
        assert float(found[figure]) <= limits[figure], done.stdout


def test_the_display_reaches_zero_where_a_cold_measured_cell_cuts_off(shared):
    drive = pd.read_csv(shared / "data" / "cells" / "lg_18650hg2" / "train" / "n10C_Mixed7.csv.gz")
    made = estimator("nmc", soc=1.0)
    shown = pd.Series([made.step(Sample(*row)).soc_display for row in drive.iloc[:, :4].to_numpy().tolist()])
    lowest = drive.voltage_v.idxmin()
    assert drive.soc[lowest] > 0.3
    assert shown[lowest] < 0.005
    assert shown.diff().abs().max() < 0.0101
    assert shown.diff()[drive.current_a > 0].max() <= 0


def test_the_cathode_comes_from_the_flag_before_the_configuration(bmsd, tmp_path):
    log, config, out = (
        write_table(tmp_path / "log.csv", drive(60, initial_soc=0.6)),
        tmp_path / "bmsd.toml",
        tmp_path / "out.csv",
    )
    pack = '[[pack]]\nname = "main"\nmodel = "nmc"\nseries = 14\ncapacity_ah = 60\ncathode = "{}"\n'
    config.write_text(pack.format("LMO"))
    socs = []
    for flags in ((), ("--cathode", "mid-nickel")):
        bmsd("estimate", log, "--config", config, *flags, "-o", out)
        socs.append(pd.read_csv(out).soc.iloc[-1])
    assert socs[0] < socs[1] - 0.05
    config.write_text(pack.format("spinel"))
    assert "pack 'main': cathode 'spinel'" in bmsd("check", "--config", config, code=2).stderr
