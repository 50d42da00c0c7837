"""What the daemon keeps and shows of a learned pack."""

import json
import shutil

import pytest

from bmsd.service.mqtt.discovery import sensors
from bmsd.service.state import saving, store
from bmsd.service.view import describe
from bmsd.simulation import Load
from bmsd.simulation.specs import BLEND
from tests.drives import estimator, run, write_table
from tests.packs import pack_toml
from tests.service.rig import drive
from tests.service.test_api import Site
from tests.service.test_state import SAMPLES, faults, live_for, saving_rig

PACK = '[[pack]]\nname = "main"\nmodel = "nmc"\nseries = 14\ncapacity_ah = 40\ninterface = "virtual"\n'


def life():
    return drive(spec=BLEND, soh=0.88, initial_soc=0.6, pace=8)


@pytest.fixture(autouse=True)
def _inline_saves(monkeypatch):
    monkeypatch.setattr(saving.Writer, "submit", lambda self, key, job: job())


@pytest.fixture
def learned_folder(tmp_path, request):
    """Files that a version wrote after 7,000 s of `life()`."""
    (tmp_path / "state").mkdir()
    for kind in (store.STATE, store.LEARNED):
        shutil.copy(
            SAMPLES / f"borrowed-{getattr(request, 'param', 2)}.{kind}", tmp_path / f"state/main.{kind}"
        )
    return tmp_path


def remembered(rig):
    return rig.pack._estimator.archive()["learner"]["memory"]


def test_a_power_cut_loses_no_row_and_the_large_file_is_seldom_written(tmp_path):
    (rig, state), rows = saving_rig(tmp_path, PACK), life()
    with state:
        rig.run(1000, rows)  # in mid-charge: a state is saved as its SOC moves
        shutil.copytree(tmp_path / "state", tmp_path / "cut/state")
    after = live_for(tmp_path / "cut", 0, None, PACK)
    archived = store.decode((tmp_path / "cut/state/main.learned").read_bytes())["learner"]["memory"]["added"]
    assert archived < remembered(after)["added"] >= remembered(rig)["added"] - 1
    assert remembered(rig)["rows"].startswith(
        remembered(after)["rows"][:-90]
    )  # all but the one that was open
    assert after.pack.learning.fits == rig.pack.learning.fits > 0
    assert rig.pack.saver.written_bytes / rig.pack.saver.outcomes["saved"] < 5000


def test_the_daemon_and_estimate_learn_alike(tmp_path, bmsd):
    rows = [row for row, _ in zip(life(), range(1500), strict=False)]
    pack = live_for(tmp_path, 1500, iter(rows), PACK).pack
    arguments = (
        write_table(tmp_path / "log.csv", rows),
        "--config",
        tmp_path / "bmsd.toml",
        "-o",
        tmp_path / "out.csv",
    )
    assert "the voltage curve is known" in bmsd("estimate", *arguments).stderr
    _, soc, sigma, soh, *_ = (tmp_path / "out.csv").read_text().splitlines()[-1].split(",")
    assert [pack.value(name) for name in ("soc", "soc_sigma", "soh")] == pytest.approx(
        [float(soc), float(sigma), float(soh)], abs=0.003
    )
    assert "learning is switched off" in bmsd("estimate", *arguments, "--no-learn").stderr


@pytest.mark.parametrize("learned_folder", [2, 3], indirect=True)
def test_learned_files_open_whole_and_it_shows(learned_folder):
    rig = live_for(learned_folder, 1, None, PACK)
    view = describe(rig.pack)
    assert not faults(rig)
    assert view["soh"] == pytest.approx(0.88, abs=0.03)
    assert view["learning"]["stage"] == "learned"
    assert "the capacity is 3" in view["learning"]["summary"]
    assert view["learning_full_cell_v"] == pytest.approx(4.14, abs=0.02)
    site = Site(rig)
    assert site.get("/api/v1/packs/main").json()["learning"] == view["learning"]
    assert 'bmsd_learning_info{need="",pack="main",stage="learned"} 1.0' in site.get("/metrics").text
    assert any(topic.endswith("/learning/config") for topic, _ in sensors(rig.pack, "bmsd", 35))


@pytest.mark.parametrize("version", [3, 4])
def test_a_young_packs_files_open_whole(tmp_path, version):
    """They were written after a first drive of 600 s."""
    (tmp_path / "state").mkdir()
    for kind in (store.STATE, store.LEARNED):
        shutil.copy(SAMPLES / f"young-{version}.{kind}", tmp_path / f"state/main.{kind}")
    saved = store.decode((SAMPLES / f"young-{version}.json").read_bytes())["estimator"]
    rig = live_for(tmp_path, 0, None, PACK)
    again = rig.pack._estimator.snapshot()
    assert not faults(rig)
    assert (again["soc"], again["soh"]) == pytest.approx((saved["soc"], saved["soh"]))
    assert again["learner"]["memory"]["added"] == saved["learner"]["memory"]["added"]
    assert again["learner"]["young"] == saved["learner"].get("young")
    rig = live_for(tmp_path, 20, drive(spec=BLEND, soh=0.88, initial_soc=0.36, load=Load.REST), PACK)
    assert 0.36 < rig.pack.value("soc") < saved["soc"] + 0.01  # it was saved too high


def test_a_young_pack_keeps_the_soc_that_it_was_given(tmp_path):
    """It was written after a first drive of 200 s from a given 90 %."""
    (tmp_path / "state").mkdir()
    shutil.copy(SAMPLES / "given-5.json", tmp_path / "state/main.json")
    rig = live_for(tmp_path, 0, None, PACK)
    assert not faults(rig)
    assert '"given_soc": 0.9' in json.dumps(rig.pack._estimator.snapshot())


def test_a_young_pack_keeps_the_voltage_that_would_show_a_top_up(tmp_path):
    (tmp_path / "state").mkdir()
    shutil.copy(SAMPLES / "young-7.json", tmp_path / "state/main.json")
    rig = live_for(tmp_path, 0, None, PACK)
    assert not faults(rig)
    assert rig.pack._estimator.snapshot()["pack"]["filter"]["changed_v"] == 4.12


def test_an_lfp_pack_keeps_the_rest_voltage_that_would_show_a_charge(tmp_path):
    (tmp_path / "state").mkdir()
    shutil.copy(SAMPLES / "plateau-6.json", tmp_path / "state/main.json")
    rig = live_for(tmp_path, 0, None, pack_toml({"chemistry": "lfp", "series": 16, "capacity_ah": 100}))
    assert not faults(rig)
    assert rig.pack._estimator.snapshot()["pack"]["filter"]["rest_v"] == [3.2559, 0.0299]


@pytest.mark.parametrize(("soh", "kept"), [(0.85, 0.85), (1.4, None), (0.3, None)])
def test_a_borrowed_packs_version_1_state_opens_without_an_absurd_soh(soh, kept):
    snapshot = store.decode((SAMPLES / "state-1.json").read_bytes())["estimator"] | {"soh": soh}
    made = estimator(borrowed=True)
    made.restore(snapshot)
    rows = [next(drive(initial_soc=0.68))]
    [estimate] = run(made, rows)
    assert (estimate.soh, made.lifetime.observed_s) == (kept, 701)
    assert estimate.soc == pytest.approx(snapshot["soc"], abs=0.02)
    assert estimate.soc_sigma > 0.04


def test_a_damaged_learned_file_is_kept_aside_and_the_soc_survives(learned_folder):
    path = learned_folder / "state/main.learned"
    path.write_bytes(bad := path.read_bytes()[:-100])
    rig = live_for(learned_folder, 1, None, PACK)
    assert "main.learned was not used" in faults(rig)["state_rejected"]
    assert (learned_folder / "state/main.learned.rejected-1").read_bytes() == bad
    assert rig.pack._estimator.snapshot()["soc"] is not None


def test_reset_forgets_everything(learned_folder):
    rig, state = saving_rig(learned_folder, PACK)
    with state:
        rig.pack.reset(None, None)
    after = live_for(learned_folder, 1, None, PACK)
    assert (after.pack.learning.fits, after.pack.value("soh"), remembered(after)["rows"]) == (0, None, "")


def test_switching_learning_off_leaves_the_file_alone(learned_folder):
    rig = live_for(learned_folder, 100, life(), PACK + "learn = false\n")
    assert describe(rig.pack)["learning"]["stage"] == "off"
    assert (learned_folder / "state/main.learned").read_bytes() == (
        SAMPLES / "borrowed-2.learned"
    ).read_bytes()


def test_a_full_memory_fits_in_256_kb(learned_folder):
    made = live_for(learned_folder, 0, None, PACK).pack._estimator
    memory = made._method.learner.memory
    while len(memory) < 2000:
        memory.add([column[0] for column in memory.rows(1)])
    assert len(store.encode(made.archive())) + len(json.dumps(made.snapshot())) < 256_000
