"""Reading a pack with its family's bank, from which the triggered classifier selects a network."""

from math import exp, hypot

import numpy as np

from bmsd.estimation.health.classes import CLASSES, NETWORKS, soh_class
from bmsd.estimation.health.evidence import ClassEvidence
from bmsd.estimation.learning.cell import LearnedCell, nearest_place
from bmsd.estimation.learning.load import Polarisation
from bmsd.estimation.learning.observer import Observer
from bmsd.estimation.learning.reader import PackReader, PackReading, RestVoltage
from bmsd.estimation.method import Ablation
from bmsd.estimation.model import Model
from bmsd.estimation.narx import family, features
from bmsd.estimation.narx.loop import ModelError
from bmsd.estimation.parts import checked_network

_FEEDBACK_S = 120  # the loop's longest memory
_SURENESS = 4  # a power that favours the readings under light load
_UNSEEN_DISTRUST = 1.3  # a real cell, against those that set the network's deviation
_UNSEEN_DROP_SHARE = 0.25  # by which a cell of another build may differ from them all
_GUESSED_DROP_SHARE = 0.6  # before any step of the current; on a sloping curve the candidates allow for that
_FITTED_SHARE = 0.25  # of the network's correction to a fitted circuit, which on real packs errs less


class FamilyReader(PackReader):
    evidence: ClassEvidence
    _stretch: family.Stretch | None

    def __init__(self, model: Model, parameters: family.FamilyParameters, parts: Ablation) -> None:
        super().__init__()
        if len(parameters.networks) != NETWORKS:
            raise ValueError(f"a family's bank has {NETWORKS} networks")
        self._parameters, self._parts = parameters, parts
        self._networks = [
            checked_network(model, name, len(family.INPUTS), len(family.OUTPUTS))
            for name in parameters.networks
        ]
        self._classify = checked_network(model, parameters.classifier, len(family.CLASSIFIER_INPUTS), CLASSES)
        self.evidence = ClassEvidence(parameters.class_sohs, parameters.sigma_floor)
        self.restart(None)

    def adopt(self, cell: LearnedCell) -> None:
        super().adopt(cell)
        self._slopes_v = family.slopes_v(cell.ocv_v)
        self._stretch, self._weight = None, 0.0
        self.evidence.fade()

    def restart(self, soc: float | None) -> None:
        super().restart(soc)
        self._features, self._fed_back, self._read_s = features.Features(), soc, 0
        self._weight = self._unread_drawn = 0.0
        self._stretch = None
        self._buffer_s, self._buffer_drawn, self._buffer_moved = 0, 0.0, 0.0

    def trigger_progress(self) -> tuple[float, float]:
        trigger = self._parameters.trigger
        return min(self._buffer_s / trigger.window_s, 1.0), self._buffer_moved / (3600 * trigger.throughput)

    def read(self, observer: Observer) -> PackReading:
        past, rest = self._features.values(), self._by_circuit()
        if self._parts.network and self._trained_on(observer.load):
            rest = self._by_network(past, rest, observer)
        reading = self._on_curve(rest)
        fed_back = self._close_loop(reading.soc, rest.error_v)
        if not self._cell.fits:
            reading = reading._replace(soc=fed_back)
        if self._buffer_s >= self._parameters.trigger.window_s:
            self._close_buffer(past, reading)
        return reading

    def _push(self, c_rate: float, cell_v: float, temperature_c: float, rest_v: float, seconds: int) -> None:
        self._features.push(c_rate, cell_v, temperature_c)
        if seconds > 1:
            self._features.hold(seconds - 1)
        self._unread_drawn += c_rate * seconds
        self._buffer_s += seconds
        self._buffer_drawn += c_rate * seconds
        self._buffer_moved += abs(c_rate) * seconds

    def _trained_on(self, load: Polarisation) -> bool:
        (low, high), (least, most) = self._parameters.c_rate, self._parameters.sustained_c_rate
        c_rate, _, middle, _ = load.c_rates
        return low <= c_rate <= high and least <= middle <= most

    def _by_network(self, past: list[float], circuit: RestVoltage, observer: Observer) -> RestVoltage:
        cell, (coldest_c, hottest_c) = self._cell, self._parameters.temperature_c
        soc = self._on_curve(circuit).soc if self._fed_back is None else self._fed_back
        soc = min(max(soc, 0.0), 1.0)
        slope_v = self._slopes_v.item(nearest_place(soc))
        fitted = bool(cell.fits) and self._parts.circuit
        circuit_v = circuit.cell_v + slope_v * circuit.shift_soc
        inputs = family.network_inputs(past, observer.load, soc, slope_v, fitted, circuit_v)
        inputs[features.TEMPERATURE] = min(max(past[features.TEMPERATURE], coldest_c), hottest_c)
        added_v, log_sigma_v = self._networks[self._selected()].row(inputs)
        if not hypot(added_v, log_sigma_v) < 30:
            raise ModelError
        rest_v = past[family.MEAN_V] + added_v
        if fitted:
            # The circuit is this pack's own, so the network may correct it by no more than its error.
            correction_v = min(max(_FITTED_SHARE * (rest_v - circuit_v), -circuit.error_v), circuit.error_v)
            return RestVoltage(circuit.cell_v + correction_v, *circuit[1:])
        error_v = hypot(_UNSEEN_DISTRUST * exp(log_sigma_v), max(cell.error_v, self._least_error_v()))
        guessed = cell.flat and observer.response.resistance_v_per_c is None
        share = _GUESSED_DROP_SHARE if guessed else _UNSEEN_DROP_SHARE
        return RestVoltage(rest_v, hypot(error_v, share * added_v), 0.0, added_v)

    def _close_loop(self, soc: float, error_v: float) -> float:
        """Blend the reading with the last SOC and the charge since. A young past is soon outdated."""
        seconds, drawn = self.age_s - self._read_s, self._unread_drawn / (3600 * self._cell.soh)
        self._read_s, self._unread_drawn = self.age_s, 0.0
        weight = max(seconds, 1) / error_v**_SURENESS
        self._weight = weight + self._weight * exp(-seconds / min(1 + self.age_s / 4, _FEEDBACK_S))
        counted = soc if self._fed_back is None else self._fed_back - drawn
        self._fed_back = counted + (soc - counted) * weight / self._weight
        return self._fed_back

    def _selected(self) -> int:
        classified = self.evidence.belief
        soh = classified.value if classified else self._cell.soh
        return min(soh_class(soh), NETWORKS) - 1 if self._parts.bank else 0

    def _close_buffer(self, past: list[float], reading: PackReading) -> None:
        cell, drawn, moved = self._cell, self._buffer_drawn / 3600, self._buffer_moved / 3600
        self._buffer_s, self._buffer_drawn, self._buffer_moved = 0, 0.0, 0.0
        sigma = hypot(reading.noise_sigma, reading.shape_sigma)
        if self._stretch is None:
            self._stretch, drawn = family.Stretch(reading.soc, sigma), 0.0
        stretch = self._stretch.extend(drawn / cell.soh, reading.soc, sigma)
        if moved < self._parameters.trigger.throughput or not self._parts.classifier:
            return
        fitted, temperature_c = bool(cell.fits), past[features.TEMPERATURE]
        growth = family.resistance_growth(past, self._resistances[0]) if fitted else 0.0
        inputs = [fitted, cell.soh, cell.soh_sigma, moved, temperature_c, growth, past[features.EXCITATION]]
        probabilities = np.array(self._classify.row([*inputs, *stretch]))
        if not np.isfinite(probabilities).all():
            raise ModelError
        self.evidence.add(probabilities, float(stretch[0]))
        self.triggers += 1
