"""Options and output that several commands share."""

import functools
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from bmsd.config.text import printable, quoted
from bmsd.errors import InputError
from bmsd.logs.options import CurrentSign, DateOrder, Decimal, TableOptions

_PANEL = "Reading the log"

ConfigFile = Annotated[Path, typer.Option("--config", metavar="FILE", help="The configuration file.")]
PackName = Annotated[
    str | None, typer.Option("--pack", metavar="NAME", help="The pack, if the configuration has several.")
]
BusName = Annotated[
    str | None,
    typer.Option("--bus", metavar="NAME", help="The bus, if a CAN log has several.", rich_help_panel=_PANEL),
]


def show(line: str) -> None:
    """Print a line with users' text in it, whatever that holds and the terminal's encoding lacks."""
    encoding = sys.stdout.encoding or "utf-8"
    print(printable(line).encode(encoding, "backslashreplace").decode(encoding))


def table_options(
    column: Annotated[
        list[str] | None,
        typer.Option(
            metavar="ROLE=HEADER[:UNIT]",
            help="A table's column, such as current=Ibat:mA. May be repeated.",
            rich_help_panel=_PANEL,
        ),
    ] = None,
    current_sign: Annotated[
        CurrentSign | None,
        typer.Option(help="The direction that a table counts as positive.", rich_help_panel=_PANEL),
    ] = None,
    date_order: Annotated[
        DateOrder | None, typer.Option(help="How to read a date such as 01/02/2024.", rich_help_panel=_PANEL)
    ] = None,
    decimal: Annotated[
        Decimal | None, typer.Option(help="How to read a number such as 1,234.", rich_help_panel=_PANEL)
    ] = None,
    bus: BusName = None,
) -> TableOptions:
    return TableOptions(dict(map(_column, column or ())), current_sign, date_order, decimal, bus=bus)


def _column(text: str) -> tuple[str, str]:
    from bmsd.logs.table.header import ROLES

    name, _, header = text.partition("=")
    for role, spec in ROLES.items():
        if header.strip() and name.strip().lower() in (role, spec.column):
            return role, header.strip()
    raise InputError(f"--column {quoted(text)}: write ROLE=HEADER, where ROLE is one of {', '.join(ROLES)}")


def with_table_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the flags of `table_options` in place of its parameter `options`."""
    flags = inspect.signature(table_options).parameters
    own = inspect.signature(command, eval_str=True).parameters
    parameters = [
        p.replace(kind=p.KEYWORD_ONLY) for p in (*own.values(), *flags.values()) if p.name != "options"
    ]

    @functools.wraps(command)
    def wrapper(**arguments: Any) -> None:
        options = table_options(**{name: arguments.pop(name) for name in flags})
        command(**arguments, options=options)

    wrapper.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    wrapper.__annotations__ = {p.name: p.annotation for p in parameters}
    return wrapper
