"""Reading a model's parts, with errors that name the bundle."""

from functools import cache
from typing import Any, TypeVar

import numpy as np
from pydantic import TypeAdapter, ValidationError

from bmsd.errors import InputError
from bmsd.estimation.model import Model, Network

Parameters = TypeVar("Parameters")


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def checked_network(model: Model, name: str, inputs: int, outputs: int) -> Network:
    """A network that has been tried once, so that a wrong file fails at the start and not on the road."""
    network = model.network(name)
    try:
        suits = network(np.zeros((1, inputs), np.float32)).shape == (1, outputs)
    except Exception:  # onnxruntime's errors share no narrower base
        suits = False
    if not suits:
        raise InputError(
            f"{model.source}: {name}: it takes or gives other than {inputs} and {outputs} values"
        )
    return network


def read_part(model: Model, name: str, kind: type[Parameters]) -> Parameters:
    """The part's JSON, checked against a dataclass."""
    try:
        parameters: Parameters = _adapter(kind).validate_python(model.parts[name])  # type: ignore[arg-type]
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(str(key) for key in ("parts", name, *first["loc"]))
        raise InputError(f"{model.source}: {place}: {first['msg']}") from error
    return parameters
