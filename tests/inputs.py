"""A small pack of our own, for the tests of decoding and of log readers."""

import struct

from hypothesis import HealthCheck, settings
from hypothesis import strategies as st

from bmsd.canbus.decoding.decoder import PackDecoder
from bmsd.canbus.frame import Frame
from bmsd.config import load_config

DBC = """\
VERSION ""
BO_ 256 Pack: 8 Bms
 SG_ Current : 0|16@1- (0.1,0) [-100|100] "A" Gw
 SG_ Voltage : 16|16@1+ (0.1,0) [0|0] "V" Gw
 SG_ Count : 48|2@1+ (1,0) [0|0] "" Gw
 SG_ Crc : 56|8@1+ (1,0) [0|0] "" Gw
BO_ 257 Heat: 2 Bms
 SG_ T1 : 0|8@1+ (1,-40) [0|0] "°C" Gw
 SG_ T2 : 8|8@1+ (1,-40) [0|0] "°C" Gw
"""
CURRENT_AND_VOLTAGE = 'current = "Pack.Current"\nvoltage = "Pack.Voltage"\n'


def write_config(folder, signals="", keys="", dbc=DBC, mapped=CURRENT_AND_VOLTAGE):
    (folder / "car.dbc").write_text(dbc, encoding="utf-8")
    path = folder / "bmsd.toml"
    head = f'[[pack]]\nname = "main"\nmodel = "nmc"\ndbc = "car.dbc"\n{keys}\n'
    path.write_text(f"{head}[pack.signals]\n{mapped}{signals}\n", encoding="utf-8")
    return path


def make_pack(folder, *arguments, **options):
    return load_config(write_config(folder, *arguments, **options)).packs[0]


def payload(current_a, voltage_v=400):
    return struct.pack("<hH4x", round(10 * current_a), round(10 * voltage_v))


def candump(rows, bus="can0"):
    """Log lines for rows of time, current and perhaps voltage."""
    return "".join(f"({time_s:.6f}) {bus} 100#{payload(*rest).hex().upper()}\n" for time_s, *rest in rows)


def stream(start_s, seconds, data, can_id=0x100, rate_hz=10):
    """Frames whose bytes are `data`, or a function of the time."""
    times = (start_s + n / rate_hz for n in range(round(seconds * rate_hz)))
    return [Frame(t, can_id, can_id > 0x7FF, data(t) if callable(data) else data) for t in times]


def run(pack, *streams):
    decoder, samples = PackDecoder(pack), []
    for frame in sorted((frame for each in streams for frame in each), key=lambda frame: frame.time_s):
        samples += decoder.advance(frame.time_s)
        decoder.take(frame)
    return samples + decoder.finish(), decoder


def counted(decoder):
    return {outcome: count for outcome, count in decoder.counts.items() if count}


def seeded(examples):
    return settings(
        max_examples=examples,
        derandomize=True,
        deadline=None,
        database=None,
        suppress_health_check=list(HealthCheck),
    )


@st.composite
def damaged(draw, original):
    """Bytes with a few stretches cut, repeated or replaced."""
    data = bytearray(original)
    junk = st.binary(max_size=4) | st.sampled_from(
        [b'"', b"\n", b",", b"-", b"9" * 30, b"e999", b" ", b"nan", b"\0"]
    )
    for _ in range(draw(st.integers(1, 4))):
        start, length = draw(st.integers(0, len(data))), draw(st.integers(0, 12))
        data[start : start + length] = draw(junk | st.just(bytes(data[start : start + length]) * 2))
    return bytes(data)
