"""Reading the configuration file, with errors that name the key."""

import re
import tomllib
import unicodedata
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails

from bmsd.config.schema import MAX_PACKS, Config
from bmsd.config.text import printable, quoted, read_text, suggestion
from bmsd.errors import InputError

MAX_CONFIG_BYTES = 1 << 20
Place = Sequence[int | str]

_CAUSES = {
    "missing": "is missing",
    "model_type": "must be a table",
    "dict_type": "must be a table",
    "tuple_type": "must be a list",
    "path_type": "must be a path in quotes",
}


def load_config(path: Path | str) -> Config:
    """Read and validate a configuration. Paths in it come back resolved against its folder."""
    path = Path(path)
    text = read_text(path, MAX_CONFIG_BYTES)
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: not valid TOML: {printable(str(error))}{_syntax_hint(text, str(error))}"
        ) from error
    packs = document.get("pack")
    if isinstance(packs, dict):
        raise InputError(f"{path}: write [[pack]], with two brackets, above each pack")
    if isinstance(packs, list) and len(packs) > MAX_PACKS:
        raise InputError(f"{path}: {len(packs)} packs are more than the limit of {MAX_PACKS}")
    try:
        return Config.model_validate(document, context={"folder": path.absolute().parent, "path": path})
    except ValidationError as error:
        # A misspelt key also shows as a missing one, and the spelling is the cause.
        first = min(error.errors(), key=lambda fault: fault["type"] != "extra_forbidden")
        raise InputError(f"{path}: {_describe(first, document)}") from error


def _syntax_hint(text: str, error: str) -> str:
    """For faults that are hard to see, as in text pasted from a web page."""
    found = re.search(r"at line (\d+)", error)
    line = text.split("\n")[int(found[1]) - 1].partition("#")[0] if found else ""
    if odd := re.search(r"[\xa0\u200b\u2013\u2018\u2019\u201c\u201d\u202f\u2212\ufeff]", line):
        return f"; retype the {unicodedata.name(odd[0]).lower()} in that line"
    return "; write a path with / in place of \\" if "\\" in line else ""


def _describe(fault: ErrorDetails, document: dict[str, Any]) -> str:
    place = fault["loc"]
    if fault["type"] == "extra_forbidden":
        key, known = str(place[-1]), _keys(place[:-1])
        hint = _belongs_elsewhere(key) or suggestion(key, known) or f"; the keys are {', '.join(known)}"
        return f"{_name(place[:-1], document)}unknown key {quoted(key)}{hint}"
    if place == ("pack",):
        return "needs at least one [[pack]] table"
    cause = _CAUSES.get(fault["type"]) or fault["msg"].removeprefix("Value error, ")
    if cause.startswith("Input should"):
        cause = f"{cause.replace('Input should', 'must')}, not {repr(fault['input'])[:60]}"
    return _name(place, document) + cause


def _name(place: Place, document: dict[str, Any]) -> str:
    parts = []
    if len(place) > 1 and place[0] == "pack" and isinstance(place[1], int):
        table = document["pack"][place[1]]
        name = table.get("name") if isinstance(table, dict) else None
        parts.append(f"pack {quoted(name) if isinstance(name, str) else place[1] + 1}")
        place = place[2:]
    parts.append(printable(".".join(key for key in place if isinstance(key, str))))
    return "".join(f"{part}: " for part in parts if part)


def _tables(annotation: Any) -> Iterator[type[BaseModel]]:
    if isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation
    for argument in get_args(annotation):
        yield from _tables(argument)


def _keys(place: Place) -> dict[str, Any]:
    """The keys of the table at a place, with their types."""
    keys = {field.alias or name: field.annotation for name, field in Config.model_fields.items()}
    for step in place:
        if isinstance(step, str) and (table := next(_tables(keys.get(step)), None)):
            keys = {field.alias or name: field.annotation for name, field in table.model_fields.items()}
    return keys


def _belongs_elsewhere(key: str) -> str:
    for place in (("pack",), ("pack", "signals"), ("http",), ("state",)):
        if key in _keys(place):
            return f"; it belongs under {'[[pack]]' if place == ('pack',) else '[' + '.'.join(place) + ']'}"
    return ""
