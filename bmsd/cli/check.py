"""`bmsd check`."""

from collections import Counter
from dataclasses import replace
from pathlib import Path
from typing import Annotated

import typer

from bmsd.bundle import load_bundle
from bmsd.canbus.decoding.mapping import ROLES, Mapping
from bmsd.canbus.frame import format_id
from bmsd.cli.console import note
from bmsd.cli.options import ConfigFile, PackName, show, with_table_options
from bmsd.config import PackConfig, load_config
from bmsd.config.text import quoted
from bmsd.config.units import quantity_of
from bmsd.errors import InputError
from bmsd.estimation.types import Estimate, InputFault, Status
from bmsd.logs import stream_with_cells
from bmsd.logs.options import TableOptions
from bmsd.offline.cell_count import CellCount, common, describe
from bmsd.service.pack import estimator_of

_SETTINGS = (InputFault.SERIES_MISMATCH, InputFault.CAPACITY_MISMATCH, InputFault.CURRENT_REVERSED)


@with_table_options
def command(
    config: ConfigFile,
    options: TableOptions,
    log: Annotated[
        Path | None,
        typer.Option(
            "--log", metavar="LOG", help="Also try the current's sign and the series count on a log."
        ),
    ] = None,
    pack: PackName = None,
) -> None:
    """Validate the configuration, DBC and model without touching the bus."""
    from bmsd.canbus.link.adapters import check_interface
    from bmsd.service.assembly import check

    loaded = load_config(config)
    for each in loaded.packs:
        check_interface(each)
    outputs = check(loaded)
    for each in [loaded.pack(pack)] if pack else loaded.packs:
        _describe(each)
    for line in outputs or ["Nothing is sent on CAN: no pack has an output_id."]:
        show(line)
    if log:
        _try_log(loaded.pack(pack), log, replace(options, labels=False))
    show(f"{config}: ok")


def _describe(pack: PackConfig) -> None:
    estimator, mapping = estimator_of(pack, load_bundle(pack.model)), Mapping(pack)
    size = f"{estimator.capacity_ah:g} Ah, {estimator.series} in series"
    show(f"{pack.name}: {size}, model {pack.model}, {pack.method}, on {pack.interface} {pack.channel}")
    for role in ROLES:
        if signals := mapping.of_role(role):
            first, more = signals[0], f" and {len(signals) - 1} more" if len(signals) > 1 else ""
            scaling = (
                f" * {first.scale:g} + {first.offset:g}" if (first.scale, first.offset) != (1, 0) else ""
            )
            show(f"  {role}: {first.name}{scaling} in {format_id(*first.message.identifier)}{more}")
    for mapped in (m for m in mapping.signals if m.role in ("current", "voltage", "temperature")):
        if (unit := mapped.signal.unit) and not quantity_of(unit) and (mapped.scale, mapped.offset) == (1, 0):
            note(f"{pack.place}: {quoted(mapped.name)} is not converted from the unknown {quoted(unit)}")
    if pack.dbc and (unset := [key for key in ("capacity_ah", "series") if getattr(pack, key) is None]):
        note(f"{pack.place}: without {' and '.join(unset)}, the model's own size is used: {size}")
    if not pack.poll and mapping.of_role("current")[0].message in mapping.replies:
        note(f"{pack.place}: this pack only answers, and nothing is asked until poll = true is set")
    if (
        not (pack.signals.temperature or pack.signals.cell_temperatures)
        and pack.signals.constant_temperature_c is None
    ):
        note(f"{pack.place}: has no temperature; map a signal, or give a constant, as in temperature = 25")


def _try_log(pack: PackConfig, log: Path, options: TableOptions) -> None:
    """Fails if the log contradicts a setting, or ends with worse than silence after an estimate."""
    bundle = load_bundle(pack.model)
    estimator = estimator_of(pack, bundle)
    count = CellCount(bundle, estimator.capacity_ah)
    reasons: Counter[str] = Counter()
    seconds, last = 0, Estimate(0.0, Status.WAITING, "no voltage")
    for sample, own_soc, cells in stream_with_cells(log, options, pack):
        estimate = estimator.step(sample)
        count.push(sample, estimate, own_soc, cells)
        seconds += 1
        if estimate.reason and (estimate.reason in reasons or len(reasons) < 100):
            reasons[estimate.reason] += 1
        if sample.current_a is not None and sample.voltage_v is not None:
            last = estimate
    if last.soc is None:
        raise InputError(f"{pack.place}: gets no estimate from {log}: {last.reason}")
    allowed = count.allowed()
    fitting = f"{describe(common(allowed))} ({', '.join(map(str, allowed))})"
    if estimator.series not in common(allowed):
        raise InputError(
            f"{pack.place}: `series` is {estimator.series}, and the counts that fit {log} are {fitting}; "
            "set it, or check the model's chemistry and the signals' scales"
        )
    if last.fault in _SETTINGS:
        raise InputError(f"{pack.place}: does not suit {log}: {last.reason}")
    for reason, seconds_with in reasons.most_common(3):
        note(f"{log}: for {seconds_with} s, {reason}")
    if last.voltage_lag_s:
        which = "later" if last.voltage_lag_s > 0 else "earlier"
        apart = f"{abs(last.voltage_lag_s):g} s {which}"
        note(f"{log}: the voltage comes {apart} than the current, on average; it is aligned")
    if last.resistance_ohm is None:
        note(f"{log}: has no steps of current, so the current's sign is untested")
    show(f"{log}: {seconds} s, ending at SOC {last.soc:.1%}")
    show(f"{log}: counts in series that fit: {fitting}")
