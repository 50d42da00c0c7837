import math
from pathlib import Path

import cantools
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bmsd.canbus.database.load import MAX_DATABASE_BYTES, load_database, parse_database
from bmsd.canbus.decoding.encoder import InputEncoder
from bmsd.canbus.protection import Crc
from bmsd.errors import InputError
from tests.inputs import DBC, damaged, make_pack, run, seeded, stream

LAYOUT = '0|8@1+ (1,0) [0|0] "" X'


def parse(text):
    return parse_database(text, Path("car.dbc"))


@pytest.mark.parametrize(
    "fault",
    [
        f"BO_ 1 A: 8 X\n SG_ One : {LAYOUT}\n SG_ Overlap : {LAYOUT}",
        'BO_ 1 A: 1 X\n SG_ Wide : 0|32@1+ (1,0) [0|0] "" X',
        'VAL_ 999 Orphan 0 "off" ;\nVAL_ 256 Nobody 0 "off" ;',
        f"BO_ 1 0x001: 8 X\n SG_ 12V-bus : {LAYOUT}",
        f"BO_ 1 A: 8 X\n SG_ Blank : {LAYOUT}\n SG_ Blank : {LAYOUT}\nBO_ 2 A: 8 X",
        f"BO_ oops\n SG_ Current : {LAYOUT}",
        'CM_ SG_ 256 Current "never closed',
        'CM_ "quotes a definition:\nBO_ 5 Pack: 8 X\n SG_ Current : 8|8@1+ (1,0) [0|0]\nend";',
        "<<<<<<< stray text",
    ],
)
@pytest.mark.parametrize("first", [True, False])
def test_a_fault_elsewhere_does_not_block(fault, first):
    message, signal = parse(f"{fault}\n{DBC}" if first else f"{DBC}{fault}\n").find("Pack.Current")
    assert (message.can_id, signal.to_value(signal.bits.get(b"\xf6\xff"))) == (256, -1)


@pytest.mark.parametrize(
    ("definition", "cause"),
    [
        (' SG_ S : 56|16@1+ (1,0) [0|0] "" X', "does not fit in the 2 bytes"),
        (' SG_ S : 0|0@1+ (1,0) [0|0] "" X', "is 0 bits long"),
        (' SG_ S : 0|8@1+ (0,0) [0|0] "" X', "has a scale of 0"),
        (" SG_ S : 0|8@1+", "is not written as"),
        (f" SG_ S m1 : {LAYOUT}", "is multiplexed, but"),
        (f" SG_ S : {LAYOUT}\nSIG_VALTYPE_ 257 S : 1;", "is a float of 8 bits"),
    ],
)
def test_a_fault_in_a_mapped_signal_has_its_line(definition, cause):
    with pytest.raises(InputError, match=rf"car\.dbc: line 10: Heat\.S {cause}"):
        parse(DBC + definition).find("Heat.S")


def test_a_repeated_name_is_resolved_by_identifier():
    dbc = parse(f"{DBC}BO_ 512 Pack: 8 X\n SG_ Current : {LAYOUT}")
    with pytest.raises(InputError, match=r"line 3 and line 11 .* 0x100"):
        dbc.find("Pack.Current")
    assert dbc.find("0x200.Current")[0].can_id == 512


@pytest.mark.parametrize("name", ["Pack.Curent", "pack.current", "Heat.Current", "Current"])
def test_a_misspelt_signal_gets_the_nearest(name):
    with pytest.raises(InputError, match=r"did you mean 'Pack\.Current'"):
        parse(DBC).find(name)


@pytest.mark.parametrize("number", [0x18FF50E5, 0x98FF50E5])
def test_a_long_identifier_is_extended_with_or_without_its_flag(number):
    assert parse(f"BO_ {number} A: 8 X").messages[0].identifier == (0x18FF50E5, True)


def test_odd_and_long_names():
    dbc = parse(
        f'BO_ 1 0x373: 8 X\n SG_ 00_V.a : {LAYOUT}\nBA_ "SystemSignalLongSymbol" SG_ 1 00_V.a "Whole";'
    )
    assert dbc.find("0x373.Whole") == dbc.find("0x373.00_V.a")


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "cp1252", "utf-16"])
def test_encodings(tmp_path, encoding):
    (tmp_path / "a.dbc").write_bytes(DBC.replace("\n", "\r\n").encode(encoding))
    assert load_database(tmp_path / "a.dbc").find("Heat.T1")[1].unit == "°C"


def test_only_codes_that_mean_no_reading_are_not_available():
    table = (
        'VAL_ 256 Current 0 "No current" 1 "No Error" -32768 "CURRENT_SNA"\n 5 "Signal ungültig" 6 "Init" ;'
    )
    assert parse(DBC + table).find("Pack.Current")[1].not_available == (0x8000, 5, 6)


def test_a_signal_on_a_vast_range_of_its_multiplexer_loads():
    text = f"{DBC} SG_ P M : {LAYOUT}\n SG_ Q m1 : {LAYOUT}\nSG_MUL_VAL_ 257 Q P 1-4294967295;"
    signal = parse(text).find("Heat.Q")[1]
    assert (signal.multiplexer, signal.multiplexer_values) == ("P", ((1, 4294967295),))


def test_limits(tmp_path):
    with (tmp_path / "big.dbc").open("wb") as file:
        file.truncate(MAX_DATABASE_BYTES + 1)
    with pytest.raises(InputError, match="limit of 32 MiB"):
        load_database(tmp_path / "big.dbc")
    with pytest.raises(InputError, match="not a DBC"):
        parse("time_s,current_a\n")


@st.composite
def layouts(draw):
    size, is_float = draw(st.sampled_from([8, 12, 64])), draw(st.booleans())
    length = draw(st.sampled_from([32, 64]) if is_float else st.integers(1, 64))
    first, big = draw(st.integers(0, 8 * size - length)), draw(st.booleans())
    scale, offset = draw(st.sampled_from([1, 0.1, -0.05, 1e-5])), draw(st.sampled_from([0, -40, 819.2]))
    layout = f"{first ^ 7 if big else first}|{length}@{int(not big)}{draw(st.sampled_from('+-'))}"
    text = f'VERSION ""\nBO_ 1 M: {size} X\n SG_ S : {layout} ({scale},{offset}) [0|0] "" X\n'
    return text + f"SIG_VALTYPE_ 1 S : {length // 32};\n" * is_float, draw(
        st.binary(min_size=size, max_size=size)
    )


@seeded(300)
@given(layouts(), st.booleans())
def test_decoding_agrees_with_cantools(case, is_damaged):
    text, data = case
    signal = parse(text + "damage" * is_damaged).find("M.S")[1]
    expected = cantools.database.load_string(text, "dbc").decode_message(1, data)["S"]
    raw = signal.bits.get(data)
    assert signal.to_value(raw) == pytest.approx(expected, rel=1e-12, nan_ok=True)

    written = bytearray(byte ^ 0xFF for byte in data)
    signal.bits.put(written, raw)
    changed = int.from_bytes(bytes(a ^ b ^ 0xFF for a, b in zip(written, data, strict=True))).bit_count()
    assert (signal.bits.get(written), changed) == (raw, signal.bits.length)
    if signal.bits.length <= 24 and math.isfinite(expected):
        assert signal.to_raw(expected) == raw


@pytest.mark.parametrize(
    "name", ["dbc_only/foxbms.dbc", "dbc_only/IVT-S_12082020.dbc", "tesla_model3/Model3CAN.dbc"]
)
def test_a_repair_changes_nothing_that_was_sound(shared, name):
    text = (shared / "data/can" / name).read_text("cp1252", "replace")

    def meaning(database):
        return [
            (
                *(m.name, m.identifier, m.length, m.cycle_s, m.is_fd, m.is_j1939, s.name, s.line, s.unit),
                *(s.bits.start, s.bits.length, s.bits.big_endian, s.is_signed, s.is_float, s.scale, s.offset),
                *(s.not_available, s.multiplexer, s.multiplexer_values, s.fault),
            )
            for m, s in database.all_signals()
        ]

    assert meaning(parse(text + "\n<<<<<<< damage")) == meaning(parse(text))


@seeded(300)
@given(
    damaged(
        (
            DBC + f' SG_ P M : {LAYOUT}\n SG_ Q m1 : {LAYOUT}\nVAL_ 257 Q 1 "SNA";\nSG_MUL_VAL_ 257 Q P 1-2;'
        ).encode()
    )
)
def test_damage_gives_sound_signals_or_a_message(data):
    try:
        found = parse(data.decode("cp1252", "replace")).matching("*.*")
    except InputError:
        return
    for message, signal in found:
        assert math.isfinite(signal.to_value(signal.bits.get(bytes(max(message.length, 8)))))


@pytest.mark.parametrize(
    ("parameters", "check"),
    [
        ((8, 0x1D, 0xFF, 0xFF), 0x4B),  # SAE J1850
        ((8, 0x2F, 0xFF, 0xFF), 0xDF),  # AUTOSAR
        ((8, 0x31, 0, 0, True), 0xA1),  # Maxim
        ((16, 0x1021, 0xFFFF), 0x29B1),  # CCITT-FALSE
        ((16, 0x8005, 0xFFFF, 0, True), 0x4B37),  # Modbus
        ((32, 0x04C11DB7, 0xFFFFFFFF, 0xFFFFFFFF, True), 0xCBF43926),
    ],
)
def test_crcs_give_their_published_check_values(parameters, check):
    assert Crc(*parameters)(b"123456789") == check


def test_a_length_that_an_editor_left_too_small():
    for length in (0, 2):
        assert parse(DBC.replace("Pack: 8", f"Pack: {length}")).find("Pack.Voltage")[1].bits.size == 4


def test_a_vast_value_table_and_statements_over_several_lines():
    table = " ".join(f'{code} "Fault {code}"' for code in range(20_000))
    assert parse(f"{DBC}VAL_ 257 T1 {table};").find("Pack.Current")[1].is_signed
    assert parse(DBC.replace(" (0.1", "\n (0.1")).find("Pack.Voltage")[1].scale == 0.1


@pytest.mark.parametrize(
    "attributes",
    [
        'BA_DEF_ BO_ "VFrameFormat" INT 0 15;\nBA_DEF_DEF_ "VFrameFormat" 0;\nBA_ "VFrameFormat" BO_ ID 3;',
        'BA_DEF_ BO_ "VFrameFormat" INT 0 15;\nBA_ "VFrameFormat" BO_ ID 3;',
        'BA_DEF_ BO_ "VFrameFormat" ENUM "ExtendedCAN","J1939PG";\nBA_ "VFrameFormat" BO_ ID 1;',
        'BA_ "VFrameFormat" BO_ ID "J1939PG";',
        'BA_DEF_ "ProtocolType" STRING;\nBA_DEF_DEF_ "ProtocolType" "J1939";',
    ],
)
@pytest.mark.parametrize("damage", ["", "<<<<"])
def test_every_way_to_say_j1939(attributes, damage):
    text = f"{damage}\nBO_ ID A: 8 X\n{attributes}\n".replace(" ID ", f" {0x98FF2100} ")
    assert parse(text).messages[0].is_j1939


def tag(name, *inner):
    return f"<{name}>{''.join(map(str, inner))}</{name}>"


def named(kind, name, *inner):
    return tag(kind, tag("SHORT-NAME", name), *inner)


def ref(name, kind, target):
    return f'<{name}-REF DEST="{kind}">/P/{target}</{name}-REF>'


def arxml(contained):
    """Current and Voltage, in whole A and V: in a frame, or in a container with the header 0x0A0B0C."""
    places = [
        named(
            "I-SIGNAL-TO-I-PDU-MAPPING",
            name,
            ref("I-SIGNAL", "I-SIGNAL", name),
            tag("PACKING-BYTE-ORDER", "MOST-SIGNIFICANT-BYTE-LAST"),
            tag("START-POSITION", start),
        )
        for name, start in (("Current", 0), ("Voltage", 16))
    ]
    header = tag("CONTAINED-I-PDU-PROPS", tag("HEADER-ID-SHORT-HEADER", 0x0A0B0C))
    inner = tag("CONTAINED-PDU-TRIGGERING-REFS", ref("CONTAINED-PDU-TRIGGERING", "PDU-TRIGGERING", "Inner"))
    carried = ("CONTAINER-I-PDU", "Box") if contained else ("I-SIGNAL-I-PDU", "Pack")
    mapping = tag("PDU-TO-FRAME-MAPPINGS", named("PDU-TO-FRAME-MAPPING", "M", ref("PDU", *carried)))
    frame = "Outer" if contained else "Pack"
    trigger = named(
        "CAN-FRAME-TRIGGERING", "T", ref("FRAME", "CAN-FRAME", f"F/{frame}"), tag("IDENTIFIER", 256)
    )
    channels = tag("PHYSICAL-CHANNELS", named("CAN-PHYSICAL-CHANNEL", "C", tag("FRAME-TRIGGERINGS", trigger)))
    elements = (
        *(named("I-SIGNAL", name, tag("LENGTH", 16)) for name in ("Current", "Voltage")),
        named("I-SIGNAL-I-PDU", "Pack", tag("LENGTH", 4), header, tag("I-SIGNAL-TO-PDU-MAPPINGS", *places)),
        named("PDU-TRIGGERING", "Inner", ref("I-PDU", "I-SIGNAL-I-PDU", "Pack")),
        named("CONTAINER-I-PDU", "Box", tag("LENGTH", 64), inner, tag("HEADER-TYPE", "SHORT-HEADER")),
        named("CAN-CLUSTER", "Bus", tag("CAN-CLUSTER-VARIANTS", tag("CAN-CLUSTER-CONDITIONAL", channels))),
    )
    frames = tag("ELEMENTS", named("CAN-FRAME", frame, tag("FRAME-LENGTH", 64 if contained else 4), mapping))
    package = named(
        "AR-PACKAGE", "P", tag("ELEMENTS", *elements), tag("AR-PACKAGES", named("AR-PACKAGE", "F", frames))
    )
    return f'<AUTOSAR xmlns="http://autosar.org/schema/r4.0">{tag("AR-PACKAGES", package)}</AUTOSAR>'


KCD = """<?xml version="1.0" encoding="UTF-8"?>
<NetworkDefinition xmlns="http://kayak.2codeornot2code.org/1.0"><Document/><Bus name="B">
<Message id="0x100" name="Pack"><Signal name="Current" offset="0" length="16"/>
<Signal name="Voltage" offset="16" length="16"/></Message></Bus></NetworkDefinition>"""
SYM = """FormatVersion=5.0 // Do not edit!
Title="Pack"

{SEND}
[Pack]
ID=100h
DLC=4
Var=Current unsigned 0,16 /u:A
Var=Voltage unsigned 16,16 /u:V"""
OTHER_FORMATS = {
    "kcd": (KCD, "05009001"),
    "sym": (SYM, "05009001"),
    "sym 6": (SYM.replace("5.0", "6.0").replace("DLC", "Len"), "05009001"),
    "arxml": (arxml(contained=False), "05009001"),
    "container": (arxml(contained=True), "000001 02 FFFF 0A0B0C 04 05009001 0000"),
}


@pytest.mark.parametrize("form", OTHER_FORMATS)
def test_other_formats_are_known_by_content(tmp_path, form):
    text, data = OTHER_FORMATS[form]
    pack = make_pack(tmp_path, dbc=text)
    (sample,), _ = run(pack, stream(0, 1, bytes.fromhex(data)))
    assert sample[1:3] == pytest.approx((5, 400))
    assert run(pack, InputEncoder(pack).frames(sample))[0] == [pytest.approx(sample)]


@pytest.mark.parametrize("form", ["kcd", "sym", "arxml"])
def test_damage_in_another_format_has_its_place(form):
    with pytest.raises(InputError, match=rf"car\.dbc: cannot be read as {form.upper()}: .*line \d"):
        parse(OTHER_FORMATS[form][0].replace("Pack", "]<<"))


def test_signals_in_no_frame_are_listed_but_cannot_be_mapped():
    database = parse(f"{DBC}BO_ 3221225472 VECTOR__INDEPENDENT_SIG_MSG: 0 X\n SG_ Spare : {LAYOUT}\n")
    assert "Spare" in [signal.name for _, signal in database.all_signals()]
    with pytest.raises(InputError, match=r"line 10: .* has no CAN identifier"):
        database.find("VECTOR__INDEPENDENT_SIG_MSG.Spare")
