"""The methods by name, and the parts of a bundle that each needs."""

from collections.abc import Callable
from difflib import get_close_matches
from functools import partial
from typing import NamedTuple

import numpy as np

from bmsd.errors import InputError
from bmsd.estimation import circuit
from bmsd.estimation.bias import capacity_distrust
from bmsd.estimation.health import trigger
from bmsd.estimation.learning.family_reader import FamilyReader
from bmsd.estimation.learning.reader import PackReader
from bmsd.estimation.learning.translation import TranslatingReader
from bmsd.estimation.method import Ablation, Borrowing, Method, Second
from bmsd.estimation.methods.coulomb import Coulomb
from bmsd.estimation.methods.direct import Direct
from bmsd.estimation.methods.learning_narx import LearningNarx
from bmsd.estimation.methods.narx_alone import NarxAlone
from bmsd.estimation.methods.narx_awsckf import NarxAwsckf
from bmsd.estimation.methods.observers import Anoe, Ekf
from bmsd.estimation.methods.published import SHAPES, FilteredNarx, PublishedNarx
from bmsd.estimation.model import Model
from bmsd.estimation.narx import family, loop
from bmsd.estimation.narx.bank import CLASSIFIER_PART, NARX_PART, Bank, ClassifierParameters, NarxParameters
from bmsd.estimation.parts import read_part

DEFAULT_METHOD = "narx-awsckf"
_OTHER_INPUTS = "the networks' inputs are not those that this bmsd computes"


class Entry(NamedTuple):
    parts: tuple[str, ...]
    build: Callable[[Model], Method]


def _bank(model: Model) -> tuple[Bank, float]:
    parameters = read_part(model, NARX_PART, NarxParameters)
    classifier = (
        read_part(model, CLASSIFIER_PART, ClassifierParameters) if CLASSIFIER_PART in model.parts else None
    )
    if tuple(parameters.inputs) not in loop.FEATURES or (
        classifier and tuple(classifier.inputs) != trigger.NAMES
    ):
        raise InputError(f"{model.source}: {_OTHER_INPUTS}")
    return Bank(model, parameters, classifier), parameters.soh


def _reader(model: Model, parts: Ablation) -> PackReader:
    if family.FAMILY_PART not in model.parts:
        own = circuit.load_circuit(model, "three_rc")
        return TranslatingReader(_bank(model)[0], own, model.cell.temperature_c)
    parameters = read_part(model, family.FAMILY_PART, family.FamilyParameters)
    if (*parameters.inputs, *parameters.classifier_inputs) != (*family.INPUTS, *family.CLASSIFIER_INPUTS):
        raise InputError(f"{model.source}: {_OTHER_INPUTS}")
    return FamilyReader(model, parameters, parts)


def narx_awsckf(model: Model, borrowing: Borrowing | None = None, parts: Ablation = Ablation()) -> Method:  # noqa: B008
    if borrowing and circuit.PART in model.parts:
        return LearningNarx(model, _reader(model, parts), borrowing, adaptive=parts.adaptation)
    bank, trained_soh = _bank(model)
    return NarxAwsckf(bank, trained_soh, parts, capacity_distrust(model, bank.parameters.validation_rmse))


def _coulomb(model: Model) -> Method:
    part = model.parts["coulomb"]

    def first_soc(second: Second) -> float:
        return float(np.interp(second.cell_v, part["rest_v"], part["soc"]))

    return Coulomb(first_soc, part["efficiency"], part["soh"])


METHODS: dict[str, Entry] = {
    DEFAULT_METHOD: Entry((NARX_PART,), narx_awsckf),
    "narx": Entry((NARX_PART,), lambda model: NarxAlone(*_bank(model))),
    "coulomb": Entry(("coulomb",), _coulomb),
    "ekf": Entry((circuit.PART,), Ekf.from_model),
    "anoe": Entry((circuit.PART,), Anoe.from_model),
    **{name: Entry((name,), partial(Direct, part=name)) for name in ("fbnn", "rbnn", "elm")},
    **{name: Entry((name,), partial(PublishedNarx, name=name)) for name in SHAPES},
    "narx-takyi-awsckf": Entry(("narx-takyi",), partial(FilteredNarx, name="narx-takyi")),
}


def check_method_name(name: str) -> None:
    if name not in METHODS:
        hint = "".join(f" (did you mean {near}?)" for near in get_close_matches(name, METHODS, 1))
        raise InputError(f"unknown method {name!r}{hint}: the methods are {', '.join(METHODS)}")


def build_method(name: str, model: Model, borrowing: Borrowing | None = None) -> Method:
    check_method_name(name)
    if any(part not in model.parts for part in METHODS[name].parts):
        raise InputError(
            f"{model.source}: this model was not trained for the method {name}; "
            f"make one with `bmsd train LOG... --capacity-ah X --method {name} --output DIR`"
        )
    try:
        return narx_awsckf(model, borrowing) if name == DEFAULT_METHOD else METHODS[name].build(model)
    except (KeyError, IndexError, TypeError, ValueError) as error:
        raise InputError(
            f"{model.source}: the parts for the method {name} are malformed: {error!r}"
        ) from error
