import json
import struct

import numpy as np
import pytest

from bmsd.canbus.decoding.decoder import PackDecoder
from bmsd.canbus.decoding.encoder import InputEncoder
from bmsd.canbus.frame import Frame
from bmsd.config import PackConfig, load_config
from bmsd.config.profiles import about, profile_names
from bmsd.errors import InputError
from bmsd.estimation.types import Sample
from bmsd.logs import frames, read_log
from bmsd.logs.canlog.known import known_packs
from bmsd.logs.canlog.reader import recognise
from bmsd.logs.source import open_source
from bmsd.logs.table import TableOptions
from bmsd.service.assembly import check
from tests.inputs import run
from tests.service.rig import Rig, write_config

RECORDED = {"nissan": "nissan-leaf", "bmw": "bmw-i3", "tesla": "tesla-model-3"}


def pack_of(profile, **keys):
    return PackConfig.model_validate({"name": "main", "profile": profile, "capacity_ah": 150, **keys})


def recognised(path):
    with open_source(path) as source:
        return {match.profile for match in known_packs(recognise(source), None)}


def test_every_recording_gives_its_figures_by_profile(shared, caplog):
    folder = shared / "data/can"
    cases = [case for case in json.loads((folder / "cases.json").read_text()) if "ranges" in case]
    cases += [case | {"log": case["log"].replace(".candump", "")} for case in cases if "leaf" in case["log"]]
    for case in cases:
        profile = RECORDED.get(case["log"].partition("_")[0])
        assert recognised(folder / case["log"]) == {profile} - {None}
        if profile:
            table = read_log(folder / case["log"], TableOptions(), pack_of(profile))
            for name, (low, high) in case["ranges"].items():
                assert (
                    low - 0.06
                    <= np.nanmin(getattr(table, name))
                    <= np.nanmax(getattr(table, name))
                    <= high + 0.06
                )
            assert np.nansum(table.current_a) / 3600 == pytest.approx(
                case["net_ah"], abs=case["net_ah_tolerance"]
            )
            assert table.time_s[-1] - table.time_s[0] == pytest.approx(case["span_s"], abs=8)
    assert [record.message for record in caplog.records if "--bus chooses" not in record.message] == []


def test_the_konas_replies_and_the_leafs_cells(shared):
    folder = shared / "data/can"
    table = read_log(folder / "hyundai_kona_uds_mf4/00000170.MF4", TableOptions(), pack_of("hyundai-kona"))
    assert len(table) == pytest.approx(241, abs=2)
    assert (table.voltage_v[5], table.temperature_c[5], table.reference_soc[5]) == pytest.approx(
        (357.2, 9.5, 0.5)
    )
    assert np.nanmax(abs(table.current_a)) < 10
    decoder = PackDecoder(pack_of("nissan-leaf"))
    for frame in frames(folder / "nissan_env200_40kwh/ac_charge_start.crtd.gz", decoder.pack):
        decoder.take(frame)
        if cells := decoder.cell_voltages(frame.time_s):
            break
    assert (cells.fresh, 96 * cells.mean) == (96, pytest.approx(358.4, abs=0.5))


DESCRIBED = {
    "pylontech": (
        {0x356: struct.pack("<3h", 4866, -125, 330), 0x355: b"\x1a\0\x64\0"},
        (12.5, 48.66, 33),
        None,
    ),
    "jk-bms": (
        {
            0x2F4: struct.pack("<HHB3x", 531, 4567, 51),
            0x5F4: bytes([75, 1, 71, 2, 73, 0, 0, 0]),
            0x18E128F4: struct.pack("<4H", 3320, 3301, 3322, 0),
        },
        (-56.7, 53.1, 23),
        (6, 3.301),
    ),
    "ivt-s": (
        {0x521 + n: struct.pack(">BBi", n, 7, raw) for n, raw in ((0, -12_345), (1, 355_000), (4, 215))},
        (-12.345, 355, 21.5),
        None,
    ),
    "tesla-model-3": (
        {
            0x132: struct.pack("<Hh4x", 39_000, -500),
            0x401: struct.pack("<2B3H", 2, 0, 40_600, 40_500, 40_700),
        },
        (50, 390, None),
        (8, 4.05),
    ),
}


@pytest.mark.parametrize("profile", DESCRIBED)
def test_frames_as_their_descriptions_give_them(profile):
    sent, expected, lowest = DESCRIBED[profile]
    each = [Frame(n / 10, i, i > 0x7FF, data) for n in range(10) for i, data in sent.items()]
    samples, decoder = run(pack_of(profile), each)
    assert samples[0][1:4] == pytest.approx(expected)
    cells = decoder.cell_voltages(1)
    assert (cells and (cells.lowest_cell, pytest.approx(cells.lowest))) == lowest


@pytest.mark.parametrize("profile", profile_names())
def test_each_profile_is_whole_silent_and_recognised(tmp_path, profile):
    text = f'[[pack]]\nname = "main"\nprofile = "{profile}"\ncapacity_ah = 100\n'
    config = load_config(write_config(tmp_path, text))
    assert check(config) == []
    assert bool(about(profile).recorded) != bool(about(profile).described)
    encoder, voltage_v = InputEncoder(config.packs[0]), round(np.mean(about(profile).voltage_v))
    sent = [frame for n in range(1, 4) for frame in encoder.frames(Sample(n, 12, voltage_v, 21), 0.5)]
    assert run(config.packs[0], sent)[0][-1][1:4] == pytest.approx((12, voltage_v, 21))
    lines = (f"({f.time_s:.3f}) can0 {f.can_id:03X}#{f.data.hex()}\n" for f in sent)
    (tmp_path / "a.log").write_text("".join(lines))
    assert recognised(tmp_path / "a.log") == {profile}


def test_any_key_beside_a_profile_wins(tmp_path):
    pack = pack_of("nissan-leaf", model="lfp", series=108, signals={"temperature": 20})
    assert (pack.model, pack.series, pack.signals.constant_temperature_c) == ("lfp", 108, 20)
    assert pack.signals.current.name == "Pack.Current"
    own = pack_of("nissan-leaf", dbc="own.dbc", signals={"current": "A.I", "voltage": "A.U"})
    assert (own.series, own.protection, own.signals.reference_soc) == (96, {}, None)
    with pytest.raises(InputError, match=r"pack 'main': profile: there is no 'leaf'.*nissan-leaf"):
        load_config(write_config(tmp_path, '[[pack]]\nname = "main"\nprofile = "leaf"'))


def test_cells_that_a_profiles_pack_never_sends_are_not_missed(tmp_path):
    rig = Rig(tmp_path, '[[pack]]\nname = "main"\nprofile = "nissan-leaf"\ncapacity_ah = 100\n')
    assert not rig.pack.decoder.expects("cell_voltages", 0)
    assert PackDecoder(rig.pack.config.model_copy(update={"profile": None})).expects("cell_voltages", 0)
