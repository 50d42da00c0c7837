"""`bmsd estimate`."""

import gc
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bmsd.cli import estimation_options as shared
from bmsd.cli.console import note, tell
from bmsd.cli.options import PackName, with_table_options
from bmsd.logs.options import TableOptions

if TYPE_CHECKING:
    from bmsd.offline.estimate import Summary
    from bmsd.offline.setup import Setup


@with_table_options
def command(
    logs: shared.Logs,
    output: Annotated[
        Path,
        typer.Option(
            "--output", "-o", metavar="CSV|DIR", help="The table to write, or for many logs a folder."
        ),
    ],
    options: TableOptions,
    model: shared.ModelName = None,
    config: shared.OptionalConfig = None,
    pack: PackName = None,
    method: Annotated[str | None, typer.Option(metavar="NAME", help="Default: narx-awsckf.")] = None,
    capacity_ah: shared.CapacityAh = None,
    series: shared.Series = None,
    borrowed: shared.Borrowed = None,
    learn: shared.Learn = None,
    initial_soc: shared.InitialSoc = None,
    initial_soh: shared.InitialSoh = None,
    jobs: shared.Jobs = None,
    scheduler: shared.Scheduler = None,
) -> None:
    """Run the daemon's estimator over logs."""
    from bmsd.offline.estimate import estimate_file

    setup = shared.make_setup(
        model=model,
        config=config,
        pack=pack,
        method=method,
        capacity_ah=capacity_ah,
        series=series,
        borrowed=borrowed,
        learn=learn,
        initial_soc=initial_soc,
        initial_soh=initial_soh,
        options=options,
    )
    gc.freeze()  # the collector would walk all that was imported, again and again
    if len(logs) > 1 or scheduler or logs[0].is_dir() or output.is_dir():
        _estimate_many(setup, logs, output, jobs, scheduler)
    else:
        _tell_summary(logs[0], output, estimate_file(setup, logs[0], output))


def _estimate_many(
    setup: "Setup", given: list[Path], folder: Path, workers: int | None, scheduler: str | None
) -> None:
    from bmsd.cli.batch import Batch
    from bmsd.offline.fleet import Job
    from bmsd.offline.layout import find_logs, output_paths

    provenance, outputs = setup.provenance(), output_paths(find_logs(given, [folder]), folder)
    batch = Batch(
        [Job(setup, provenance, log, output) for log, output in outputs.items()], workers, scheduler
    )
    for job, outcome in batch.run("Estimating", folder):
        if not outcome.resumed:
            _tell_summary(job.log, outputs[job.log], outcome.result)
    batch.raise_errors()


def _tell_summary(log: Path, output: Path, summary: "Summary") -> None:
    for reason, seconds in summary["reasons"].items():
        note(f"{log}: for {seconds} s, {reason}")
    if learning := summary.get("learning"):
        note(f"{log}: {learning}")
    soh = "unknown" if summary["soh"] is None else f"{summary['soh']:.1%}"
    soc = f"{summary['soc']:.1%} ± {summary['soc_sigma']:.1%}"
    tell(f"{output}: {summary['rows']} rows, ending at SOC {soc}, SOH {soh}")
