"""The loop, on a hand-turned clock."""

import dataclasses
import logging
import struct

import numpy as np
import pytest
from crccheck.crc import Crc8SaeJ1850

from bmsd.bundle.session import OnnxNetwork
from bmsd.config.signals import SHIPPED_SIGNALS
from bmsd.estimation.advice.lifetime import Lifetime
from bmsd.estimation.advice.types import Advice
from bmsd.estimation.estimator import Estimator
from bmsd.estimation.types import Estimate
from bmsd.quantities import QUANTITIES
from bmsd.resources import DBC_PATH
from bmsd.service import history
from bmsd.service.systemd import journal
from bmsd.service.view import describe
from bmsd.simulation import Load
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
    broken, real = [], OnnxNetwork.row
    monkeypatch.setattr(OnnxNetwork, "row", lambda *call: [np.nan if broken else v for v in real(*call)])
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
    others = {"time_s", "status", "reason", "fault", "soh_probabilities", "limits_withheld", "soh_history"}
    names = {field.name for kind in (Estimate, Advice, Lifetime) for field in dataclasses.fields(kind)}
    assert names - others - {"is_deep", "soh_noted_at_s"} <= set(QUANTITIES)


def test_advice_is_published_and_withheld_when_stale(tmp_path):
    messages = ("BmsEnergy", "BmsDischargeLimits", "BmsChargeLimits", "BmsPowerLimits", "BmsCells")
    outputs = "".join(f'[[pack.output]]\nmessage = "{name}"\n' for name in messages)
    rig = Rig(tmp_path, pack_toml(more=f"[pack.limits]\ndischarge_a = 123\n{outputs}"))

    def on_bus():
        return {k: v for _, *frame in rig.sent[-5:] for k, v in SHIPPED_DBC.decode_message(*frame).items()}

    rig.run(400, drive(load=Load.ELECTRIC))
    view, signals = describe(rig.pack), on_bus()
    assert view["discharge_limit_2s_a"] == pytest.approx(123)
    assert signals["DischargeLimit2sA"] == pytest.approx(123)
    assert signals["ChargeLimit30sA"] == pytest.approx(view["charge_limit_30s_a"], abs=0.051)
    assert signals["ChargeLimit10sW"] == round(view["charge_limit_10s_w"])
    assert signals["RemainingEnergy"] == pytest.approx(view["remaining_energy_wh"], abs=0.051)
    assert signals["TimeToEmpty"] == round(view["time_to_empty_s"] / 60)
    assert signals["CellVoltageLowest"] == "NotAvailable"
    rig.run(5)
    assert {str(value) for name, value in on_bus().items() if name not in ("Counter", "Crc")} == {
        "NotAvailable"
    }
    assert "stale" in describe(rig.pack)["limits_withheld"]
    assert rig.pack.value("lifetime_discharged_ah") > 0


def test_cells_are_published_and_a_silent_one_withholds_the_limits(tmp_path):
    cells = "".join(f' SG_ Cell{n} m{n} : 8|16@1+ (1,0) [0|0] "mV" X\n' for n in range(3))
    page = ' SG_ Page M : 0|8@1+ (1,0) [0|0] "" X\n'
    (tmp_path / "cells.dbc").write_text(f"{DBC_PATH.read_text()}\nBO_ 512 Cells: 3 X\n{page}{cells}")
    mapping = "".join(f'{role} = "{name}"\n' for role, name in SHIPPED_SIGNALS.items())
    more = f'dbc = "cells.dbc"\n[pack.signals]\n{mapping}cell_voltages = "Cells.Cell*"'
    rig, rows = Rig(tmp_path, pack_toml(more=more)), drive(load=Load.REST)

    def run(millivolts):
        for _ in range(100):
            for cell, value in enumerate(millivolts):
                rig.pack.decoder.feed(rig.now_s, 512, False, struct.pack("<BH", cell, value))
            rig.run(1, rows)
        return describe(rig.pack)

    even, weak, silent = run([3950, 3960, 3940]), run([3950, 3300, 3940]), run([3950, 3300])
    ends = [
        even[f"cell_voltage_{name}"]
        for name in ("lowest_v", "highest_v", "spread_v", "lowest_cell", "highest_cell")
    ]
    assert ends == pytest.approx([3.94, 3.96, 0.02, 3, 2])
    assert weak["discharge_limit_30s_a"] < even["discharge_limit_30s_a"]
    assert (silent["cell_voltage_lowest_v"], silent["discharge_limit_30s_a"]) == (None, None)
    assert "cells" in silent["limits_withheld"]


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
