"""One log's estimates against its labels and, where it has none, what it shows of its pack."""

import logging
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, Self, cast

import numpy as np
from pydantic import TypeAdapter

from bmsd.errors import InputError
from bmsd.estimation.model import Floats
from bmsd.estimation.span import Estimates
from bmsd.logs.table import Table
from bmsd.offline.estimate import Pass, Progress
from bmsd.offline.record import PackRecord, Recorder
from bmsd.offline.scores import Errors, Score, confusion
from bmsd.offline.setup import Setup
from bmsd.offline.trace import Curves, Excerpt, Trace

logger = logging.getLogger(__name__)
SOC_LABELS = ("soc", "reference_soc")  # the first that a log has is used
_ESTIMATED = ("soc", "soc_sigma", "soh", "soh_sigma", "soh_class")
_RECORD: TypeAdapter[PackRecord | None] = TypeAdapter(PackRecord | None)
_TRACED = (
    *_ESTIMATED[:4],
    "true_soh",
    *(f"{kind}_{name}" for name in SOC_LABELS for kind in ("true", "error")),
)


@dataclass(frozen=True)
class Evaluation:
    soc_label: str | None
    score: Score
    reasons: dict[str, int]
    whole: Curves
    excerpt: Curves | None
    record: PackRecord | None  # of a log without the label soc

    @property
    def is_scored(self) -> bool:
        return bool(self.soc_label or self.score.soh.labelled)

    def to_json(self) -> dict[str, Any]:
        fields = asdict(self) | {"record": _RECORD.dump_python(self.record, mode="json")}
        for curves in filter(None, (fields["whole"], fields["excerpt"])):
            curves["values"] = {name: values.round(5).tolist() for name, values in curves["values"].items()}
        return fields

    @classmethod
    def from_json(cls, fields: dict[str, Any]) -> Self:
        def curves(kept: dict[str, Any]) -> Curves:
            values = {name: np.array(values, np.float32) for name, values in kept["values"].items()}
            return Curves(kept["start_s"], kept["bucket_s"], cast(dict[str, Floats], values))

        score = fields["score"] | {name: Errors(**fields["score"][name]) for name in ("soc", "soh")}
        excerpt = curves(fields["excerpt"]) if fields["excerpt"] else None
        record = _RECORD.validate_python(fields["record"])
        return cls(
            fields["soc_label"], Score(**score), fields["reasons"], curves(fields["whole"]), excerpt, record
        )


def evaluate_file(
    setup: Setup, log: Path, settle_s: float = 0, progress: Progress = lambda _: None
) -> dict[str, Any]:
    """An Evaluation, as JSON. The first `settle_s` seconds are plotted but not scored."""
    run, tally, implied = Pass.over_file(setup, log, progress), _Tally(settle_s), _ImpliedCapacity()
    capacity_ah, recorder = run.estimator.capacity_ah, Recorder(run.estimator, setup.bundle())
    for seconds, estimates in run.batches():
        curves = _curves(seconds, estimates, capacity_ah)
        tally.push(curves)
        if tally.label != "soc":
            recorder.push(seconds, estimates.standing, curves["soc"], curves["soc_sigma"])
        implied.push(seconds)
        if tally.label == "reference_soc" and (seconds.reference_soc > 2).any():
            raise InputError(
                f"{log}: reference_soc reaches {np.nanmax(seconds.reference_soc):g}, and is not a fraction; "
                "for percent, give a table --column reference_soc=HEADER:%, or the signal `scale = 0.01`"
            )
    evaluation = tally.evaluation(run, recorder)
    if tally.any_label and not evaluation.is_scored:
        raise InputError(f"{log}: nothing to score against after {settle_s:g} s; lower --settle-s")
    misrated = implied.capacity_ah and not 0.75 < implied.capacity_ah / capacity_ah < 1.25
    if misrated and not evaluation.score.soh.labelled:
        text = "%s: its labels imply %.3g Ah, but it is estimated as %g Ah when new; see --capacity-ah"
        logger.warning(text, log, implied.capacity_ah, capacity_ah)
    return evaluation.to_json()


class _Tally:
    """Which SOC label a log has is known only at its end, so both are scored."""

    def __init__(self, settle_s: float) -> None:
        self._settle_s = settle_s
        self._soc = dict.fromkeys(SOC_LABELS, Errors())
        self._health = Score()
        self.any_label = False
        self._whole, self._excerpt = Trace(_TRACED), Excerpt(_TRACED)

    @property
    def label(self) -> str | None:
        return next((name for name in SOC_LABELS if self._soc[name].labelled), None)

    def push(self, curves: dict[str, Floats]) -> None:
        settled = self._whole.rows + np.arange(len(curves["soc"])) >= self._settle_s
        self.any_label |= any(np.isfinite(curves[f"true_{name}"]).any() for name in (*SOC_LABELS, "soh"))
        self._whole.push(curves)
        self._excerpt.push(curves)
        kept = {name: values[settled] for name, values in curves.items()}
        for name in SOC_LABELS:
            self._soc[name] += Errors.of(kept["soc"], kept["soc_sigma"], kept[f"true_{name}"])
        self._health += Score(
            soh=Errors.of(kept["soh"], kept["soh_sigma"], kept["true_soh"]),
            confusion=confusion(kept["soh_class"], kept["true_soh"]),
        )

    def evaluation(self, run: Pass, recorder: Recorder) -> Evaluation:
        name, excerpt = self.label or SOC_LABELS[0], self._excerpt.trace
        soc, error = {"soc": "soc", "true_soc": f"true_{name}"}, {"error": f"error_{name}"}
        others = {key: key for key in ("soc_sigma", "soh", "soh_sigma", "true_soh")}
        return Evaluation(
            self.label,
            self._health + Score(soc=self._soc[name], steps=run.rows, step_s=run.step_s),
            run.summary()["reasons"],
            self._whole.curves(soc | error | others, extremes=error),
            excerpt.curves(soc, extremes={}) if excerpt else None,
            None if self.label == "soc" else recorder.record(),
        )


class _ImpliedCapacity:
    """Charge drawn over the fall of the label `soc`, by least squares. It shows a forgotten --capacity-ah."""

    def __init__(self) -> None:
        self._product = self._square = 0.0

    def push(self, seconds: Table) -> None:
        fall, charge_ah = -np.diff(seconds.soc), seconds.current_a[1:] / 3600
        known = np.isfinite(fall + charge_ah) & (np.diff(seconds.time_s) < 1.5) & (abs(fall) < 0.01)
        self._product += float(fall[known].sum() * charge_ah[known].sum())
        self._square += float(fall[known].sum() ** 2)

    @property
    def capacity_ah(self) -> float | None:
        return self._product / self._square if self._square > 0.01 and self._product > 0 else None


def _curves(seconds: Table, estimates: Estimates, capacity_ah: float) -> dict[str, Floats]:
    curves = {name: np.array(estimates.column(name), np.float64) for name in _ESTIMATED}
    curves["true_soh"] = np.where(seconds.capacity_ah > 0, seconds.capacity_ah / capacity_ah, np.nan)
    for name in SOC_LABELS:
        # A counted label can leave 0..1 a little, and an estimate cannot.
        curves[f"true_{name}"] = getattr(seconds, name).clip(0, 1)
        curves[f"error_{name}"] = curves["soc"] - curves[f"true_{name}"]
    return curves
