"""The options that `estimate` and `evaluate` share, and the Setup that they make."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from bmsd.cli.console import check_range
from bmsd.errors import InputError
from bmsd.logs.options import TableOptions

if TYPE_CHECKING:
    from bmsd.offline.setup import Setup

ModelName = Annotated[
    str | None, typer.Option("--model", metavar="M", help="A shipped name or a bundle's folder.")
]
OptionalConfig = Annotated[
    Path | None,
    typer.Option("--config", metavar="FILE", help="Gives the pack and its model, and decodes CAN logs."),
]
CapacityAh = Annotated[float | None, typer.Option("--capacity-ah", help="When new. Default: the model's.")]
Series = Annotated[int | None, typer.Option("--series", help="Cells in series. Default: the model's.")]
InitialSoc = Annotated[
    float | None, typer.Option("--initial-soc", help="0 to 1; trusted until contradicted.")
]
InitialSoh = Annotated[float | None, typer.Option("--initial-soh", help="About 1 when new; likewise.")]
Borrowed = Annotated[
    bool | None,
    typer.Option(
        "--borrowed/--same-cell",
        help="Whether the model is of another cell. Default: a shipped model is, on any pack but its own.",
    ),
]
Learn = Annotated[
    bool | None,
    typer.Option(
        "--learn/--no-learn", help="Whether a borrowed model learns the pack as it runs. Default: it does."
    ),
]
Logs = Annotated[
    list[Path], typer.Argument(metavar="LOG...", help="Tables, with --config CAN logs, or folders of them.")
]
Jobs = Annotated[
    int | None,
    typer.Option("--jobs", min=1, help="Logs at a time. Default: one a core.", rich_help_panel="Many logs"),
]
Scheduler = Annotated[
    str | None,
    typer.Option(
        "--scheduler",
        metavar="ADDRESS",
        help="Run on this Dask cluster, whose workers see the same files.",
        rich_help_panel="Many logs",
    ),
]


def make_setup(
    *,
    model: str | None,
    config: Path | None,
    pack: str | None,
    method: str | None,
    capacity_ah: float | None,
    series: int | None,
    borrowed: bool | None,
    learn: bool | None,
    initial_soc: float | None,
    initial_soh: float | None,
    options: TableOptions,
) -> "Setup":
    """A flag outranks the configuration. Raises InputError now for whatever would fail on every log."""
    from bmsd.config import load_config
    from bmsd.estimation.methods.registry import DEFAULT_METHOD
    from bmsd.offline.setup import Setup, model_reference

    check_range("--capacity-ah", capacity_ah, 0.001)
    check_range("--series", series, 1)
    # Counted labels leave 0..1 a little, and are handed on as they are.
    check_range(
        "--initial-soc", None if initial_soc is not None and -0.1 <= initial_soc <= 1.1 else initial_soc, 0, 1
    )
    check_range("--initial-soh", initial_soh, 0.2, 1.3)
    chosen = load_config(config).pack(pack) if config else None
    if chosen:
        model, method = model or chosen.model, method or chosen.method
        capacity_ah, series = capacity_ah or chosen.capacity_ah, series or chosen.series
        borrowed = chosen.borrowed if borrowed is None else borrowed
        learn = chosen.learn if learn is None else learn
    if model is None:
        raise InputError("give a model with --model, or a configuration with --config")
    setup = Setup(
        model_reference(model),
        method or DEFAULT_METHOD,
        capacity_ah,
        series,
        borrowed,
        None if initial_soc is None else min(max(initial_soc, 0.0), 1.0),
        initial_soh,
        options,
        chosen,
        config and config.absolute(),
        learn is not False,
    )
    setup.estimator()
    return setup
