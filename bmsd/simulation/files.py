"""Simulated rows as the text of a table or of a CAN log."""

from collections.abc import Iterable, Iterator

from bmsd.canbus.decoding.encoder import InputEncoder
from bmsd.canbus.frame import format_id
from bmsd.simulation.pack import Row

_HEADER = "time_s,current_a,voltage_v,temperature_c,soc,capacity_ah,speed_kmh,motor_load\n"
_ROW = "%.0f,%.4f,%.4f,%.2f,%.6f,%.4f,%.2f,%.4f\n"


def table_lines(rows: Iterable[Row]) -> Iterator[str]:
    yield _HEADER
    for row in rows:
        yield _ROW % row[:8]


def candump_lines(rows: Iterable[Row], encoder: InputEncoder) -> Iterator[str]:
    """As `candump -l` writes. The true SOC goes into `reference_soc`, if that is mapped."""
    for row in rows:
        for frame in encoder.frames(row.sample, row.soc):
            identifier = format_id(frame.can_id, frame.is_extended).removeprefix("0x")
            separator = "##0" if frame.is_fd else "#"
            yield f"({frame.time_s:017.6f}) vcan0 {identifier}{separator}{frame.data.hex().upper()}\n"
