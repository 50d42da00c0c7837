"""A daemon with many packs."""

from collections import Counter
from unittest.mock import patch

import pytest

from bmsd.estimation.estimator import Estimator
from bmsd.service.runner import saved_state
from bmsd.service.state.saving import Saver
from tests.service.rig import Rig, drive, pack_toml


def test_many_packs_tick_and_send_once_a_second_in_shifts(tmp_path):
    rig = Rig(tmp_path, "".join(pack_toml(f"p{number}") for number in range(120)))
    rig.run(3, drive())
    now_s = rig.daemon.step(4.0)
    rig.sent.clear()
    ticks, ticked = rig.daemon.ticks, []
    for _ in range(6):
        now_s, then_s = rig.daemon.step(now_s), now_s
        ticked.append({pack.name for pack in rig.daemon.packs.values() if pack.time_s == then_s})
        assert now_s - then_s == pytest.approx(1 / 3)
    assert [len(names) for names in ticked] == [40] * 6
    assert ticked[:3] == ticked[3:]
    assert set.union(*ticked) == set(rig.daemon.packs)
    assert (rig.daemon.ticks, len(rig.sent)) == (ticks + 2, 240)


def test_advice_is_worked_out_only_when_read_and_once_a_tick(tmp_path):
    rig = Rig(tmp_path)
    with patch.object(Estimator, "advise", autospec=True, side_effect=Estimator.advise) as advise:
        rig.run(100, drive())
        assert advise.call_count == 0
        assert rig.pack.value("remaining_energy_wh") > 0 < rig.pack.value("discharge_limit_2s_a")
        assert advise.call_count == 1


def test_advice_that_fails_is_a_fault_of_its_pack(tmp_path):
    rig = Rig(tmp_path)
    rig.run(100, drive())
    with patch.object(Estimator, "advise", side_effect=ZeroDivisionError):
        assert rig.pack.value("remaining_energy_wh") is None
    assert list(rig.pack.faults.active) == ["internal_error"]
    assert rig.pack.value("soc") is None


def test_many_packs_take_turns_to_save(tmp_path, monkeypatch):
    rig = Rig(tmp_path, "".join(pack_toml(f"p{number}") for number in range(120)))
    saves = []
    monkeypatch.setattr(Saver, "save", lambda self, now_s, files: saves.append((int(now_s), self)))
    with saved_state(rig.daemon, rig.config.state):
        rig.run(5, drive())
        assert len({saver for _, saver in saves}) == 120
        assert max(Counter(second for second, _ in saves).values()) == 50
