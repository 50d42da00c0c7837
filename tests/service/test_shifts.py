"""A daemon with many packs."""

from collections import Counter
from unittest.mock import patch

import pytest

from bmsd.estimation.estimator import Estimator
from bmsd.service import fit_queue
from bmsd.service.runner import saved_state
from bmsd.service.state.saving import Saver
from tests.service.rig import Rig, drive, pack_toml
from tests.service.test_learning import life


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


@pytest.fixture
def crowd(tmp_path, monkeypatch):
    """Three packs to learn, of which one may fit at a time."""
    monkeypatch.setattr(fit_queue, "AT_ONCE", 1)
    borrowed = (pack_toml(name, "series = 14\ncapacity_ah = 40").replace("nmc-48v", "nmc") for name in "abc")
    rig, rows = Rig(tmp_path, "".join(borrowed)), life()
    packs = list(rig.daemon.packs.values())
    while not all(pack.fit_due for pack in packs):
        assert rig.now_s < 600
        rig.run(1, rows)
    return rig, rows, packs


def test_packs_take_turns_to_fit_and_each_gets_one(crowd):
    rig, rows, packs = crowd
    for _ in range(600):
        rig.run(1, rows)
        assert sum(pack._estimator._method.learner.working for pack in packs) <= 1
        assert all(pack.value("soc") is not None for pack in packs)
    assert all(pack.learning.fits for pack in packs)


def test_a_pack_that_goes_silent_gives_up_its_turn(crowd):
    rig, rows, packs = crowd
    rig.run(250, rows, packs=["c"])
    assert [pack.learning.fits > 0 for pack in packs] == [False, False, True]


def test_a_fit_that_is_halted_does_not_hold_up_the_others_for_good(crowd, monkeypatch):
    rig, rows, packs = crowd
    monkeypatch.setattr(packs[0]._estimator._method.learner, "work", lambda: False)
    rig.run(fit_queue.LONGEST_TURN_S + 250, rows)
    assert [pack.learning.fits > 0 for pack in packs] == [False, True, True]
