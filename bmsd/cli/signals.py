"""`bmsd signals`."""

import sys
from collections.abc import Iterator, Mapping
from itertools import islice
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

from bmsd.canbus.database.candidates import Candidate, find_candidates
from bmsd.canbus.database.load import load_database
from bmsd.canbus.database.model import Database
from bmsd.canbus.frame import format_id
from bmsd.cli.console import note
from bmsd.cli.options import BusName, show
from bmsd.config import PackConfig
from bmsd.config.text import printable, quoted
from bmsd.errors import InputError
from bmsd.logs import stream_samples
from bmsd.logs.canlog.known import known_packs
from bmsd.logs.canlog.reader import CanLog, recognise, refusal
from bmsd.logs.canlog.starter import profile_starter_text, rank, starter_text
from bmsd.logs.canlog.survey import Seen, survey
from bmsd.logs.output import atomic_output
from bmsd.logs.source import Source, open_source
from bmsd.logs.table import Table, TableOptions
from bmsd.logs.table.sign import voltage_rises_with_current

_SECONDS_FOR_THE_SIGN = 3600


def command(
    dbc: Annotated[
        Path | None,
        typer.Argument(
            metavar="FILE.dbc",
            help="A DBC, KCD, SYM or ARXML. Without it, --log is searched for a known pack.",
        ),
    ] = None,
    log: Annotated[
        Path | None,
        typer.Option("--log", metavar="LOG", help="Show each candidate's range and rate in a CAN log."),
    ] = None,
    starter: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Write a first configuration from the likeliest signals."),
    ] = None,
    bus: BusName = None,
) -> None:
    """List every signal of a DBC, with the likely battery signals marked."""
    if starter and starter.is_file() and starter.stat().st_size:
        raise InputError(f"{starter}: already exists; choose a new name for the starter configuration")
    if dbc is None:
        _recognise_pack(log, starter, bus)
        return
    database = load_database(dbc)
    candidates = find_candidates(database)
    seen: dict[Candidate, Seen] = {}
    if log:
        with open_source(log) as source:
            seen = survey(_can_log(source), candidates, bus)
    ranked = rank(candidates, seen)
    marked = {c for c in candidates if c.is_likely} | {
        best for group in ranked.values() for best in group[:1]
    }
    rows = [[printable(cell) for cell in row] for row in _rows(database, candidates, marked, seen)]
    widths = [min(max(map(len, column)), 70) for column in zip(*rows, strict=True)]
    for row in rows:
        show("  ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip())
    if not rows:
        note(f"{dbc}: its {len(database.messages)} messages have no signals")
    if starter:
        reverse = bool(log and _is_reversed(dbc, log, ranked, bus))
        with atomic_output(starter, [dbc, log]) as file:
            file.write(starter_text(dbc, starter, ranked, seen, reverse))
        print(
            f"{starter}: written; check the signals, and set model, capacity_ah and series", file=sys.stderr
        )


def _can_log(source: Source) -> CanLog:
    if (recording := recognise(source)) is None:
        raise refusal(source, tables_too=False)
    return recording


def _recognise_pack(log: Path | None, starter: Path | None, bus: str | None) -> None:
    """The starter goes to its file, or else to standard output."""
    if log is None:
        raise InputError("give a DBC, or --log LOG to look for a pack that `bmsd profiles` lists")
    with open_source(log) as source:
        matches = known_packs(_can_log(source), bus)
    if not matches:
        raise InputError(
            f"{log}: has no pack that `bmsd profiles` lists; give its DBC: bmsd signals FILE.dbc"
        )
    best = matches[0]
    if others := {match.profile for match in matches} - {best.profile}:
        note(f"{log}: also suits {', '.join(sorted(others))}")
    found = f"{best.profile}, at {best.voltage_v:.1f} V on bus {quoted(best.bus)}"
    text = profile_starter_text(best.profile, best.bus)
    show(f"# The log suits {found}.")
    if starter:
        with atomic_output(starter, [log]) as file:
            file.write(text)
        print(f"{starter}: written; set capacity_ah", file=sys.stderr)
    else:
        for line in text.splitlines():
            show(line)


def _rows(
    dbc: Database, candidates: list[Candidate], marked: set[Candidate], seen: Mapping[Candidate, Seen]
) -> Iterator[list[str]]:
    by_signal = {candidate.signal: candidate for candidate in candidates}
    for message, signal in dbc.all_signals():
        candidate = by_signal.get(signal)
        role = candidate.role if candidate and candidate in marked else ""
        remark = _describe(seen[candidate]) if candidate and seen else ""
        if message.fault:
            remark = f"unusable: the message on line {message.line} {message.fault}"
        elif signal.fault:
            remark = f"unusable: {f'line {signal.line}' if signal.line else 'it'} {signal.fault}"
        identifier = "" if message.fault else format_id(*message.identifier)
        yield ["*" if role else " ", f"{message.name}.{signal.name}", signal.unit, identifier, role, remark]


def _describe(seen: Seen) -> str:
    if not seen.frames:
        return "not in the log"
    parts = [f"{seen.low:g} to {seen.high:g}"] if seen.has_values else []
    parts.append(f"{seen.rate_hz:.3g} Hz" if seen.rate_hz else f"{seen.frames} frames")
    return ", ".join(parts + [f"{seen.not_available} not available"] * bool(seen.not_available))


def _is_reversed(dbc: Path, log: Path, ranked: Mapping[str, list[Candidate]], bus: str | None) -> bool:
    if not (ranked["current"] and ranked["voltage"] and log.is_file()):
        return False
    signals = {role: ranked[role][0].name for role in ("current", "voltage")}
    pack = PackConfig.model_validate({"name": "main", "model": "nmc", "dbc": dbc, "signals": signals})
    try:
        samples = list(islice(stream_samples(log, TableOptions(bus=bus), pack), _SECONDS_FOR_THE_SIGN))
    except InputError:
        return False
    time_s, current_a, voltage_v, *_ = np.array(samples, dtype=float).T
    rises = voltage_rises_with_current(
        Table.of({"time_s": time_s, "current_a": current_a, "voltage_v": voltage_v})
    )
    if rises is None:
        note(f"{log}: has no step of current that shows its sign; check that discharge is positive")
    return bool(rises)
