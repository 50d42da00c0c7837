"""The loop, on a hand-turned clock."""

import dataclasses
import logging

import numpy as np
import pytest
from crccheck.crc import Crc8SaeJ1850

from bmsd.bundle import Bundle
from bmsd.estimation.estimator import Estimator
from bmsd.estimation.types import Estimate
from bmsd.quantities import QUANTITIES
from bmsd.service import history, journal
from bmsd.service.view import describe
from tests.service.rig import SHIPPED_DBC, Rig, drive, pack_toml


def last_state(rig):
    return SHIPPED_DBC.decode_message("BmsState", rig.sent[-1][2])


def test_bms_state_agrees_with_rest_once_a_second(tmp_path):
    rig = Rig(tmp_path)
    truth = rig.run(700, drive(soh=0.875))
    view, state = describe(rig.pack), last_state(rig)
    assert view["soc"] == pytest.approx(truth.soc, abs=0.03)
    assert view["soh_class"] in (1, 2, 3, 4, 5)
    for signal, name in (("Soc", "soc"), ("SocSigma", "soc_sigma"), ("Soh", "soh")):
        assert state[signal] == pytest.approx(100 * view[name], abs=0.0051)
    assert (state["SohClass"], state["Status"]) == (view["soh_class"], view["status"])
    assert [(time_s, word) for time_s, word, _ in rig.sent] == [(second, 0x6F0) for second in range(701)]
    assert [data[6] for _, _, data in rig.sent] == [second % 256 for second in range(701)]
    assert all(data[7] == Crc8SaeJ1850.calc(data[:7]) for _, _, data in rig.sent)


def test_it_is_the_same_estimator_as_offline(tmp_path):
    rig = Rig(tmp_path)
    rig.run(200, drive())
    offline, rows = Estimator(rig.pack.bundle), drive()
    socs = [offline.step(next(rows).sample).soc for _ in range(200)]
    assert rig.pack.value("soc") == pytest.approx(socs[-1], abs=0.002)


def test_nothing_is_known_before_any_input(tmp_path):
    rig = Rig(tmp_path)
    rig.run(3)
    state = last_state(rig)
    assert [state[name] for name in ("Soc", "SocSigma", "Soh", "SohClass")] == ["NotAvailable"] * 4
    assert state["Status"] == "waiting"
    assert "BmsInput.Current is not heard" in describe(rig.pack)["reason"]


def test_silence_is_stale_and_spares_the_other_pack(tmp_path):
    rig, rows = Rig(tmp_path, pack_toml("quiet") + pack_toml("loud")), drive()
    rig.run(20, rows)
    rig.run(5, rows, packs=["loud"])
    quiet, loud = map(describe, rig.daemon.packs.values())
    assert (quiet["status"], quiet["soc"], quiet["current_a"]) == ("stale", None, None)
    assert not quiet["signals"]["current"]["fresh"]
    assert loud["soc"] is not None
    assert [SHIPPED_DBC.decode_message(0x6F0, data)["Status"] == "stale" for *_, data in rig.sent[-2:]] == [
        True,
        False,
    ]
    rig.run(5, rows)
    assert rig.pack.value("soc") is not None


def test_a_late_tick_publishes_only_the_present(tmp_path):
    rig = Rig(tmp_path)
    rig.run(10, drive())
    rig.daemon.step(3600.5)
    assert [time_s for time_s, *_ in rig.sent[-2:]] == [10, 3600.5]
    assert last_state(rig)["Status"] == "stale"


def test_nan_from_a_model_is_reported_and_passes(tmp_path, monkeypatch):
    broken, real = [], Bundle.network

    def network(bundle, name):
        return lambda inputs: real(bundle, name)(inputs) * (np.float32("nan") if broken else 1)

    monkeypatch.setattr(Bundle, "network", network)
    rig, rows = Rig(tmp_path), drive()
    rig.run(100, rows)
    broken.append(True)
    truth = rig.run(10, rows)
    assert last_state(rig)["Status"] == "degraded"
    assert rig.pack.value("soc") in (None, pytest.approx(truth.soc, abs=0.03))
    broken.clear()
    truth = rig.run(5, rows)
    assert last_state(rig)["Status"] != "degraded"
    assert rig.pack.value("soc") == pytest.approx(truth.soc, abs=0.03)


def test_a_bug_in_one_pack_spares_the_other_and_passes(tmp_path, caplog):
    rig, rows = Rig(tmp_path, pack_toml("buggy") + pack_toml("sound")), drive()
    rig.run(20, rows)
    rig.pack._estimator.step = lambda sample: 1 / 0
    rig.run(1, rows)
    buggy, sound = map(describe, rig.daemon.packs.values())
    assert (buggy["status"], buggy["soc"], buggy["faults"][0]["code"]) == ("degraded", None, "internal_error")
    assert sound["soc"] is not None
    assert "ZeroDivisionError" in caplog.text
    rig.run(2, rows)
    assert rig.pack.value("soc") is not None
    assert not rig.pack.faults.active


def test_packs_share_a_model_and_a_channel(tmp_path):
    second = pack_toml("b", "output_id = 0x6F1").replace('channel = "b"', 'channel = "main"')
    first, second = Rig(tmp_path, pack_toml() + second).daemon.packs.values()
    assert first.link is second.link
    assert first.bundle is second.bundle


def test_history_is_bounded(tmp_path):
    rig = Rig(tmp_path)
    for second in range(1, 5001):
        rig.pack.history.add(rig.pack.sample._replace(time_s=second), rig.pack.estimate, None)
    assert rig.pack.history.after(0)[:, 0].tolist() == list(range(5001 - history.SECONDS, 5001))


def test_every_number_of_an_estimate_is_published():
    published = {*QUANTITIES, "time_s", "status", "reason", "soh_probabilities"}
    assert {field.name for field in dataclasses.fields(Estimate)} <= published


def test_the_log_is_rate_limited_for_each_subject():
    now = [0.0]
    limit = journal.RateLimit(lambda: now[0])

    def record(subject):
        return logging.makeLogRecord({"subject": subject})

    assert sum(limit.filter(record("a")) for _ in range(100)) == journal.BURST
    assert limit.filter(record("b"))
    now[0] += journal.INTERVAL_S
    later = record("a")
    assert limit.filter(later)
    assert later.suppressed == 100 - journal.BURST
