"""`bmsd estimate`."""

import sys
from pathlib import Path
from typing import Annotated

import typer

from bmsd.cli import estimation_options as shared
from bmsd.cli.console import note
from bmsd.cli.options import PackName, with_table_options
from bmsd.logs.options import TableOptions


@with_table_options
def command(
    log: Annotated[Path, typer.Argument(metavar="LOG", help="A table, or with --config a CAN log.")],
    output: Annotated[Path, typer.Option("--output", "-o", metavar="CSV", help="The table to write.")],
    options: TableOptions,
    model: shared.ModelName = None,
    config: shared.OptionalConfig = None,
    pack: PackName = None,
    method: Annotated[str | None, typer.Option(metavar="NAME", help="Default: narx-awsckf.")] = None,
    capacity_ah: shared.CapacityAh = None,
    series: shared.Series = None,
    borrowed: shared.Borrowed = None,
    initial_soc: shared.InitialSoc = None,
    initial_soh: shared.InitialSoh = None,
) -> None:
    """Run the daemon's estimator over a log."""
    from bmsd.offline.estimate import estimate_file

    setup = shared.make_setup(
        model=model,
        config=config,
        pack=pack,
        method=method,
        capacity_ah=capacity_ah,
        series=series,
        borrowed=borrowed,
        initial_soc=initial_soc,
        initial_soh=initial_soh,
        options=options,
    )
    summary = estimate_file(setup, log, output)
    for reason, seconds in summary["reasons"].items():
        note(f"{log}: for {seconds} s, {reason}")
    soh = "unknown" if summary["soh"] is None else f"{summary['soh']:.1%}"
    print(
        f"{output}: {summary['rows']} rows, ending at SOC {summary['soc']:.1%} ± {summary['soc_sigma']:.1%}, SOH {soh}",
        file=sys.stderr,
    )
