import struct

import pytest

from bmsd.canbus.decoding.decoder import PackDecoder
from bmsd.canbus.decoding.encoder import InputEncoder
from bmsd.canbus.protection import Crc
from bmsd.errors import InputError
from bmsd.estimation.types import Sample
from tests.inputs import counted, make_pack, run, stream

DBC = """\
BO_ 256 Pack: 8 Bms
 SG_ Out : 0|16@1+ (0.1,0) [0|0] "A" X
 SG_ In : 16|16@1+ (0.1,0) [0|0] "A" X
 SG_ Voltage : 32|16@1+ (0.1,0) [0|0] "V" X
 SG_ Low : 48|8@1+ (0.1,0) [0|0] "A" X
 SG_ High : 56|4@1- (1,0) [0|0] "" X
 SG_ Way : 60|2@1+ (1,0) [0|0] "" X
BO_ 257 State: 1 Bms
 SG_ Charging : 0|1@1+ (1,0) [0|0] "" X
BO_ 258 Cells: 5 Bms
 SG_ Page M : 0|8@1+ (1,0) [0|0] "" X
 SG_ V1 m0 : 8|16@1+ (1,0) [0|0] "mV" X
 SG_ V2 m0 : 24|16@1+ (1,0) [0|0] "mV" X
 SG_ V3 m1 : 8|16@1+ (1,0) [0|0] "mV" X
VAL_ 256 Way 0 "Not charging" 1 "Discharging" 2 "Charging" 3 "SNA";
"""
CURRENTS = {
    "value table": ('{ name = "Pack.Out", direction = "Pack.Way" }', -12.3),
    "another message": (
        '{ name = "Pack.Out", direction = { name = "State.Charging", charge = [1] } }',
        -12.3,
    ),
    "two currents": ('{ sum = ["Pack.Out", { name = "Pack.In", scale = -1 }] }', 12.3 - 45),
    "split": ('{ name = "Pack.Low", high = "High" }', -0.1),
    "signed": ('{ name = "Pack.Low", signed = true }', -0.1),
}
DATA = struct.pack("<3H2B", 123, 450, 4000, 0xFF, 0x2F)


def pack_with(folder, current='"Pack.Out"', voltage='"Pack.Voltage"', more=""):
    return make_pack(folder, more, dbc=DBC, mapped=f"current = {current}\nvoltage = {voltage}\n")


@pytest.mark.parametrize("name", CURRENTS)
def test_a_derived_current_and_its_inverse(tmp_path, name):
    setting, expected_a = CURRENTS[name]
    pack = pack_with(tmp_path, setting)
    samples, decoder = run(pack, stream(0, 1, b"\1", 257), stream(0, 1, DATA))
    assert (samples[0].current_a, decoder.suspicion) == (pytest.approx(expected_a), None)
    for current_a in (-7.5, 0, 11.1):
        sent = InputEncoder(pack).frames(Sample(1, current_a, 400, None))
        assert run(pack, sent)[0][0].current_a == pytest.approx(current_a)


def test_a_size_without_its_direction_is_no_current(tmp_path):
    samples, decoder = run(pack_with(tmp_path, CURRENTS["another message"][0]), stream(0, 2, DATA))
    assert {s.current_a for s in samples} == {None}
    assert "State.Charging is not heard" in decoder.why_missing("current")
    samples, _ = run(pack_with(tmp_path, CURRENTS["value table"][0]), stream(0, 2, DATA[:7] + b"\x30"))
    assert {s.current_a for s in samples} == {None}


@pytest.mark.parametrize(("third", "last_s"), [(None, 7), (0xFFFF, 4), (0, 4)])
def test_a_sum_of_cells_is_unknown_while_one_is_missing(tmp_path, third, last_s):
    pack = pack_with(tmp_path, voltage='{ sum = "Cells.V*" }')
    good = stream(0, 4, struct.pack("<BH2x", 1, 3500), 258) + stream(
        10, 2, struct.pack("<BH2x", 1, 3500), 258
    )
    bad = [] if third is None else stream(4, 6, struct.pack("<BH2x", 1, third), 258)
    samples, _ = run(
        pack, stream(0, 12, DATA), stream(0, 12, struct.pack("<B2H", 0, 3300, 3400), 258), good, bad
    )
    known = {s.time_s: s.voltage_v for s in samples if s.voltage_v is not None}
    assert list(known.values()) == pytest.approx([10.2] * len(known))
    assert {1, 4, 12} <= set(known) <= {*range(1, last_s + 1), 11, 12}
    assert run(pack, InputEncoder(pack).frames(Sample(1, 1, 10.001, None)))[0][0].voltage_v == pytest.approx(
        10.001
    )


@pytest.mark.parametrize(
    ("current", "cause"),
    [
        ('"Pack.Out - Pack.In"', "no signal"),
        ('{ name = "Pack.Out", sum = "Pack.In" }', "needs one of name and sum"),
        ('{ sum = "Pack.In", direction = "Pack.Way" }', "direction belongs to one signal"),
        ('{ name = "Pack.Out", direction = "State.Charging" }', r"line 9: .* charge = \[1\]"),
        ('{ name = "Pack.Out", high = "Out" }', "cannot be the upper bits"),
    ],
)
def test_what_cannot_be_derived_is_named(tmp_path, current, cause):
    with pytest.raises(InputError, match=f"signals.current: .*{cause}"):
        PackDecoder(pack_with(tmp_path, current))


GUARDED = 'BO_ 256 Pack: 8 Bms\n SG_ Current : 32|16@1- (1,0) [0|0] "A" X\n'
GUARDED += ' SG_ Voltage : 48|16@1+ (1,0) [0|0] "V" X'


def profile_2(count):
    body = bytes([count % 16]) + struct.pack("<2xhH", 5, 400)
    return bytes([Crc(8, 0x2F, 0xFF, 0xFF)(body + bytes([100 + count % 16]))]) + body


def profile_5(count):
    body = bytes([count]) + struct.pack("<xhH", 5, 400)
    return Crc(16, 0x1021, 0xFFFF)(body + b"\x34\x12").to_bytes(2, "little") + body


@pytest.mark.parametrize(
    ("number", "ids", "frame"), [(2, [*range(100, 116)], profile_2), (5, [0x1234], profile_5)]
)
def test_autosar_end_to_end(tmp_path, number, ids, frame):
    keys = f"[pack.protection.Pack]\ne2e = {{ profile = {number}, data_ids = {ids} }}"
    pack, sent = (
        make_pack(tmp_path, keys, dbc=GUARDED),
        stream(0, 2, lambda time_s: frame(round(10 * time_s))),
    )
    assert [f.data for f in InputEncoder(pack).frames(Sample(1, 5, 400, None))] == [f.data for f in sent[:10]]
    sent[3] = sent[3]._replace(data=sent[3].data[:4] + b"\x77" + sent[3].data[5:])
    samples, decoder = run(pack, sent, [sent[7]._replace(time_s=0.75)])
    assert [s.current_a for s in samples] == pytest.approx([5, 5])
    assert counted(decoder) == {"accepted": 19, "bad_crc": 1, "bad_counter": 1}
    with pytest.raises(InputError, match=f"profile {number} needs {len(ids)} in data_ids"):
        PackDecoder(make_pack(tmp_path, keys.replace("= [", "= [1, "), dbc=GUARDED))
