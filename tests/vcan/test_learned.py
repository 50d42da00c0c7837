"""A real car's drive on vcan, with what was learned of it restored."""

import json
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests.vcan.learned_pack import prepare
from tests.vcan.rig import Client, add_vcan, until

pytestmark = pytest.mark.vcan


def test_it_carries_on_from_what_it_had_learned(service, shared, bmsd, tmp_path):
    folder = tmp_path / "car"
    if (prepared := shared.parent / "learned-pack").is_dir():
        shutil.copytree(prepared, folder)
    else:
        prepare(shared / "data/packs/scut-car1", folder)
    unbroken, config = json.loads((folder / "unbroken.json").read_text()), folder / "bmsd.toml"
    add_vcan("can9")
    client = Client(9819)
    command = [
        Path(sys.executable).with_name("bmsd"),
        "run",
        "--config",
        config,
        "--speed",
        "10",
        "--port",
        "9819",
    ]
    with subprocess.Popen(command) as daemon:
        try:
            until(lambda: not client.faults())
            bmsd("replay", folder / "drive.csv", "--config", config, "--speed", 10)
            until(lambda: client.pack()["status"] == "stale")
            pack, history = client.pack(), client.history()
        finally:
            daemon.terminate()
    assert daemon.returncode == 0
    soc, sigma = [
        row for row in zip(history["soc"], history["soc_sigma"], strict=True) if row[0] is not None
    ][-1]
    assert soc == pytest.approx(unbroken["soc"], abs=0.01)
    assert sigma < 0.04
    assert pack["soh"] == pytest.approx(unbroken["soh"], abs=0.001)
    assert pack["learning_fits"] > 3
