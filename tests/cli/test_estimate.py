import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from tests.drives import column, drive, estimator, run, write_table


def test_gives_the_estimators_rows_and_never_reads_a_label(bmsd, tmp_path):
    rows = drive(300)
    log = write_table(tmp_path / "log.csv", rows, "time_s current_a voltage_v temperature_c")
    header, *lines = log.read_text().splitlines()
    log.write_text("\n".join([f"{header},soc", *(f"{line},junk" for line in lines)]))
    bmsd("estimate", log, "--model", "nmc-48v", "--initial-soc", 0.9, "--output", tmp_path / "out.csv")
    out = pd.read_csv(tmp_path / "out.csv")
    assert list(out)[:6] == ["time_s", "soc", "soc_sigma", "soh", "soh_class", "status"]
    assert list(out.time_s) == list(column(rows, "time_s"))
    assert list(out.soc) == pytest.approx(column(run(estimator(soc=0.9), rows), "soc"), abs=2e-5)
    assert out.soh.isna().all()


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


@pytest.mark.slow
def test_the_shipped_nmc_model_holds_its_data_sets_limits(shared):
    folder = shared / "data" / "cells" / "lg_18650hg2"
    program = Path(sys.executable).with_name("bmsd")
    command = [
        sys.executable,
        "-B",
        shared / "tools" / "score.py",
        folder,
        "--model",
        "nmc",
        "--bmsd",
        program,
    ]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout + done.stderr
