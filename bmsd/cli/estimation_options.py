"""The options that `estimate` and `evaluate` share, and the Setup that they make."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, NamedTuple

import typer

from bmsd.cli.options import PackName, with_options, with_table_options
from bmsd.errors import InputError
from bmsd.logs.options import TableOptions

if TYPE_CHECKING:
    from bmsd.offline.setup import Setup

_PACK, MANY = "The pack", "Many logs"

Logs = Annotated[
    list[Path], typer.Argument(metavar="LOG...", help="Tables, with --config CAN logs, or folders of them.")
]
SetupFor = Callable[[str | None], "Setup"]  # takes the method that was asked for


class Workers(NamedTuple):
    jobs: Annotated[
        int | None,
        typer.Option(metavar="N", min=1, help="Logs at a time. Default: one a core.", rich_help_panel=MANY),
    ] = None
    scheduler: Annotated[
        str | None,
        typer.Option(
            metavar="ADDRESS",
            help="Run on this Dask cluster, whose workers see the same files.",
            rich_help_panel=MANY,
        ),
    ] = None


@with_table_options
def _setup_options(
    options: TableOptions,
    model: Annotated[
        str | None, typer.Option(metavar="M", help="nmc, lfp, nimh, nmc-48v, or a bundle's folder.")
    ] = None,
    config: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Gives the pack and its model, and decodes CAN logs.")
    ] = None,
    pack: PackName = None,
    capacity_ah: Annotated[
        float | None, typer.Option(metavar="X", help="When new. Default: the model's.", rich_help_panel=_PACK)
    ] = None,
    series: Annotated[
        int | None,
        typer.Option(metavar="N", help="Cells in series. Default: the model's.", rich_help_panel=_PACK),
    ] = None,
    cathode: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="On a borrowed nmc, if you know it: high-nickel, mid-nickel, LMO or LCO.",
            rich_help_panel=_PACK,
        ),
    ] = None,
    initial_soc: Annotated[
        float | None,
        typer.Option(metavar="X", help="0 to 1; trusted until contradicted.", rich_help_panel=_PACK),
    ] = None,
    initial_soh: Annotated[
        float | None, typer.Option(metavar="X", help="About 1 when new; likewise.", rich_help_panel=_PACK)
    ] = None,
    borrowed: Annotated[
        bool | None,
        typer.Option(
            "--borrowed/--same-cell",
            help="Whether the model is of another cell. Default: a shipped one is, on any pack but its own.",
            rich_help_panel=_PACK,
        ),
    ] = None,
    learn: Annotated[
        bool | None,
        typer.Option(
            "--learn/--no-learn",
            help="Whether a borrowed model learns the pack as it runs. Default: it does.",
            rich_help_panel=_PACK,
        ),
    ] = None,
) -> SetupFor:
    """A flag outranks the configuration."""
    from bmsd.config import load_config
    from bmsd.estimation.methods.registry import DEFAULT_METHOD
    from bmsd.offline.setup import Setup

    chosen = load_config(config).pack(pack) if config else None
    if chosen:
        model = model or chosen.model
        capacity_ah = chosen.capacity_ah if capacity_ah is None else capacity_ah
        series = chosen.series if series is None else series
        cathode = chosen.cathode if cathode is None else cathode
        borrowed = chosen.borrowed if borrowed is None else borrowed
        learn = chosen.learn if learn is None else learn
    if model is None:
        raise InputError("give a model with --model, or a configuration with --config")

    def setup_for(method: str | None) -> Setup:
        return Setup(
            model,
            method or (chosen.method if chosen else DEFAULT_METHOD),
            capacity_ah,
            series,
            borrowed,
            initial_soc,
            initial_soh,
            options,
            chosen,
            config and config.absolute(),
            learn is not False,
            cathode,
        ).checked(lambda field: f"--{field.replace('_', '-')}")

    return setup_for


with_setup = with_options("setup_for", _setup_options)
with_workers = with_options("workers", Workers)
