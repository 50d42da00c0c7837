"""The NARX bank: the network that the SOH class selects, and the triggered classifier beside it."""

from dataclasses import dataclass, field
from math import exp, hypot

import numpy as np

from bmsd.estimation.circuit import PART as CIRCUIT_PART
from bmsd.estimation.circuit import is_flat, load_circuit
from bmsd.estimation.filtering.anchors import Empty, Full
from bmsd.estimation.health import trigger
from bmsd.estimation.health.classes import CLASSES, NETWORKS
from bmsd.estimation.health.evidence import ClassEvidence
from bmsd.estimation.method import Health
from bmsd.estimation.model import Model, Range
from bmsd.estimation.narx import features, loop
from bmsd.estimation.narx.rest import Rest
from bmsd.estimation.parts import checked_network
from bmsd.estimation.types import Belief, Reading

NARX_PART, CLASSIFIER_PART = "narx", "classifier"
_YOUNG_S, _YOUNG_DISTRUST = 25, 4.0
_UNSEEN_DISTRUST = 1.2  # a drive of a new kind, against the held-out files that set the network's deviation
_BRAKING_S = 20
_NUDGE_C_RATE = 0.005
_TEMPERATURE_MARGIN_C = 5.0
_TEMPERATURE_SIGMA_PER_C = 0.002  # what each degree outside the trained range adds to a reading's deviation


@dataclass(frozen=True)
class NarxParameters:
    networks: list[str]
    inputs: list[str]
    soh: float  # the mean of the training logs
    sigma_floor: float
    sustained_c_rate: Range
    scaling: dict[str, list[float] | list[list[float]]] = field(repr=False)
    validation_rmse: float
    full: Full | None
    empty: Empty | None


@dataclass(frozen=True)
class ClassifierParameters:
    network: str
    inputs: list[str]
    trigger: trigger.Trigger
    class_sohs: list[float]
    sigma_floor: float
    input_ranges: list[Range]


class Bank:
    """Each reading gives `soc` and `sigma`, or says in `outside` why its reading is worthless."""

    SHORT_GAP_S = 30  # the running means outlive a gap this long

    def __init__(
        self, model: Model, parameters: NarxParameters, classifier: ClassifierParameters | None
    ) -> None:
        self.parameters = parameters
        self._cell = model.cell
        self._networks = [
            checked_network(model, name, len(parameters.inputs), len(loop.OUTPUTS))
            for name in parameters.networks
        ]
        if len(self._networks) not in (1, NETWORKS) or not parameters.soh > 0:
            raise ValueError(f"a bank has 1 or {NETWORKS} networks, and a positive soh")
        self._classifier = classifier
        self.evidence = ClassEvidence(classifier.class_sohs, classifier.sigma_floor) if classifier else None
        if classifier:
            self._classify = checked_network(model, classifier.network, len(trigger.NAMES), CLASSES)
        self.aged = len(self._networks) > 1
        self.selected = 0
        self._doubt = loop.MAX_DOUBT
        self.triggers = 0
        self.soc = self.sigma = 0.0
        self.c_rate = 0.0  # of the last Reading
        self.outside: str | None = None
        self.caution: str | None = None  # outside the trained range, but still of some use
        self._extra_sigma = 0.0
        circuit = load_circuit(model, "three_rc") if CIRCUIT_PART in model.parts else None
        self._rest = Rest(circuit) if circuit else None
        # On a plateau the deviation spans a misjudged drop, which would only hide the sensor's offset.
        self._drops_show = not (circuit and is_flat(circuit.curves(25.0)[0]))
        self._rested: Belief | None = None
        self._read_at_rest = False
        self.source_changed = False  # between the network and the resting voltage
        low_c, high_c = self._cell.c_rate
        low_s, high_s = parameters.sustained_c_rate
        low_v, high_v = self._cell.voltage_v
        self._c_rate_bounds = (1.2 * min(low_c, 0) - 0.1, 1.2 * max(high_c, 0) + 0.1)
        self._sustained_bounds = (1.15 * min(low_s, 0) - 0.05, 1.15 * max(high_s, 0) + 0.05)
        # A model that saw only braking must notice a charger before its readings overrule a stored SOC.
        self._charge_peak_s = _BRAKING_S if low_s > -0.25 else features.SUSTAINED_TIME_S
        self._voltage_bounds = (low_v - 0.01 * high_v, 1.01 * high_v)
        self.restart(None)

    @property
    def age_s(self) -> int:
        return self._features.age_s

    def restart(self, soc: float | None) -> None:
        """Forget the recent past. The feedback starts from `soc`."""
        self._features = loop.FEATURES[tuple(self.parameters.inputs)]()
        self._narx = loop.Narx(self.parameters.sigma_floor)
        self._narx.soc = soc
        self._unread_s, self._unread_soc = 0, 0.0
        self._buffer = self._classifier and trigger.Buffer(self._classifier.trigger.window_s)

    def select(self, health: Health | None) -> bool:
        """Choose the network for a health, and say whether that was a switch. The feedback carries over."""
        if not self.aged or health is None:
            return False
        before, self.selected = self.selected, min(health.soh_class, NETWORKS) - 1
        self._doubt = min(max(health.sigma, loop.MIN_DOUBT), loop.MAX_DOUBT)
        return self.selected != before

    def step(
        self,
        c_rate: float,
        cell_v: float,
        temperature_c: float,
        offset_c_rate: float,
        soh: float,
        period_s: int = 1,
    ) -> int:
        """Take one second and show it to the classifier. Gives the seconds read, which is once a period."""
        self.push(c_rate, cell_v, temperature_c, offset_c_rate, soh)
        seconds = 0 if self._features.age_s % period_s else self._unread_s
        past = self.read(offset_c_rate) if seconds else None
        if self._buffer:
            past = past or self._features.values(offset_c_rate)
            if window := self._buffer.push(past, self._narx.soc, self.selected, self._doubt):
                self._on_window(np.array(window, float))
        return seconds

    def push(
        self, c_rate: float, cell_v: float, temperature_c: float, offset_c_rate: float, soh: float
    ) -> None:
        """Take one second, without the cost of a network."""
        self._features.push(c_rate, cell_v, self._known_temperature(temperature_c))
        c_rate -= offset_c_rate
        self._unread_s += 1
        self._unread_soc += c_rate / (3600 * soh)
        if self._rest:
            self._rested = self._rest.push(c_rate, cell_v, temperature_c, self._features.age_s)

    def read(self, offset_c_rate: float) -> list[float]:
        """Bring the reading up to the last second. Returns the features that it was made from."""
        past, narx, rested = self._features.values(offset_c_rate), self._narx, self._rested
        seconds, drawn, self._unread_s, self._unread_soc = self._unread_s, self._unread_soc, 0, 0.0
        if rested:
            self.soc, self.sigma = rested
            narx.soc = self.soc
        else:
            narx.step(self._networks[self.selected], past, self._doubt, drawn, seconds)
            self.soc, self.sigma = narx.soc, self._deviation(narx.sigma)
        self.source_changed, self._read_at_rest = (rested is None) == self._read_at_rest, rested is not None
        sustained_c_rate = past[features.SUSTAINED_C_RATE]
        self.c_rate = self._drops_show * sustained_c_rate
        self.outside = self._outside(past[features.C_RATE], past[features.CELL_V], sustained_c_rate)
        return past

    def trigger_progress(self) -> tuple[float, float] | None:
        return self._buffer.progress(self._classifier.trigger) if self._buffer and self._classifier else None

    def second_opinion(self, offset_c_rate: float) -> Reading:
        """This second's reading with no trust in the class or the feedback, so that it can judge both."""
        if self._rested:
            return Reading(*self._rested, offset_c_rate)
        network, narx, read = self._networks[self.selected], self._narx, self._features.values
        soc, sigma, _ = narx.read(network, read(offset_c_rate), loop.MAX_DOUBT, narx.soc)
        nudged, _, _ = narx.read(network, read(offset_c_rate + _NUDGE_C_RATE), loop.MAX_DOUBT, narx.soc)
        return Reading(
            soc, self._deviation(sigma), offset_c_rate, (soc - nudged) / _NUDGE_C_RATE, self.c_rate
        )

    def _deviation(self, sigma: float) -> float:
        sigma *= _UNSEEN_DISTRUST
        # Just after a start the load before it is unknown, and the network guesses it from its own logs.
        if (age_s := self._features.age_s) < 8 * _YOUNG_S:
            sigma *= 1 + _YOUNG_DISTRUST * exp(-age_s / _YOUNG_S)
        return hypot(sigma, self._extra_sigma)

    def _known_temperature(self, temperature_c: float) -> float:
        if self._cell.temperature_c is None:
            return 0.0
        low, high = self._cell.temperature_c
        if low <= temperature_c <= high:
            self._extra_sigma, self.caution = 0.0, None
            return temperature_c
        nearest = min(max(temperature_c, low), high)
        beyond_c = abs(temperature_c - nearest)
        self._extra_sigma = beyond_c * _TEMPERATURE_SIGMA_PER_C
        self.caution = None
        if beyond_c > _TEMPERATURE_MARGIN_C:
            self.caution = f"the temperature is outside the model's trained range, {low:.0f} to {high:.0f} °C"
        return nearest

    def _outside(self, c_rate: float, cell_v: float, sustained_c_rate: float) -> str | None:
        if not self._voltage_bounds[0] <= cell_v <= self._voltage_bounds[1]:
            low, high = self._cell.voltage_v
            limits = f"{low:.2f} to {high:.2f} V"
            return f"the cell voltage is outside the model's trained range, {limits}; check `series`"
        if not self._c_rate_bounds[0] <= c_rate <= self._c_rate_bounds[1]:
            return "the current is outside the model's trained range; check `capacity_ah`"
        # A young mean is still that of a single peak.
        peak_s = self._charge_peak_s if sustained_c_rate < 0 else features.SUSTAINED_TIME_S
        if self._features.age_s < peak_s:
            sustained_c_rate *= self._features.age_s / peak_s
        if not self._sustained_bounds[0] <= sustained_c_rate <= self._sustained_bounds[1]:
            kind = "charge" if sustained_c_rate < 0 else "discharge"
            return f"a sustained {kind} at this rate is outside the model's trained range; counting charge"
        return None

    def _on_window(self, window: np.ndarray) -> None:
        assert self._classifier
        assert self.evidence
        if not self._classifier.trigger.fires(window[trigger.THROUGHPUT]) or self.outside or self.caution:
            return
        low, high = np.array(self._classifier.input_ranges).T
        margin = 0.15 * (high - low) + 1e-3
        if np.all((window >= low - margin) & (window <= high + margin)):
            probabilities = self._classify(window[None].astype(np.float32))[0].astype(float)
            if not np.isfinite(probabilities).all():
                raise loop.ModelError
            self.evidence.add(probabilities, float(window[trigger.STRETCH_CHARGE]))
            self.triggers += 1
