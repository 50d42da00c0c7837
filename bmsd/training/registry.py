"""The trainers by the name of the part that each makes."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass

from bmsd.estimation.bias import LABELS_PART
from bmsd.estimation.methods.published import SHAPES
from bmsd.estimation.methods.registry import METHODS
from bmsd.estimation.model import Model
from bmsd.estimation.narx.bank import CLASSIFIER_PART, NARX_PART
from bmsd.training import classifier, coulomb, narx
from bmsd.training.methods import circuit, direct, published, voltage
from bmsd.training.types import Part, Progress, TrainingSet


@dataclass(frozen=True)
class Options:
    base: Model | None = None  # the model to start from
    trigger_ah: float | None = None
    effort: float = 1.0  # scales the work, for a quick trial
    ocv: str = "anfis"  # the circuit's OCV model
    temperature: bool = True  # whether the FBNN, RBNN and ELM see it
    open_loop: bool = False  # train the published NARX shapes on the true previous SOC


@dataclass(frozen=True)
class Job:
    data: TrainingSet
    progress: Progress
    options: Options
    done: Mapping[str, Part]  # the parts before this one in TRAINERS


def _classifier(job: Job) -> Part:
    options = job.options
    bank = job.done[NARX_PART]
    return classifier.fit(job.data, job.progress, bank, trigger_ah=options.trigger_ah, effort=options.effort)


def _published(name: str) -> Callable[[Job], Part]:
    return lambda job: published.fit(job.data, job.progress, name, job.options.open_loop, job.options.effort)


TRAINERS: dict[str, Callable[[Job], Part]] = {
    "coulomb": lambda job: coulomb.fit(job.data, job.progress),
    NARX_PART: lambda job: narx.fit(job.data, job.progress, base=job.options.base, effort=job.options.effort),
    CLASSIFIER_PART: _classifier,
    "circuit": lambda job: circuit.fit(job.data, job.progress, job.options.ocv, job.options.effort),
    "voltage": lambda job: voltage.fit(job.data, job.progress, job.options.effort),
    "fbnn": lambda job: direct.fit_fbnn(job.data, job.progress, job.options.temperature),
    "rbnn": lambda job: direct.fit_rbnn(job.data, job.progress, job.options.temperature),
    "elm": lambda job: direct.fit_elm(job.data, job.progress, job.options.temperature),
    **{name: _published(name) for name in SHAPES},
}
# Cheap to fit, and of use beside any method.
IN_EVERY_BUNDLE = ("coulomb", "circuit", "voltage")


def train_parts(
    data: TrainingSet, methods: list[str], options: Options, progress: Progress
) -> dict[str, Part]:
    wanted = {*IN_EVERY_BUNDLE, *(part for method in methods for part in METHODS[method].parts)}
    if NARX_PART in wanted and data.aged:
        classifier.check_trigger(data, options.trigger_ah)
        wanted.add(CLASSIFIER_PART)
    done: dict[str, Part] = {}
    for name, trainer in TRAINERS.items():
        if name in wanted:
            done[name] = trainer(Job(data, progress, options, done))
    if data.label_bias:
        done[LABELS_PART] = Part(asdict(data.label_bias))
    return done
