"""The training logs replayed many at a time, joined at random places and with disturbed sensors."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import uniform_filter1d

from bmsd.estimation.model import Floats
from bmsd.estimation.narx.features import Value
from bmsd.estimation.narx.kinetics import KineticFeatures
from bmsd.training.types import Run, TrainingSet

Indices = NDArray[np.int64]

# One deviation of each disturbance: what a pack's sensors and wiring add to a laboratory's cell.
OFFSET_C_RATE = 0.005
GAIN = 0.005
OFFSET_V = 0.0007
OFFSET_C = 1.5
RESISTANCE_SHARE = 0.04
MAX_NOISE_C_RATE = 0.006
MAX_NOISE_V = 0.0025
# A resting second counts as much as one at this C-rate, so that a slow test does not drown the drives.
_REST_WEIGHT_C_RATE = 0.1
_QUIET_S = 30
_BLEND_SOC = 0.02
_BLENDED_JOINS, BLEND_SHARES = 0.7, (-0.3, 0.7)


class Moment(NamedTuple):
    place: Indices  # where each join is in the corpus
    valid: NDArray[np.bool_]  # false past the end of its run, or where a blend's logs have parted
    soc: Floats
    past: list[Value]


class Corpus:
    """All runs end to end, as flat arrays. Invented ones come last, and weigh as much as the logged."""

    def __init__(self, data: TrainingSet, invented: Sequence[Run] = ()) -> None:
        runs = [*data.runs, *invented]
        self.c_rate = np.concatenate([run.c_rate for run in runs])
        self.cell_v = np.concatenate([run.cell_v for run in runs])
        self.soc = np.concatenate([run.soc for run in runs])
        self.soh = np.concatenate([run.soh for run in runs])
        self._temperature_range = data.cell.temperature_c or (0.0, 0.0)
        self.temperature_c = np.concatenate([run.temperature_c for run in runs])
        self.temperature_c[np.isnan(self.temperature_c)] = sum(self._temperature_range) / 2
        lengths = [len(run) for run in runs]
        self.file = np.repeat([run.file for run in runs], lengths)
        self._ends = np.cumsum(lengths)
        self._begins = self._ends - lengths

        magnitude = np.abs(self.c_rate)
        total = np.cumsum(magnitude)
        recent = (total - np.concatenate([np.zeros(300), total])[: len(total)]) / 300
        self.weight = np.where(np.isnan(self.soc), 0.0, np.minimum(recent, 1.0) + _REST_WEIGHT_C_RATE)
        logged_s = sum(lengths[: len(data.runs)])
        if invented:
            self.weight[logged_s:] *= self.weight[:logged_s].sum() / self.weight[logged_s:].sum()
        # A gateway often starts with the load, after a rest.
        before = total[_QUIET_S:-1] - total[: -_QUIET_S - 1]
        onsets = (
            np.flatnonzero((before < 0.01 * _QUIET_S) & (magnitude[_QUIET_S + 1 :] > 0.03)) + _QUIET_S + 1
        )
        onsets = onsets[np.diff(onsets, prepend=-_QUIET_S) >= _QUIET_S]
        self.onsets = np.union1d(onsets, self._begins)

        step = np.diff(self.c_rate)
        step[self._ends[:-1] - 1] = 0.0
        self.resistance_v_per_c = max(float(-step @ np.diff(self.cell_v) / (step @ step + 1e-9)), 0.0)

    def temperatures_by_run(self) -> list[Floats]:
        return np.split(self.temperature_c, self._ends[:-1])

    def run_begin(self, index: Indices) -> Indices:
        begins: Indices = self._begins[np.searchsorted(self._ends, index, side="right")]
        return begins

    def run_end(self, index: Indices) -> Indices:
        ends: Indices = self._ends[np.searchsorted(self._ends, index, side="right")]
        return ends

    def starts(
        self, rng: np.random.Generator, weight: Floats, count: int, lead_s: int, onset_share: float = 0.2
    ) -> Indices:
        """Places to join, up to `lead_s` before seconds drawn by weight. Some are moved to a load's onset."""
        total = np.cumsum(weight)
        targets = np.searchsorted(total, rng.uniform(0, total[-1], count))
        starts = np.maximum(targets - rng.integers(0, lead_s, count), self.run_begin(targets))
        onsets = self.onsets[np.searchsorted(self.onsets, targets, side="right") - 1]
        return np.where((rng.random(count) < onset_share) & (targets - onsets < lead_s), onsets, starts)

    def _partners(self, rng: np.random.Generator, starts: Indices) -> Indices:
        """For each start, another at nearly its SOC, temperature, age and mean load; else itself."""
        drain = uniform_filter1d(self.c_rate, 600)
        labelled = np.flatnonzero(self.weight > 0)
        by_soc = labelled[np.argsort(self.soc[labelled], kind="stable")]
        wanted = self.soc[starts] + rng.uniform(-_BLEND_SOC / 2, _BLEND_SOC / 2, (200, len(starts)))
        tried = by_soc[np.minimum(np.searchsorted(self.soc[by_soc], wanted), len(by_soc) - 1)]
        alike = np.abs(self.soc[tried] - self.soc[starts]) < _BLEND_SOC
        for values, most in ((self.temperature_c, 3.0), (self.soh, 0.01), (drain, 0.15)):
            alike &= np.abs(values[tried] - values[starts]) < most
        return np.where(alike.any(axis=0), tried[alike.argmax(axis=0), np.arange(len(starts))], starts)

    def replay(
        self,
        rng: np.random.Generator,
        starts: Indices,
        seconds: int,
        *,
        blend: bool = True,
        resistance_share: float = RESISTANCE_SHARE,
    ) -> Iterator[Moment]:
        """Step the estimator's own features through every join at once.

        A cell is nearly linear, so a blend of two logs at one SOC is a drive that it could have seen.
        With `blend`, most joins are such blends, and a network cannot tell the SOC from the schedule.
        """
        count, last = len(starts), self.run_end(starts) - 1
        offset_c_rate, gain, offset_v, offset_c, resistance = rng.normal(size=(5, count)) * np.array(
            [[OFFSET_C_RATE], [GAIN], [OFFSET_V], [OFFSET_C], [resistance_share * self.resistance_v_per_c]]
        )
        noisiness = np.maximum(rng.uniform(-0.5, 1, (2, count)), 0) * [[MAX_NOISE_C_RATE], [MAX_NOISE_V]]
        partners = self._partners(rng, starts) if blend else starts
        partners_last = self.run_end(partners) - 1
        share = rng.uniform(*BLEND_SHARES, count) * (rng.random(count) < _BLENDED_JOINS) * blend
        features = KineticFeatures()
        for second in range(seconds):
            index = np.minimum(starts + second, last)
            noise = rng.standard_normal((2, count), np.float32) * noisiness
            other = np.minimum(partners + second, partners_last)
            c_rate, cell_v, soc = (
                np.where(share, values[index] + share * (values[other] - values[index]), values[index])
                for values in (self.c_rate, self.cell_v, self.soc)
            )
            close = (share == 0) | (
                (np.abs(self.soc[other] - self.soc[index]) < 1.5 * _BLEND_SOC) & (other < partners_last)
            )
            features.push(
                c_rate * (1 + gain) + offset_c_rate + noise[0],
                cell_v - resistance * c_rate + offset_v + noise[1],
                np.clip(self.temperature_c[index] + offset_c, *self._temperature_range),
            )
            yield Moment(index, (starts + second <= last) & close, soc, features.values())

    def folds(self, count: int) -> NDArray[np.bool_]:
        """For each of `count` networks, the logged seconds held out from it: whole files, if several."""
        file, logged = self.file, self.file >= 0
        files = np.unique(file[logged])
        activity = np.array([np.abs(self.c_rate[file == one]).mean() for one in files])
        # A file unlike the rest, such as a slow test, has no stand-in and is never held out.
        files = files[activity > 0.4 * np.quantile(activity, 0.75)]
        if len(files) < 2:
            return np.array([logged & (np.arange(len(file)) // 400 % count == fold) for fold in range(count)])
        # Dealt out in order of temperature, so that no network loses a whole climate.
        files = files[np.argsort([self.temperature_c[file == one].mean() for one in files], kind="stable")]
        groups = min(count, len(files))
        return np.array([np.isin(file, files[fold % groups :: groups]) for fold in range(count)])
