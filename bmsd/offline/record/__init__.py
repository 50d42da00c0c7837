"""What a log shows of its pack, without a label. It is gathered as the log passes, in bounded memory."""

from dataclasses import dataclass
from itertools import groupby
from math import exp

import numpy as np

from bmsd.estimation.estimator import Estimator
from bmsd.estimation.learning.cell import LearnedCell
from bmsd.estimation.learning.curve import RestCurve, rest_curve
from bmsd.estimation.learning.load import TAUS_S
from bmsd.estimation.model import Floats, Model
from bmsd.estimation.types import Estimate, Status
from bmsd.logs.table import Table
from bmsd.offline.record.capacity import Capacity, CapacityHistory
from bmsd.offline.record.charges import Charges, ChargeWatch
from bmsd.offline.record.comparison import Comparer, Comparison

PULSES_S = (1, 10, 60)
_MOST_CAUSES = 50


@dataclass
class Cause:
    """The seconds that had one status, for one reason."""

    status: str
    reason: str | None
    first_s: float
    last_s: float
    seconds: int = 0
    times: int = 0


@dataclass(frozen=True)
class Resistance:
    """Of the pack at half charge, over the temperatures that were seen."""

    temperature_c: list[float]
    ohm: list[list[float]]  # at the end of a pulse, for each of PULSES_S


@dataclass(frozen=True)
class PackRecord:
    first_s: float
    last_s: float
    seconds: int
    rated_ah: float
    cycles: float
    learning: str | None
    capacities: list[Capacity]  # the last is the one at the log's end; empty if that is unknown
    curve: RestCurve
    resistance: Resistance | None
    step_resistance_ohm: float | None
    charges: Charges
    causes: list[Cause]
    comparison: Comparison | None


class Recorder:
    def __init__(self, estimator: Estimator, model: Model) -> None:
        self._estimator, self._model = estimator, model
        self._capacity, self._comparer = CapacityHistory(), Comparer()
        self._charges = ChargeWatch(estimator.capacity_ah)
        self._causes: dict[tuple[str, str | None], Cause] = {}
        self._present: tuple[str, str | None] | None = None
        self._step_resistance_ohm: float | None = None

    def push(self, seconds: Table, estimates: list[Estimate], soc: Floats, soc_sigma: Floats) -> None:
        ok = np.array([estimate.status is Status.OK for estimate in estimates])
        self._capacity.push(estimates)
        self._charges.push(seconds, soc)
        self._comparer.push(seconds.time_s[ok], soc[ok], soc_sigma[ok], seconds.reference_soc[ok])
        self._step_resistance_ohm = estimates[-1].resistance_ohm or self._step_resistance_ohm
        times_s = iter(seconds.time_s.tolist())
        for (status, reason), alike in groupby(estimates, lambda each: (each.status.value, each.reason)):
            run_s = [next(times_s) for _ in alike]
            is_listed = (status, reason) in self._causes or len(self._causes) < _MOST_CAUSES
            key = (status, reason if is_listed else "other reasons")
            cause = self._causes.setdefault(key, Cause(*key, run_s[0], run_s[0]))
            cause.last_s, cause.seconds = run_s[-1], cause.seconds + len(run_s)
            cause.times += key != self._present
            self._present = key

    def record(self) -> PackRecord:
        estimator, causes = self._estimator, sorted(self._causes.values(), key=lambda cause: -cause.seconds)
        cell, learning = estimator.learned_cell, estimator.learning()
        return PackRecord(
            first_s=min(cause.first_s for cause in causes),
            last_s=max(cause.last_s for cause in causes),
            seconds=sum(cause.seconds for cause in causes),
            rated_ah=estimator.capacity_ah,
            cycles=estimator.lifetime.equivalent_full_cycles,
            learning=learning.words if learning else None,
            capacities=self._capacity.points(estimator.capacity_ah),
            curve=rest_curve(self._model, cell),
            resistance=_resistance(cell, estimator.series / estimator.capacity_ah) if cell else None,
            step_resistance_ohm=self._step_resistance_ohm,
            charges=self._charges.finish(),
            causes=causes,
            comparison=self._comparer.finish(),
        )


def _resistance(cell: LearnedCell, ohm_per_v_per_c: float) -> Resistance:
    temperature_c = np.linspace(*cell.seen_c, 21)
    resistors_ohm = ohm_per_v_per_c * cell.impedance.resistances(temperature_c, 0.5)
    shares = [[1.0, *(1 - exp(-pulse_s / tau_s) for tau_s in TAUS_S)] for pulse_s in PULSES_S]
    return Resistance(temperature_c.tolist(), (np.array(shares) @ resistors_ohm.T).tolist())
