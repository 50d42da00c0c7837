"""A real car's drive on vcan, with what was learned of it restored."""

import json
import shutil
import subprocess
import sys

import pytest

from tests.vcan.rig import add_vcan, replayed

pytestmark = pytest.mark.vcan


@pytest.fixture
def folder(shared, tmp_path):
    folder = tmp_path / "car"
    if (prepared := shared.parent / "learned-pack").is_dir():
        shutil.copytree(prepared, folder)
    else:
        command = [sys.executable, "-m", "tests.vcan.learned_pack", shared / "data/packs/scut-car1", folder]
        subprocess.run(command, check=True)
    return folder


def test_it_carries_on_from_what_it_had_learned(service, bmsd, folder):
    unbroken, config = json.loads((folder / "unbroken.json").read_text()), folder / "bmsd.toml"
    add_vcan("can9")
    pack, history = replayed(bmsd, folder / "drive.csv", config, 9819)
    soc, sigma = [
        row for row in zip(history["soc"], history["soc_sigma"], strict=True) if row[0] is not None
    ][-1]
    assert soc == pytest.approx(unbroken["soc"], abs=0.01)
    assert sigma == pytest.approx(unbroken["soc_sigma"], abs=0.01)
    assert pack["soh"] == pytest.approx(unbroken["soh"], abs=0.001)
    assert pack["learning_fits"] > 3


def test_a_frozen_voltage_is_named_and_the_charge_counted(service, bmsd, folder):
    unbroken, config = json.loads((folder / "unbroken.json").read_text()), folder / "bmsd.toml"
    config.write_text(config.read_text().replace("can9", "can8"))
    add_vcan("can8")
    pack, history = replayed(bmsd, folder / "frozen.csv", config, 9818, "voltage_frozen")
    assert [soc for soc in history["soc"] if soc is not None][-1] == pytest.approx(unbroken["soc"], abs=0.01)
    assert pack["soh"] == pytest.approx(unbroken["soh"], abs=0.001)
