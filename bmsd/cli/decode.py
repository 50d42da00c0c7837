"""`bmsd decode`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from bmsd.canbus.decoding.decoder import PackDecoder
from bmsd.cli.options import BusName, ConfigFile, PackName
from bmsd.config import load_config
from bmsd.errors import InputError
from bmsd.logs.canlog.decode import decode_log
from bmsd.logs.canlog.reader import recognise, refusal
from bmsd.logs.options import TableOptions
from bmsd.logs.output import atomic_output
from bmsd.logs.source import open_source
from bmsd.logs.table.header import looks_like_table


def command(
    log: Annotated[Path, typer.Argument(metavar="LOG", help="A CAN log.")],
    config: ConfigFile,
    output: Annotated[Path, typer.Option("--output", "-o", metavar="CSV", help="The table to write.")],
    pack: PackName = None,
    bus: BusName = None,
) -> None:
    """Turn a CAN log into a 1 Hz table, by the daemon's own decoding."""
    chosen = load_config(config).pack(pack)
    decoder, signals = PackDecoder(chosen), chosen.signals
    optional = {
        "speed_kmh": signals.speed,
        "motor_load": signals.motor_load,
        "reference_soc": signals.reference_soc,
    }
    columns = dict.fromkeys(("time_s", "current_a", "voltage_v", "temperature_c"), True) | optional
    with open_source(log) as source, atomic_output(output, [log, config, chosen.dbc_path]) as file:
        if (recording := recognise(source)) is None:
            if looks_like_table(source, TableOptions()):
                raise InputError(f"{log}: is a table, not a CAN log; `bmsd estimate` takes it as it is")
            raise refusal(source, tables_too=False)
        print(*(name for name, wanted in columns.items() if wanted), sep=",", file=file)
        rows = 0
        for sample, reference_soc in decode_log(recording, decoder, bus):
            values = zip((*sample, reference_soc), columns.values(), strict=True)
            print(*(_cell(value) for value, wanted in values if wanted), sep=",", file=file)
            rows += sample.current_a is not None
    outcomes = ", ".join(f"{count} {outcome}" for outcome, count in decoder.counts.items() if count)
    print(f"{output}: {rows} s from {recording.format}; frames: {outcomes}", file=sys.stderr)


def _cell(value: float | None) -> str:
    return "" if value is None else f"{round(value, 6) + 0.0:.6f}".rstrip("0").rstrip(".")
