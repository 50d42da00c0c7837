"""Drives that the logged cell could have made: gentler, harder, and in another order.

A cell polarises for an hour or more. Logs of one kind of driving all show the same polarisation, and a
network that saw only those takes any other for a different SOC.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from bmsd.estimation.model import Floats
from bmsd.training.joins import BLEND_SHARES, Corpus, Indices
from bmsd.training.rows import lag
from bmsd.training.twin import TWINS, Spread, Twins
from bmsd.training.types import Progress, Run, TrainingSet

_DRIVES = 480
_LOADS = (0.35, 1.8)  # as factors on the logged current
_BIAS_SHARE = 0.2  # one deviation of a steady current that is added, as a share of the mean
_SPREADS = (0.04, 0.06)  # one deviation of all the drops together, and of the slow ones alone
_WEAK_BRAKES_CHANCE = 0.3
_PIECE_S = (100, 500)
_STOP_S, _STOP_CHANCE = (60, 1200), 0.03
_CHANGE_CHANCES = (0.0, 0.0, 0.3)  # that the load changes with a piece: most drives keep theirs
_NEAR_SOC, _NEAR_C = 0.06, 4.0
_DRIVE_S = (600, 30_000)
_MIN_DRIVING_S = 1800
_MIN_SPAN_SOC = 0.2  # drives within less would crowd out the logs there


class _Course(NamedTuple):
    c_rate: Floats
    misfit_v: Floats  # what the twin missed of the logged voltage
    temperature_c: Floats


def invent_drives(data: TrainingSet, effort: float, progress: Progress) -> list[Run]:
    """Empty if the logs hold little driving, or span a life, for which the twins have no input."""
    if data.aged:
        return []
    corpus = Corpus(data)
    driving_s = _driving_ahead_s(corpus)
    if (driving_s > _PIECE_S[0]).sum() < _MIN_DRIVING_S:
        return []
    filled = zip(data.runs, corpus.temperatures_by_run(), strict=True)
    runs = [replace(run, temperature_c=temperature_c) for run, temperature_c in filled]
    twins = Twins(runs, effort, lambda done: progress("Fitting twins of the cell", done))
    rng = np.random.default_rng(2)
    drives: list[Run] = []
    count = max(int(_DRIVES * min(effort, 1.0)) // TWINS, 2)
    for twin in range(TWINS):
        misfit_v = corpus.cell_v - np.concatenate(
            [twins.cell_v(twin, run.c_rate, run.soc, run.temperature_c) for run in runs]
        )
        for number in range(count):
            route = _Route(corpus, driving_s, misfit_v, rng)
            if np.ptp(route.socs) >= _MIN_SPAN_SOC and (run := _drive(data, twins, twin, route, rng)):
                drives.append(run)
            progress("Inventing drives", (twin * count + number + 1) / (TWINS * count))
    return drives


def _drive(
    data: TrainingSet, twins: Twins, twin: int, route: "_Route", rng: np.random.Generator
) -> Run | None:
    first_soc, (c_rate, misfit_v, temperature_c) = route.drive(data.mean_soh)
    c_rate = c_rate.clip(*data.cell.c_rate)
    soc = first_soc - np.cumsum(c_rate) / (3600 * data.mean_soh)
    both, slow = rng.normal(0, _SPREADS)
    cell_v = misfit_v + twins.cell_v(
        twin, c_rate, soc, temperature_c, Spread(np.exp(both), np.exp(both + slow))
    )

    lowest_v, highest_v = data.cell.voltage_v
    end = int(np.argmax(np.append((soc < route.socs[0]) | (cell_v < 0.98 * lowest_v), True)))
    # A real pack would have refused such braking, so those seconds teach nothing.
    soc[(soc > data.cell.soc[1]) | (cell_v > 1.01 * highest_v)] = np.nan
    soh, unknown = np.full(end, data.mean_soh), np.full(end, np.nan)
    columns = (c_rate, cell_v, temperature_c, soc, soh, unknown, unknown)
    return Run(-1, *(values[:end] for values in columns)) if end >= _DRIVE_S[0] else None


def _driving_ahead_s(corpus: Corpus) -> Indices:
    """For each second, how long a labelled discharge under a changing load goes on from it."""
    change = uniform_filter1d(np.abs(np.diff(corpus.c_rate, prepend=0.0)), 200)
    changing = change > 0.02 * uniform_filter1d(np.abs(corpus.c_rate), 200) + 1e-3
    driving = changing & (uniform_filter1d(corpus.c_rate, 600) > 0.03) & (corpus.weight > 0)
    seconds = np.arange(len(driving))
    pauses = np.append(np.flatnonzero(~driving), len(driving))
    ahead_s: Indices = np.minimum(pauses[np.searchsorted(pauses, seconds)], corpus.run_end(seconds)) - seconds
    return ahead_s


class _Route:
    """Pieces of the logs of one climate, each taken near the SOC that the drive has reached."""

    def __init__(
        self, corpus: Corpus, driving_s: Indices, misfit_v: Floats, rng: np.random.Generator
    ) -> None:
        self._corpus, self._driving_s, self._misfit_v, self._rng = corpus, driving_s, misfit_v, rng
        starts = np.flatnonzero(driving_s > _PIECE_S[0])
        climate_c = corpus.temperature_c[rng.choice(starts)]
        starts = starts[np.abs(corpus.temperature_c[starts] - climate_c) < _NEAR_C]
        self._starts = starts[np.argsort(corpus.soc[starts], kind="stable")]
        self.socs = corpus.soc[self._starts]

    def drive(self, soh: float) -> tuple[float, _Course]:
        """The first SOC, and the way from there down to the lowest that the logs were driven at."""
        rng, mean_c_rate = self._rng, self._corpus.c_rate[self._starts].mean()
        load, bias_c_rate = self._draw(_LOADS), mean_c_rate * max(rng.normal(0, _BIAS_SHARE), -0.3)
        # From the top, unless the load is too light to get to the bottom in time.
        beyond_soc = np.ptp(self.socs) - load * mean_c_rate * _DRIVE_S[1] / 3600
        soc = first_soc = self.socs[-1] - rng.random() * np.clip(beyond_soc, 0, np.ptp(self.socs))
        seconds = 0
        change_chance, blended = rng.choice(_CHANGE_CHANCES), rng.random() < 0.5
        braking = rng.random() if rng.random() < _WEAK_BRAKES_CHANCE else 1.0
        pieces: list[_Course] = []
        while not pieces or (soc > self.socs[0] + 0.01 and seconds < _DRIVE_S[1]):
            if rng.random() < change_chance:
                load = self._draw(_LOADS)
            c_rate, misfit_v, temperature_c = self._piece(soc, rng.uniform(*BLEND_SHARES) * blended)
            c_rate = np.maximum(c_rate, braking * c_rate)
            pieces.append(_Course(load * (c_rate + bias_c_rate), min(load, 1.0) * misfit_v, temperature_c))
            soc -= pieces[-1].c_rate.sum() / (3600 * soh)
            seconds += len(c_rate)
            if rng.random() < _STOP_CHANCE:
                still = np.zeros(int(self._draw(_STOP_S)))
                pieces.append(_Course(still, still, still + temperature_c[-1]))
        c_rate, misfit_v, temperature_c = map(np.concatenate, zip(*pieces, strict=True))
        warming_c = min(load**2, 1.5) * lag(temperature_c - temperature_c[0], 200)
        return first_soc, _Course(c_rate, misfit_v, temperature_c[0] + warming_c)

    def _piece(self, soc: float, share: float) -> _Course:
        """A stretch of one log, with `share` of another blended in."""
        rng, low, high = self._rng, self.socs[0], self.socs[-1]
        # The tester or the vehicle limited the current near full and near empty.
        reach = min(_NEAR_SOC, 0.01 + abs(high - soc) / 2, 0.01 + abs(soc - low) / 3)
        places = np.searchsorted(self.socs, soc + rng.uniform(-reach, reach, 2)) + rng.integers(0, 20, 2)
        starts = self._starts[np.minimum(places, len(self.socs) - 1)]
        one, other = starts[:, None] + np.arange(min(rng.integers(*_PIECE_S), *self._driving_s[starts]))
        c_rate, misfit_v = (
            values[one] + share * (values[other] - values[one])
            for values in (self._corpus.c_rate, self._misfit_v)
        )
        return _Course(c_rate, misfit_v, self._corpus.temperature_c[one])

    def _draw(self, bounds: tuple[float, float]) -> float:
        return float(np.exp(self._rng.uniform(*np.log(bounds))))
