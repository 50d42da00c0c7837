"""Reading a model's parts, with errors that name the bundle."""

from functools import cache
from typing import Any, TypeVar

from pydantic import TypeAdapter, ValidationError

from bmsd.errors import InputError
from bmsd.estimation.model import Model

Parameters = TypeVar("Parameters")


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def read_part(model: Model, name: str, kind: type[Parameters]) -> Parameters:
    """The part's JSON, checked against a dataclass."""
    try:
        parameters: Parameters = _adapter(kind).validate_python(model.parts[name])  # type: ignore[arg-type]
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(str(key) for key in ("parts", name, *first["loc"]))
        raise InputError(f"{model.source}: {place}: {first['msg']}") from error
    return parameters
