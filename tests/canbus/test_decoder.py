import math
import struct

import pytest

from bmsd.canbus.decoding.decoder import PackDecoder
from bmsd.canbus.decoding.encoder import InputEncoder
from bmsd.canbus.frame import Frame, Kind
from bmsd.config import PackConfig, load_config
from bmsd.errors import InputError
from bmsd.estimation.types import Sample
from bmsd.logs import frames
from tests.inputs import DBC, counted, make_pack, payload, run, stream

PROTECTED = '[pack.protection.Pack]\ncounter = "Count"\ncrc = { name = "Crc", polynomial = 0x85 }'


def test_current_is_integrated_over_every_frame(tmp_path):
    # Ten frames crowd into a pulse of a tenth of a second, so a mean of frames would give 91 A.
    pulse = stream(0.5, 0.1, payload(100), rate_hz=100)
    samples, _ = run(
        make_pack(tmp_path), stream(0, 2, payload(0), rate_hz=1), pulse, stream(0.6, 0.1, payload(0))
    )
    assert samples == [Sample(1, pytest.approx(10), pytest.approx(400), None), Sample(2, 0, 400, None)]


@pytest.mark.parametrize(("late_s", "blank"), [(0.5, 0), (3.5, 3), (5.5, 5), (6.5, 0), (99, 0)])
def test_seconds_before_a_late_temperature_seed_nothing(tmp_path, late_s, blank):
    pack = make_pack(tmp_path, 'temperature = "Heat.T1"')
    heat = stream(late_s, 8 - late_s, b"\x1e\x1e", 0x101)
    samples, _ = run(pack, stream(0, 8, payload(5)), heat)
    assert [s[:3] for s in samples] == [
        pytest.approx((n + 1, 5, None if n < blank else 400)) for n in range(8)
    ]
    assert [s.temperature_c for s in samples] == [None if n + 1 < late_s else -10 for n in range(8)]


def test_a_temperature_is_waited_for_after_a_sleep_but_not_if_it_never_came(tmp_path):
    pack = make_pack(tmp_path, 'temperature = "Heat.T1"')
    heat = [frame for start_s in (0, 202) for frame in stream(start_s, 1, b"\x1e\x1e", 0x101)]
    samples, _ = run(pack, stream(0, 1, payload(5)), stream(200, 3, payload(5)), heat)
    assert [s.voltage_v for s in samples if s.current_a] == pytest.approx([400, None, None, 400])

    decoder = PackDecoder(pack)
    for frame in stream(0, 7, payload(5)) + stream(200, 1, payload(5)):
        decoder.take(frame)
    assert decoder.advance(201)[-1] == pytest.approx((201, 5, 400, None, None, None))


def test_a_short_silence_is_bridged(tmp_path):
    samples, _ = run(make_pack(tmp_path), stream(0, 2, payload(5)), stream(4.5, 1.5, payload(7)))
    assert [s.current_a for s in samples] == pytest.approx([5, 5, 5, 5, 6, 7])


@pytest.mark.parametrize("gap_s", [4, 100, 3e8])
def test_a_gap_is_never_integrated_over(tmp_path, gap_s):
    samples, _ = run(make_pack(tmp_path), stream(0, 2, payload(5)), stream(2 + gap_s, 2, payload(7)))
    assert [s.current_a for s in samples] == pytest.approx([5, 5, None, 7, 7])


def test_ticking_through_a_silence_gives_the_same_currents_and_goes_stale(tmp_path):
    decoder = PackDecoder(make_pack(tmp_path, keys="stale_after_s = 2"))
    for frame in stream(0, 2, payload(5)):
        decoder.take(frame)
    ticks = [[s.current_a for s in decoder.advance(second)] for second in range(2, 6)]
    assert ticks == [pytest.approx([5, 5]), [], [None], [None]]
    assert decoder.ages(5) == pytest.approx({"current": 3.1, "voltage": 3.1})


def test_each_signal_has_its_own_freshness(tmp_path):
    pack = make_pack(tmp_path, 'temperature = { name = "Heat.T1", stale_after_s = 5 }')
    samples, _ = run(pack, stream(0, 7, payload(1)), stream(0, 1, bytes([60, 0]), 0x101, rate_hz=1))
    assert [s.temperature_c for s in samples] == [20, 20, 20, 20, 20, None, None]


@pytest.mark.parametrize(
    ("setting", "expected"),
    [('["Heat.T1", "Heat.T2"]', 25), ('"Heat.T*"', 25), ('"Heat.T2"', 30), ("12", 12)],
)
def test_temperature_from_several_sensors_or_a_constant(tmp_path, setting, expected):
    pack = make_pack(tmp_path, f"temperature = {setting}")
    samples, _ = run(pack, stream(0, 1, payload(1)), stream(0, 1, bytes([60, 70]), 0x101))
    assert samples[0].temperature_c == pytest.approx(expected)


@pytest.mark.parametrize(
    ("bad", "outcome"),
    [
        (Frame(0.55, 0x100, False, payload(111.1)), "not_available"),  # the value table
        (Frame(0.55, 0x100, False, payload(-0.1)), "not_available"),  # `invalid`
        (Frame(0.55, 0x100, False, payload(430, 6553.5)), "not_available"),  # the top of the scale
        (Frame(0.55, 0x100, False, payload(2000)), "impossible"),
        (Frame(0.55, 0x100, False, payload(430, 600)), "impossible"),
        (Frame(0.55, 0x100, False, payload(430, 0)), "impossible"),
        (Frame(0.55, 0x100, False, b"\1"), "too_short"),
        (Frame(0.55, 0x100, False, b"", Kind.REMOTE), "remote_frame"),
        (Frame(0.55, 0x100, False, payload(1), Kind.ERROR), "error_frame"),
        (Frame(0.55, 0x100, True, payload(1)), "unmapped"),
    ],
)
def test_bad_frames_are_counted_and_change_nothing(tmp_path, bad, outcome):
    mapped = 'current = { name = "Pack.Current", invalid = [-1] }\nvoltage = "Pack.Voltage"\n'
    dbc = DBC + 'VAL_ 256 Current 1111 "Not available" ;'
    pack = make_pack(tmp_path, keys="capacity_ah = 10\nseries = 96", dbc=dbc, mapped=mapped)
    samples, decoder = run(pack, stream(0, 1, payload(430)), [bad])  # 430 A is outside the DBC's range
    assert samples == [Sample(1, pytest.approx(430), pytest.approx(400), None)]
    assert counted(decoder) == {"accepted": 10, outcome: 1}


def test_a_short_frame_still_gives_the_signals_that_it_holds(tmp_path):
    assert run(make_pack(tmp_path), stream(0, 1, payload(3)[:4]))[0][0][1:3] == pytest.approx((3, 400))


def test_counter_and_crc(tmp_path):
    pack = make_pack(tmp_path, PROTECTED)
    sent = InputEncoder(pack).frames(Sample(1, 5, 400, None))
    sent[3] = sent[3]._replace(data=b"\x77" + sent[3].data[1:])
    samples, decoder = run(pack, sent, [sent[7]._replace(time_s=0.75)])
    assert samples[0].current_a == pytest.approx(5)
    assert counted(decoder) == {"accepted": 9, "bad_crc": 1, "bad_counter": 1}


def test_the_leafs_crc_and_counter_hold_on_a_real_drive(shared, tmp_path):
    folder = shared / "data/can/nissan_leaf_62kwh"
    text = (folder / "bmsd.toml").read_text().replace('dbc = "', f'dbc = "{folder}/')
    text += '[pack.protection.x1DB]\ncounter = "LB_PRUN_1DB"\ncrc = { name = "CRC_1DB", polynomial = 0x85 }'
    for polynomial, failures in (("0x85", range(1)), ("0x1D", range(3000, 3100))):
        (tmp_path / "c.toml").write_text(text.replace("0x85", polynomial))
        pack = load_config(tmp_path / "c.toml").packs[0]
        _, decoder = run(pack, frames(folder / "drive_eco.candump.log.gz", pack))
        assert decoder.counts["bad_crc"] in failures
        assert decoder.counts["bad_counter"] == 0


@pytest.mark.parametrize("idle_v", [0, 0.3, 6])
@pytest.mark.parametrize("rate_hz", [1, 5, 100])
@pytest.mark.parametrize(("ramp_from_s", "constant_s"), [(3, 0.05), (3.5, 0.3), (3.9, 1.5), (-0.3, 0.4)])
def test_no_part_of_a_precharge_ramp_is_a_pack_voltage(tmp_path, idle_v, rate_hz, ramp_from_s, constant_s):
    def data(time_s):
        return payload(0, max(idle_v, 400 * (1 - math.exp(-max(time_s - ramp_from_s, 0) / constant_s))))

    samples, _ = run(make_pack(tmp_path), stream(0, 20, data, rate_hz=rate_hz))
    # A steady 6 V is some packs' real voltage; the estimator knows the cell, and refuses it.
    voltages = [s.voltage_v for s in samples if s.voltage_v is not None and abs(s.voltage_v - 6) > 0.01]
    assert len(voltages) >= 5
    assert min(voltages) > 0.993 * 400


def test_a_hard_drive_is_not_taken_for_a_ramp(tmp_path):
    samples, _ = run(
        make_pack(tmp_path), stream(0, 9, lambda t: payload(0, 400 - 80 * (int(t + 0.5) % 2) * (t > 1)))
    )
    assert None not in [s.voltage_v for s in samples]


@pytest.mark.parametrize("zero", [40, 0])  # 0 °C, and a raw zero
def test_a_wake_up_zero_holds_the_pack_back(tmp_path, zero):
    heat = stream(0, 5, lambda t: bytes([zero if t < 3 else 60, 0]), 0x101, rate_hz=1)
    samples, _ = run(make_pack(tmp_path, 'temperature = "Heat.T1"'), stream(0, 5, payload(0)), heat)
    assert [s[2:4] for s in samples] == [(None, None)] * 3 + [(pytest.approx(400), 20)] * 2


def test_a_real_zero_is_believed(tmp_path):
    pack = make_pack(tmp_path, 'temperature = "Heat.T1"')
    lasting, _ = run(pack, stream(0, 12, payload(0)), stream(0, 12, bytes([40, 0]), 0x101))
    assert lasting[10][2:4] == pytest.approx((400, 0))
    cooling, _ = run(pack, stream(0, 2, payload(0)), stream(0, 2, lambda t: bytes([41 - int(t), 0]), 0x101))
    assert [s.temperature_c for s in cooling] == pytest.approx([1, 0])


def test_a_voltage_that_never_suits_the_series_count_reaches_the_estimator(tmp_path):
    samples, decoder = run(make_pack(tmp_path, keys="series = 12"), stream(0, 8, payload(0)))
    assert (samples[0].voltage_v, samples[-1].voltage_v) == (None, pytest.approx(400))
    assert "too much for series = 12" in decoder.why_missing("voltage")


WIDE = """\
BO_ 2147484160 Fd: 64 Bms
 SG_ Page M : 7|4@0+ (1,0) [0|0] "" Gw
 SG_ Sub m2M : 8|8@1+ (1,0) [0|0] "" Gw
 SG_ I : 480|32@1- (1,0) [0|0] "mA" Gw
 SG_ U m1 : 23|24@0+ (1,0) [0|0] "mV" Gw
 SG_ T m7 : 23|16@0+ (0.01,0) [0|0] "K" Gw
 SG_ Speed m3 : 16|8@1+ (1,0) [0|0] "m/s" Gw
 SG_ Load m3 : 24|8@1- (1,0) [0|0] "%" Gw
SIG_VALTYPE_ 2147484160 I : 1;
SG_MUL_VAL_ 2147484160 T Sub 7-9;
"""
WIDE_SIGNALS = (
    'current = "Fd.I"\nvoltage = "Fd.U"\ntemperature = "Fd.T"\nspeed = "Fd.Speed"\nmotor_load = "Fd.Load"\n'
)


def test_can_fd_floats_units_and_nested_multiplexing(tmp_path):
    pages = ["10 00 00BB80", "20 08 7477", "20 01 9999", "30 00 0A CE", "F0 00 FFFFFF"]
    data = [bytes.fromhex(page).ljust(60, b"\0") + struct.pack("<f", -2500) for page in pages]
    sent = [Frame(n / 5, 0x200, True, each) for n in range(5) for each in data]
    samples, decoder = run(make_pack(tmp_path, dbc=WIDE, mapped=WIDE_SIGNALS), sent)
    assert samples[0] == pytest.approx((1, -2.5, 48, 25, 36, -0.5))
    assert decoder.fd


def test_the_encoder_is_the_decoders_inverse(tmp_path):
    wanted = [Sample(t, t - 2.5, 48 - t / 100, 25, 36, 0.5) for t in range(1, 5)]
    pack = make_pack(tmp_path, dbc=WIDE, mapped=WIDE_SIGNALS)
    encoder = InputEncoder(pack)
    assert run(pack, *map(encoder.frames, wanted))[0] == [pytest.approx(sample) for sample in wanted]


def test_the_encoder_never_invents_a_value():
    pack = PackConfig(name="main", model="nmc")
    encoder = InputEncoder(pack)
    assert encoder.frames(Sample(1, None, None, None)) == []
    samples, _ = run(pack, encoder.frames(Sample(1, 2, 1e9, None)))
    assert (samples, encoder.unsendable) == ([Sample(1, pytest.approx(2), None, None)], 1)


def j1939_pack(folder, can_id, keys="", more=""):
    return make_pack(folder, keys=keys, dbc=DBC.replace("256", str(can_id | 1 << 31)) + more)


@pytest.mark.parametrize(
    ("listed", "keys", "more", "sent", "heard"),
    [
        (0x18F091FE, "", "", 0x0CF091F3, True),
        (0x18F09101, "", 'BA_ "ProtocolType" "J1939";', 0x18F091F3, True),
        (0x18F09101, "j1939 = true", "", 0x18F091F3, True),
        (0x18EF00FE, "", "", 0x18EF27F3, True),  # PDU1, to another destination
        (0x18F091FE, "", "", 0x18F092F3, False),
        (0x18F09101, "", "", 0x18F091F3, False),
        (0x18F091FE, "source_address = 0xF4", "", 0x18F091F3, False),
        (0x18F091FE, "source_address = 0xF3", "", 0x18F091F3, True),
        (0x18F09101, "j1939 = true", f"BO_ {0x98F09102} Second: 8 X", 0x18F09102, False),
    ],
)
def test_j1939(tmp_path, listed, keys, more, sent, heard):
    _, decoder = run(j1939_pack(tmp_path, listed, keys, more), stream(0, 1, payload(5), sent))
    assert counted(decoder) == {"accepted" if heard else "unmapped": 10}
    assert any(sent & f["can_mask"] == f["can_id"] for f in decoder.filters) == heard


def test_j1939_sources_are_not_mixed_and_its_error_codes_are_known(tmp_path):
    first, second = stream(0, 1, payload(5), 0x18F091F3), stream(0.05, 1, payload(50), 0x18F091F4)
    error = [Frame(0.51, 0x18F091F3, True, payload(5, 0xFE00 / 10))]
    samples, decoder = run(j1939_pack(tmp_path, 0x18F091FE), first, second, error)
    assert samples[0].current_a == pytest.approx(5)
    assert counted(decoder) == {"accepted": 10, "other_source": 10, "not_available": 1}


def test_where_picks_one_instance(tmp_path):
    mapped = 'current = { name = "Pack.Current", where = { Crc = 1 } }\nvoltage = "Pack.Voltage"\n'
    ours, theirs = stream(0, 1, payload(5)[:7] + b"\1"), stream(0.05, 0.9, payload(50))
    assert run(make_pack(tmp_path, mapped=mapped), ours, theirs)[0][0].current_a == pytest.approx(5)


@pytest.mark.parametrize(
    ("signals", "message"),
    [
        ('temperature = "Pack.Voltage"', "signals.temperature: .*line 4: .*not a unit of temperature"),
        ('temperature = { name = "Heat.T1", invalid = [256] }', "cannot hold the raw code 256"),
        ('cell_voltages = "Cells.*"', "no signal matches"),
        (PROTECTED.replace("Pack]", "Heat]"), "no signal of 'Heat' is mapped"),
        (PROTECTED.replace('"Crc"', '"Count"'), "whole bytes"),
    ],
)
def test_bad_mappings_are_named(tmp_path, signals, message):
    with pytest.raises(InputError, match=rf"bmsd\.toml: pack 'main': .*{message}"):
        PackDecoder(make_pack(tmp_path, signals))


def test_cells_are_in_natural_order_and_each_goes_stale(tmp_path):
    cells = "".join(f' SG_ V{n} m{n} : 8|16@1+ (1,0) [0|0] "mV" X\n' for n in (10, 2, 1, 11))
    dbc = f'{DBC}BO_ 258 Cells: 3 X\n SG_ N M : 0|8@1+ (1,0) [0|0] "" X\n{cells}'
    decoder = PackDecoder(make_pack(tmp_path, 'cell_voltages = "Cells.V*"', dbc=dbc))
    assert decoder.cell_voltages(0) is None
    for time_s, number, millivolts in ((0, 10, 3400), (20, 1, 3600), (20, 2, 3700), (20, 11, 0)):
        decoder.feed(time_s, 258, False, struct.pack("<BH", number, millivolts))
    now, later = decoder.cell_voltages(21), decoder.cell_voltages(40)
    assert (now.lowest_cell, now.lowest_name, now.highest_cell, now.complete) == (3, "Cells.V10", 2, True)
    assert (now.spread, now.fresh, now.count) == (pytest.approx(0.3), 3, 4)
    assert (later.lowest, later.fresh, later.complete) == (pytest.approx(3.6), 2, False)


def test_the_96_cells_of_a_real_pack(shared, tmp_path):
    folder = shared / "data/can/chevy_bolt_cells"
    dbc = DBC + (folder / "gm_global_a_high_voltage_management.dbc").read_text()
    signals = 'cell_voltages = "Battery_Module_*.Voltage_*"\ncell_temperatures = "Battery_temp.Temp_[A-F]"'
    pack = make_pack(tmp_path, signals, dbc=dbc)
    decoder, summaries = PackDecoder(pack), []
    for frame in frames(folder / "bench_60s.candump.log.gz", pack):
        decoder.take(frame)
        if decoder.counts["accepted"] % 16 == 1:  # a round of all the cells takes 32 frames
            summaries.append(decoder.cell_voltages(frame.time_s))
    assert (summaries[-1].fresh, summaries[-1].count) == (96, 96)
    extremes = min(cells.lowest for cells in summaries), max(cells.highest for cells in summaries)
    assert extremes == pytest.approx((3.5, 3.543), abs=0.0006)
    assert decoder.cell_temperatures(frame.time_s).fresh == 6


@pytest.mark.parametrize("label", ["Default", "Initial value", "No fault", "error-free", "Kein Fehler"])
def test_a_label_on_a_rest_does_not_make_it_unknown(tmp_path, label):
    pack = make_pack(tmp_path, dbc=f'{DBC}VAL_ 256 Current 0 "{label}";')
    assert run(pack, stream(0, 1, payload(0)))[0][0].current_a == 0


@pytest.mark.parametrize("code", [0x7FFD, 0x7FFE, 0x7FFF])
@pytest.mark.parametrize("listed", [0x19F214FE, 0x19F21446])
def test_nmea_2000s_codes_in_a_signed_field(tmp_path, listed, code):
    error = [Frame(0.51, 0x19F21446, True, payload(code / 10))]
    samples, _ = run(j1939_pack(tmp_path, listed), stream(0, 1, payload(5), 0x19F21446), error)
    assert samples[0].current_a == pytest.approx(5)


@pytest.mark.parametrize("request_data", [b"", bytes(3), bytes(8)])
@pytest.mark.parametrize("listed", [0x18A14002, 0x18A140FE])
def test_a_display_that_asks_first_is_not_taken_for_the_pack(tmp_path, listed, request_data):
    pack = j1939_pack(tmp_path, listed, "j1939 = true")
    samples, decoder = run(
        pack, stream(0, 2, request_data, 0x18A10240), stream(0.02, 2, payload(5), 0x18A14002)
    )
    assert ([s.current_a for s in samples], decoder.suspicion) == (pytest.approx([5, 5]), None)


def test_the_databases_own_address_wins_over_the_first_that_is_heard(tmp_path):
    other, own = stream(0, 3, payload(50), 0x18F09107), stream(0.95, 2, payload(5), 0x18F09101)
    assert run(j1939_pack(tmp_path, 0x18F09101, "j1939 = true"), other, own)[0][1].current_a == pytest.approx(
        5
    )


@pytest.mark.parametrize(("keys", "seconds"), [("", 41), ("stale_after_s = 3", 5)])
def test_a_slow_current_is_allowed_its_cycle_time_unless_the_user_says(tmp_path, keys, seconds):
    pack = make_pack(tmp_path, keys=keys, dbc=f'{DBC}BA_ "GenMsgCycleTime" BO_ 256 10000;')
    samples, _ = run(pack, stream(0.5, 50, payload(5), rate_hz=0.1))
    assert sum(s.current_a is not None for s in samples) == seconds


def test_a_long_cycle_time_bridges_no_gap_in_fast_frames(tmp_path):
    pack = make_pack(tmp_path, dbc=f'{DBC}BA_DEF_DEF_ "GenMsgCycleTime" 10000;')
    samples, _ = run(pack, stream(0, 2, payload(5)), stream(12, 2, payload(7)))
    assert [s.current_a for s in samples] == pytest.approx([5, 5, None, 7, 7])
