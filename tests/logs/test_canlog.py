import bz2
import gzip
import lzma
import struct
import tracemalloc

import can
import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from bmsd.canbus.frame import Kind, exact_filter, pgn_filter
from bmsd.canbus.libraries import enable_mf4
from bmsd.errors import InputError
from bmsd.logs import read_log, source, stream_samples
from bmsd.logs.canlog.reader import recognise
from bmsd.logs.table import TableOptions
from tests.inputs import DBC, candump, damaged, make_pack, payload, seeded

# Each holds the same two frames, a quarter of a second apart.
LOGS = {
    "candump": "(1.000000) can0 100#0A0B\n(1.250000) can0 18FF50E5#0C0D0E R\n",
    "screen": " (1.000000)  can0  100   [2]  0A 0B\n (1.250000)  can0  18FF50E5   [3]  0C 0D 0E   '...'\n",
    "screen with dates": " (2024-01-01 23:59:59.900000)  can0  RX - -  100   [2]  0A 0B\n"
    " (2024-01-02 00:00:00.150000)  can0  TX - -  18FF50E5   [3]  0C 0D 0E\n",
    "asc": "date Mon Jan 1 00:00:00 2024\nbase hex  timestamps absolute\n 0.000000 Start of measurement\n"
    " 1.000000 1  100  Rx   d 2 0A 0B  Length = 1\n 1.250000 1  18FF50E5x  Rx   d 3 0C 0D 0E\n",
    "asc in decimal, relative": "base dec  timestamps relative\n 1.0 1 256 Rx d 2 10 11\n"
    " 0.25 1 419385573x Rx d 3 12 13 14\n",
    "trc 1.0": ";####\n 1) 1000 0100 2 0A 0B\n 2) 1250 18FF50E5 3 0C 0D 0E\n",
    "trc 1.1": ";$FILEVERSION=1.1\n 1) 1000.0 Rx 0100 2 0A 0B\n"
    " 2) 1100.0 Warng FFFFFFFF 4 00 00 00 08 BUSHEAVY\n 3) 1250.0 Rx 18FF50E5 3 0C 0D 0E\n",
    "trc 1.3": ";$FILEVERSION=1.3\n 1) 1000.0 1 Rx 0100 - 2 0A 0B\n 2) 1250.0 1 Rx 18FF50E5 - 3 0C 0D 0E\n",
    "trc 2.0": ";$FILEVERSION=2.0\n;$COLUMNS=N,O,T,I,d,l,D\n 1 1000.000 DT 0100 Rx 2 0A 0B\n"
    " 2 1100.000 ST Rx 00 00 00 08\n 3 1250.000 DT 18FF50E5 Rx 3 0C 0D 0E\n",
    "savvycan": "Time Stamp,ID,Extended,Dir,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n"
    "1000000,00000100,false,Rx,0,2,0A,0B,00,00,00,00,00,00,\n1250000,18FF50E5,true,Rx,0,3,0C,0D,0E\n",
    "savvycan, older, wrapping": "\ufeffTime Stamp;ID;Extended;Bus;DLC;D1;D2;D3;D4;D5;D6;D7;D8\n"
    "4294867296;100;0;0;2;a;b\n150000;18ff50e5;1;0;3;c;d;0e\n",
    "crtd": "0.9 CXX OVMS CRTD\n1.000 1R11 100 0a 0b\n1.1 1CEV Event on\n1.250 1T29 18FF50E5 0c 0d 0e\n",
    "battery emulator": "(1.000) RX0 100 [2] 0a 0b\n(1.250) RX0 18ff50e5 [3] 0c 0d 0e\n",
    "asc with names": "base hex  timestamps absolute\n 1.0 1 ABC Rx d 2 0A 0B  Length = 1 ID = 256\n"
    " 1.25 1 18FF50E5x Rx d 3 0C 0D 0E\n",
    "canhacker, looping": "Time  ID  DLC Data\n59.900 100 2 0A 0B\n00.150 18FF50E5 3 0C 0D 0E\n",
    "busmaster at midnight": "***BUSMASTER Ver 3.2.2***\n***HEX***\n23:59:59:9000 Rx 1 0x100 s 2 0A 0B \n"
    "00:00:00:1500 Tx 1 0x18FF50E5 x 3 0C 0D 0E\n",
    "busmaster in decimal": "***DEC***\n***RELATIVE MODE***\n00:00:01:0000 Rx 1 256 s 2 010 011\n"
    "00:00:00:2500 Rx 1 419385573 x 3 012 013 014\n",
    "columns": "TimestampEpoch;BusChannel;ID;IDE;DLC;DataLength;DataBytes\n1.0;1;100;0;2;2;0A0B\n"
    "1.25;1;18FF50E5;1;3;3;0C0D0E\n",
    "python-can, saved again": "Timestamp;Arbitration ID;Extended;Remote;Error;DLC;Data\n"
    "1.0;0x100;0;0;0;2;Cgs=\n1.25;0x18ff50e5;1;0;0;3;DA0O\n",
    "columns in ticks": "Ch\tTime\tCAN ID\tLen\tData\n0\t1000\t0x00000100\t2\t0x0a 0b \n"
    "0\t1250\t0x18ff50e5\t3\t0x0c 0d 0e\n",
}
EXPECTED = [(0, 0x100, False, b"\x0a\x0b"), (0.25, 0x18FF50E5, True, b"\x0c\x0d\x0e")]


def write(folder, data):
    (folder / "log.dat").write_bytes(data.encode() if isinstance(data, str) else data)
    return folder / "log.dat"


def read(path):
    with source.open_source(path) as opened:
        log = recognise(opened)
        return list(log.frames()), log


def essence(frames):
    return [(round(f.time_s - frames[0].time_s, 4), f.can_id, f.is_extended, f.data) for f in frames]


@pytest.mark.parametrize("name", LOGS)
@pytest.mark.parametrize(
    "save",
    [
        str.encode,
        lambda text: gzip.compress(text.replace("\n", "\r\n").encode()),
        lambda text: lzma.compress(text.encode("utf-16")),
        lambda text: bz2.compress(text.encode()),
    ],
)
def test_text_formats_are_known_by_content(tmp_path, name, save):
    frames, log = read(write(tmp_path, save(LOGS[name])))
    assert (essence(frames), log.stray_lines) == (EXPECTED, 0)


@pytest.mark.parametrize("name", [name for name in LOGS if "decimal" not in name and "python" not in name])
def test_stray_text_and_a_cut_last_line_are_counted(tmp_path, caplog, name):
    last = LOGS[name].splitlines()[-1]
    cut = last[: last.lower().rindex("0e") + 1]
    frames, log = read(write(tmp_path, f"{LOGS[name]}$ ifconfig can0 up\n{cut}"))
    assert (essence(frames), log.stray_lines) == (EXPECTED, 2)
    assert f"2, the first at line {len(LOGS[name].splitlines()) + 1}" in caplog.text


@pytest.mark.parametrize("suffix", ["log", "asc", "trc", "blf", "blf.gz", "mf4", "csv"])
def test_what_python_can_writes(tmp_path, suffix):
    enable_mf4()
    fields = [
        {"arbitration_id": 0x100, "is_extended_id": False, "data": b"\1\2"},
        {"arbitration_id": 0x100, "data": bytes(range(8))},
    ]
    if suffix != "trc":  # which python-can writes with classic data frames only
        fields += [
            {"arbitration_id": 0x123, "is_extended_id": False, "data": bytes(range(48)), "is_fd": True},
            {"arbitration_id": 0x100, "is_extended_id": False, "is_remote_frame": True},
            {"is_error_frame": True},
        ]
    messages = [can.Message(timestamp=1.8e9 + n / 4, channel=0, **each) for n, each in enumerate(fields)]
    path = tmp_path / f"written.{suffix.removesuffix('.gz')}"
    with can.Logger(path) as writer:
        for message in messages:
            writer(message)
    frames, log = read(
        write(tmp_path, gzip.compress(path.read_bytes()) if ".gz" in suffix else path.read_bytes())
    )
    assert [f.kind for f in frames] == [Kind.DATA, Kind.DATA, Kind.DATA, Kind.REMOTE, Kind.ERROR][
        : len(fields)
    ]
    wanted = [(n / 4, m.arbitration_id, m.is_extended_id, m.data) for n, m in enumerate(messages)]
    assert (essence(frames)[:4], log.stray_lines) == (wanted[:4], 0)
    assert [f.is_fd for f in frames] == [m.is_fd for m in messages]


def test_a_real_mf4(shared):
    assert len(read(shared / "data/can/hyundai_kona_uds_mf4/00000170.MF4")[0]) == 2010


def test_screen_output_with_time_differences(tmp_path):
    steps = [0, 0.2, 0.1, 0.3, 0.1, 0.2, 0.1]
    frames, _ = read(write(tmp_path, "".join(f" ({step:010.6f})  can0  100   [1]  00\n" for step in steps)))
    assert [f.time_s for f in frames] == pytest.approx(np.cumsum(steps))


def test_a_cut_gzip_gives_what_came_before(tmp_path, caplog):
    data = gzip.compress(candump((n / 10, n % 999) for n in range(5000)).encode())
    assert 2000 < len(read(write(tmp_path, data[: len(data) // 2]))[0]) < 3000
    assert "cut short" in caplog.text


SAVVYCAN = "Time Stamp,ID,Extended,Bus,LEN,D1,D2,D3,D4,D5,D6,D7,D8\n"


@pytest.mark.parametrize(
    ("data", "message"),
    [
        ("  can0  100   [2]  0A 0B\n" * 3, "no timestamps.*candump -l"),
        ("1000A0B\n\n" * 3, "no timestamps"),
        ("Dear diary\n", "unknown format.* convert"),
        (bytes(range(256)), "unknown format"),
        (b"LOGG" + bytes(20), "damaged BLF"),
        (SAVVYCAN + "1,100,0,0,1,0\n2,2.00E+06,0,0,1,0\n", "line 3: a spreadsheet has mangled"),
        (SAVVYCAN + "".join(f"{10 * n},100,0,0,1,0\n" for n in range(300)), "not in microseconds"),
        (candump([(10, 1), (11, 1), (5, 1)]), "line 3: time runs backwards by 6 s"),
        ("(1.0) can0 123#00\n", r"Pack\.Current is not heard \(identifier 0x100\)"),
        (candump([(1, 3276.7)]), "reads not available"),
    ],
    ids=lambda value: value[-20:] if isinstance(value, str) else "bytes",
)
def test_refusals_name_their_cause(tmp_path, data, message):
    with pytest.raises(InputError, match=rf"log\.dat: .*{message}"):
        read_log(write(tmp_path, data), TableOptions(), make_pack(tmp_path))


def test_a_mapped_signal_without_a_reading_is_explained(tmp_path, caplog):
    pack = make_pack(tmp_path, 'temperature = "Heat.T1"')
    read_log(write(tmp_path, candump([(0, 1, 0), (1, 1, 0)])), TableOptions(), pack)
    assert "Pack.Voltage reads 0, which is impossible" in caplog.text
    assert "Heat.T1 is not heard (identifier 0x101)" in caplog.text


def test_a_can_log_needs_a_configuration(tmp_path):
    with pytest.raises(InputError, match="give --config"):
        read_log(write(tmp_path, LOGS["crtd"]), TableOptions())


def test_frames_slightly_out_of_order_are_kept(tmp_path):
    path = write(tmp_path, candump([(0, 2), (1.01, 2), (0.99, 4), (1.5, 4)]))
    assert read_log(path, TableOptions(), make_pack(tmp_path)).current_a == pytest.approx([2, 3.98])


def test_buses_are_never_mixed(tmp_path, caplog):
    text = "".join(candump([(n, 1), (n + 0.5, 1)]) + candump([(n + 0.7, 9)], "can1") for n in range(3))
    path = write(tmp_path, text)

    def current_a(keys="", **options):
        return read_log(path, TableOptions(**options), make_pack(tmp_path, keys=keys)).current_a.mean()

    assert current_a(bus="can1") == pytest.approx(9)
    assert not caplog.text
    assert current_a() == pytest.approx(1)
    assert "read bus 'can0', and left out 3 frames on 'can1'" in caplog.text
    assert current_a('channel = "can1"') == pytest.approx(9)
    with pytest.raises(InputError, match="--bus can be 'can0', 'can1'"):
        current_a(bus="can2")


MIXED = (
    LOGS["candump"]
    + "(1.3) can0 123#00\n(1.4) can0 0CFF50F3##100\n(1.5) can0 20000004#00\n(1.6) can0 1a0#R\n"
    + "(1.7) can0 124#0011223344556677\n(1.8) can0 100#0011223344556677\n"
)


ALIKE = "".join(
    f"(1.3) {frame}\n" for frame in ("can0 123#00", "can1 0CFF50F3#01AB", "can0 20000004#00", "can0 100#00")
)


@seeded(400)
@given(
    data=damaged(MIXED.encode() * 2).map(MIXED.encode().__add__)
    | damaged(ALIKE.encode() * 2).map(ALIKE.encode().__add__)
)
@example(data=(ALIKE + "(1.8E1) can0 100#00\n(A.9) can0 100#00\n").encode())
def test_passing_over_unmapped_lines_changes_nothing(tmp_path, data):
    filters = [exact_filter(0x100, False), exact_filter(0x1A0, False), pgn_filter(0x18FF50FE)]
    path = write(tmp_path, data)
    every, slow = read(path)
    with source.open_source(path) as opened:
        fast = recognise(opened)
        kept = list(fast.frames(filters))
    assert kept == [f for f in every if f.kind == Kind.ERROR or any(x.matches(*f[1:3]) for x in filters)]
    assert (len(kept) + fast.passed_over, fast.stray_lines) == (len(every), slow.stray_lines)


@seeded(400)
@given(data=st.sampled_from(list(LOGS.values())).flatmap(lambda text: damaged(text.encode())))
def test_damage_gives_ordered_samples_or_a_message(tmp_path, data):
    try:
        table = read_log(write(tmp_path, data), TableOptions(), make_pack(tmp_path))
    except InputError:
        return
    assert (np.diff(table.time_s) > 0).all()


def test_memory_is_flat(tmp_path, monkeypatch):
    monkeypatch.setattr(source, "BLOCK_BYTES", 1 << 14)
    pack, peaks = make_pack(tmp_path), []
    for seconds in (600, 6000):
        lines = (f"({n}.5) can0 100#{payload(1).hex()}\n({n}.6) can0 123#00\n" for n in range(seconds))
        path = write(tmp_path, "".join(lines))
        tracemalloc.start()
        assert sum(1 for _ in stream_samples(path, TableOptions(), pack)) == seconds
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]


def test_python_cans_sqlite(tmp_path):
    with can.SqliteWriter(tmp_path / "log.db") as writer:
        for time_s, can_id, is_extended, data in EXPECTED:
            writer(can.Message(time_s, can_id, is_extended, data=data))
    assert essence(read(tmp_path / "log.db")[0]) == EXPECTED


def packet(link, order, can_id, is_extended, data):
    frame = struct.pack(f"{'>' if link == 227 else order}IB3x8s", can_id | is_extended << 31, len(data), data)
    return {227: b"", 113: bytes(14) + b"\0\x0c", 276: b"\0\x0c" + bytes(18)}[link] + frame


def pcap(link, order, ticks):
    data = struct.pack(f"{order}IHH12xI", 0xA1B2C3D4 if ticks == 10**6 else 0xA1B23C4D, 2, 4, link)
    for time_s, *frame in EXPECTED:
        body = packet(link, order, *frame)
        data += struct.pack(f"{order}4I", 7, round(time_s * ticks), len(body), len(body)) + body
    return data


def pcapng(link, order, ticks):
    def block(kind, body):
        size = struct.pack(f"{order}I", len(body) + 12)
        return struct.pack(f"{order}I", kind) + size + body + size

    data = block(0x0A0D0D0A, struct.pack(f"{order}IHHq", 0x1A2B3C4D, 1, 0, -1))
    data += block(1, struct.pack(f"{order}H6xHH4sHHB3x", link, 2, 4, b"can1", 9, 1, len(str(ticks)) - 1))
    for time_s, *frame in EXPECTED:
        body, stamp = packet(link, order, *frame), divmod(round((7 + time_s) * ticks), 1 << 32)
        data += block(6, struct.pack(f"{order}5I", 0, *stamp, len(body), len(body)) + body)
    return data


@pytest.mark.parametrize("form", [pcap, pcapng])
@pytest.mark.parametrize("link", [227, 113, 276])
@pytest.mark.parametrize(("order", "ticks"), [("<", 10**6), (">", 10**9)])
def test_captures(tmp_path, caplog, form, link, order, ticks):
    data = form(link, order, ticks)
    assert (essence(read(write(tmp_path, data))[0]), caplog.text) == (EXPECTED, "")
    assert essence(read(write(tmp_path, data[:-3]))[0]) == EXPECTED[:1]
    assert "cut short" in caplog.text


@seeded(150)
@given(data=st.sampled_from([pcap(227, "<", 10**6), pcapng(113, "<", 10**9)]).flatmap(damaged))
def test_a_damaged_capture_gives_ordered_samples_or_a_message(tmp_path, data):
    try:
        table = read_log(write(tmp_path, data), TableOptions(), make_pack(tmp_path))
    except InputError:
        return
    assert (np.diff(table.time_s) > 0).all()


def savvycan(counts):
    data = ",".join(f"{byte:02X}" for byte in payload(5))
    return SAVVYCAN + "".join(f"{count},100,0,0,8,{data}\n" for count in counts)


@pytest.mark.parametrize(
    ("counts", "note"),
    [
        ([85_000 + 100 * n for n in range(200)], "taken as milliseconds"),
        ([(55_000 + 100 * n) % 60_000 for n in range(200)], "taken as milliseconds"),
        ([(55_000 + 100 * n) % 65_536 for n in range(200)], "taken as milliseconds"),
        ([100_000 * n % 1_000_000 for n in range(200)], ""),
        ([(50_000_000 + 100_000 * n) % 60_000_000 for n in range(200)], ""),
        ([732_000_000, 732_100_000, *(100_000 * n for n in range(200))], "left out the first 2 frames"),
    ],
)
def test_a_loggers_clock_is_mended(tmp_path, caplog, counts, note):
    pack = make_pack(tmp_path, dbc=f'{DBC}BA_ "GenMsgCycleTime" BO_ 256 100;')
    table = read_log(write(tmp_path, savvycan(counts)), TableOptions(), pack)
    assert table.current_a == pytest.approx([5] * 20)
    assert (note in caplog.text, bool(caplog.text)) == (True, bool(note))


def test_a_doubtful_clock_is_told_of(tmp_path, caplog):
    read_log(write(tmp_path, savvycan(range(0, 60_000, 1000))), TableOptions(), make_pack(tmp_path))
    assert "if they are milliseconds" in caplog.text
    read_log(
        write(tmp_path, candump((n % 10 / 10, 1) for n in range(50))), TableOptions(), make_pack(tmp_path)
    )
    assert "clock loops" in caplog.text


@pytest.mark.parametrize("other", ["0000000150", "00", "FF3FFFFE00000000"])
def test_a_busier_bus_that_uses_the_identifier_for_something_else(tmp_path, other):
    lines = (f"({n}.1) can0 100#{other}\n" * 3 + candump([(n + 0.5, 7)], "can1") for n in range(5))
    table = read_log(write(tmp_path, "".join(lines)), TableOptions(), make_pack(tmp_path))
    assert table.current_a == pytest.approx([7] * 5)
