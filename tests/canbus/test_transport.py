import struct
import tracemalloc

import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsd.canbus.decoding.decoder import PackDecoder
from bmsd.canbus.decoding.encoder import InputEncoder
from bmsd.canbus.frame import Frame
from bmsd.estimation.types import Sample
from bmsd.logs import read_log
from bmsd.logs.table import TableOptions
from tests.inputs import make_pack, run, seeded

SIGNALS = ' SG_ Current : 24|16@1- (1,0) [0|0] "A" X\n SG_ Voltage : 176|16@1+ (1,0) [0|0] "V" X\n'


def message(number):
    """24 bytes, with the current in the first part and the voltage in the last."""
    return b"\x62\1\1" + struct.pack("<h17xH", number, 400 + number)


def chunks(data, size=7):
    return [data[start : start + size].ljust(size, b"\xff") for start in range(0, len(data), size)]


def isotp(number):
    data = message(number)
    rest = [bytes([0x21 + n]) + part for n, part in enumerate(chunks(data[6:]))]
    return [(0x7EC, part) for part in (b"\x10\x18" + data[:6], *rest)]


def bam(number, source=0xF3, pgn=b"\x91\xf0\0"):
    parts = [(0x1CEBFF00 | source, bytes([n]) + part) for n, part in enumerate(chunks(message(number)), 1)]
    return [(0x1CECFF00 | source, b"\x20\x18\0\4\xff" + pgn), *parts]


def rts(number):
    parts = [(0x1CEB27F3, data) for _, data in bam(number)[1:]]
    clear = [(0x1CECF327, bytes([17, 2, first, 255, 255, 0x91, 0xF0, 0])) for first in (1, 3)]
    return [(0x1CEC27F3, b"\x10\x18\0\4\2\x91\xf0\0"), clear[0], *parts[:2], clear[1], *parts[2:]]


def fast(number):
    parts = enumerate(chunks(b"\x18" + message(number)))
    return [(0x19F21246, bytes([number % 8 << 5 | n]) + part) for n, part in parts]


KINDS = {isotp: 0x7EC, bam: 0x98F091FE, rts: 0x98F091FE, fast: 0x99F212FE}


def pack_for(folder, kind):
    return make_pack(folder, dbc=f"BO_ {KINDS[kind]} Pack: 24 X\n{SIGNALS}")


def heard(pack, parts, step_s=0.01):
    """The current and the voltage of each message that gets through."""
    decoder, values = PackDecoder(pack), []
    for n, (can_id, data) in enumerate(parts):
        decoder.feed(n * step_s, can_id, can_id > 0x7FF, data)
        if decoder.counts["accepted"] > len(values):
            values.append(tuple(decoder._channels[role][0].value for role in ("current", "voltage")))
    assert sum(decoder.counts.values()) == len(parts)
    assert all(voltage_v == 400 + current_a for current_a, voltage_v in values)
    return [current_a for current_a, _ in values]


@pytest.mark.parametrize("kind", KINDS)
def test_a_lost_repeated_or_swapped_part_loses_its_message_only(tmp_path, kind):
    pack, second = pack_for(tmp_path, kind), kind(2)
    assert heard(pack, kind(1) + second + kind(3)) == [1, 2, 3]
    for n in (n for n, (can_id, _) in enumerate(second) if can_id != 0x1CECF327):
        assert heard(pack, kind(1) + second[:n] + second[n + 1 :] + kind(3)) == [1, 3]
        assert heard(pack, kind(1) + second[: n + 1] + second[n:] + kind(3)) in ([1, 3], [1, 2, 3])
    assert heard(pack, kind(1) + second[:-2] + second[:-3:-1] + kind(3)) == [1, 3]
    assert heard(pack, kind(1) + second[:-1] + [(second[-1][0], second[-1][1][:2])] + kind(3)) == [1, 3]
    assert heard(pack, second, step_s=1.5) == []


@pytest.mark.parametrize(
    ("kind", "other", "expected"),
    [(bam, bam(9, 0x17, b"\xca\xfe\0"), [1, 3]), (bam, rts(2), [1, 2, 3]), (fast, fast(2), [1, 2, 3])],
)
def test_interleaved_transfers_stay_apart(tmp_path, kind, other, expected):
    mixed = [part for pair in zip(kind(1), other, strict=False) for part in pair] + other[len(kind(1)) :]
    assert heard(pack_for(tmp_path, kind), mixed + kind(3)) == expected


def test_a_reply_that_cuts_in_and_an_abort(tmp_path):
    refusal = [(0x7EC, b"\3\x7f\x22\x78" + bytes(4))]
    assert heard(pack_for(tmp_path, isotp), isotp(1)[:2] + isotp(2) + isotp(1)[2:] + refusal + isotp(3)) == [
        2,
        3,
    ]
    abort = [(0x1CECF327, b"\xff\1\xff\xff\xff\x91\xf0\0")]
    assert heard(pack_for(tmp_path, rts), rts(1)[:3] + abort + rts(1)[3:] + rts(3)) == [3]


@pytest.mark.parametrize("kind", KINDS)
def test_in_a_log_and_from_the_encoder(tmp_path, kind):
    pack, log = pack_for(tmp_path, kind), tmp_path / "a.log"
    lines = (f"({n / 2}) can0 {i:03X}#{data.hex().upper()}\n" for n in range(6) for i, data in kind(7))
    log.write_text("".join(lines))
    assert read_log(log, TableOptions(), pack).voltage_v == pytest.approx([407] * 3)
    sent = InputEncoder(pack).frames(Sample(1, -3, 400, None))
    assert max(len(frame.data) for frame in sent) == 8
    assert run(pack, sent)[0][0][1:3] == pytest.approx((-3, 400))


def test_a_database_that_counts_the_length_byte(shared, tmp_path):
    folder = shared / "data/can/hyundai_kona_uds_mf4"
    more = ' SG_ Current m257 : 119|16@0- (0.1,0) [0|0] "A" X\n'
    more += ' SG_ Voltage m257 : 135|16@0+ (0.1,0) [0|0] "V" X\n'
    dbc = (folder / "tp_uds.dbc").read_text().replace("Battery: 62 Vector__XXX\n", f"Pack: 62 X\n{more}")
    dbc += "".join(f"\nSG_MUL_VAL_ 2028 {name} response 257-257;" for name in ("Current", "Voltage"))
    pack = make_pack(tmp_path, 'reference_soc = "Pack.M_SID_0x220101_StateOfChargeBMS"', dbc=dbc)
    table = read_log(folder / "00000170.MF4", TableOptions(), pack)
    assert (table.voltage_v[5], table.reference_soc[5]) == pytest.approx((357.2, 0.5))


@pytest.mark.parametrize("kind", [isotp, bam, fast])
@seeded(40)
@given(junk=st.lists(st.tuples(st.integers(0, 1), st.binary(max_size=8)), max_size=12))
def test_junk_never_spoils_the_next_message(tmp_path, kind, junk):
    frames = [Frame(0, kind(1)[n][0], kind is not isotp, data) for n, data in junk]
    frames += [Frame(20, can_id, kind is not isotp, data) for can_id, data in kind(3)]
    assert run(pack_for(tmp_path, kind), frames)[0][-1].current_a == 3


def test_transfers_that_never_end_take_bounded_memory(tmp_path):
    decoder = PackDecoder(pack_for(tmp_path, bam))
    tracemalloc.start()
    for nodes in range(5000):
        decoder.feed(0, 0x1CEC0000 | nodes, True, b"\x10\xf9\x06\xff\xff\x91\xf0\0")
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held < 100_000
