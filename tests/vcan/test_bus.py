"""Recordings in and BmsState out, on real vcan, with the tools a user has."""

import csv
import gzip
import itertools

import pytest

from tests.vcan.rig import RECOVERY_S, add_vcan, candump, replayed, sh, simulated, state_of, until

pytestmark = pytest.mark.vcan


def known(values):
    return [value for value in values if value is not None]


def offline_socs(bmsd, log, config, folder):
    bmsd("estimate", log, "--config", config, "--output", folder / "offline.csv")
    with (folder / "offline.csv").open() as file:
        return [float(row["soc"]) for row in csv.DictReader(file) if row["soc"]]


def test_it_starts_without_its_interface_and_finds_it_later(service):
    assert service.at_start["status"] == "waiting"
    assert service.at_start["faults"] == [{"code": "link_down", "message": "there is no CAN interface can0"}]
    until(lambda: service.client.pack()["soc"] is not None and not service.client.faults(), RECOVERY_S)


def test_the_kernel_filters_for_the_mapped_identifiers(gateway):
    rows = [line.split() for line in sh("cat /proc/net/can/rcvlist_*").splitlines()]
    # Error frames have a list of their own, whose identifier is 000 and whose mask is all ones.
    assert {row[1] for row in rows if row[:1] == ["can0"] and row[2] != "1fffffff"} == {"100", "101", "6f0"}


def test_canplayer_feeds_it_and_candump_agrees_with_rest_and_estimate(leaf, gateway, bmsd, tmp_path):
    log = tmp_path / "drive.log"
    with gzip.open(leaf / "drive_eco.candump.log.gz", "rt") as recording, log.open("w") as piece:
        first = next(recording)
        end_s = float(first.split()[0].strip("()")) + 12
        piece.writelines(
            itertools.takewhile(lambda line: float(line.split()[0].strip("()")) < end_s, recording)
        )

    sent = candump("vcan2", 12)
    sh(f"canplayer -I {log} vcan2={first.split()[1]}")
    times, frames = zip(*sent(), strict=True)
    live = known(gateway.client.history("leaf")["soc"])

    states = [state_of(frame) for frame in frames]
    assert [later - earlier for earlier, later in itertools.pairwise(times)] == pytest.approx(
        [1] * 11, abs=0.25
    )
    assert [(state["counter"] - states[0]["counter"]) % 256 for state in states] == list(range(12))
    on_bus = known(state["soc"] for state in states)
    assert len(on_bus) >= 6
    # The first seconds come out together, once the voltage has proved steady.
    assert any(on_bus == pytest.approx(live[first : first + len(on_bus)], abs=0.0001) for first in range(6))
    # The two cut the same frames into seconds at different moments.
    assert live[-1] == pytest.approx(offline_socs(bmsd, log, leaf / "bmsd.toml", tmp_path)[-1], abs=0.01)


def test_replay_feeds_a_sped_up_daemon_that_agrees_with_estimate(service, bmsd, tmp_path):
    table, config = tmp_path / "drive.csv", tmp_path / "bmsd.toml"
    with table.open("w") as file:
        file.write("time_s,current_a,voltage_v,temperature_c\n")
        csv.writer(file).writerows(row[:4] for row in simulated("HYBRID", duration_s=150))
    config.write_text(
        '[[pack]]\nname = "main"\nmodel = "nmc-48v"\nchannel = "can3"\n[state]\ndirectory = "."\n'
    )
    add_vcan("can3")  # the kernel is asked what it is; its name does not matter
    live = known(replayed(bmsd, table, config, 9811)[1]["soc"])
    offline = offline_socs(bmsd, table, config, tmp_path)
    assert len(live) == pytest.approx(len(offline), abs=4)
    assert live[-1] == pytest.approx(offline[-1], abs=0.01)
