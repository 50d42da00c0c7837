"""Tuning the EKF and the observer by running them on the training logs, disturbed as a vehicle would."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from bmsd.estimation.circuit import Circuit
from bmsd.estimation.estimator import STORED_SOC_SIGMA
from bmsd.estimation.method import Method, Second
from bmsd.estimation.methods.observers import Anoe, AnoeTuning, Ekf, EkfTuning
from bmsd.estimation.model import Floats
from bmsd.estimation.types import Sample
from bmsd.training.methods.rows import Rows

_EPISODES, _EPISODE_S, _UNSCORED_S = 24, 4000, 120
_NO_SAMPLE = Sample(0.0, None, None, None)

Tuning = TypeVar("Tuning", EkfTuning, AnoeTuning)


@dataclass(frozen=True)
class _Episode:
    seconds: list[Second]
    soc: Floats
    start_soc: float | None
    soh: float


class Trials:
    """A third of the starts are right, a third wrong and a third unknown, and most have a current offset."""

    def __init__(self, rows: Rows, circuit: Circuit, effort: float = 1.0) -> None:
        self._circuit = circuit
        self._rc_spread = float(np.sqrt(np.average(rows.lagged(circuit.taus_s[0]) ** 2, weights=rows.weight)))
        self._episodes = []
        for number, part in enumerate(rows.episodes(max(round(_EPISODES * effort), 3), _EPISODE_S)):
            soc = rows.soc[part].clip(0, 1)
            wrong = (0.3, 0.15)[number % 2] * (-1 if soc[0] > 0.5 else 1)
            start = (float(soc[0]), float(soc[0] + wrong), None)[number % 3]
            offset_c = (0.02, -0.01, 0.0, -0.02, 0.01)[number % 5]
            columns = (rows.c_rate[part] + offset_c, rows.cell_v[part], rows.temperature_c[part])
            seconds = [Second(c, v, t, _NO_SAMPLE) for c, v, t in np.column_stack(columns).tolist()]
            self._episodes.append(_Episode(seconds, soc, start, float(rows.soh[part.start])))

    def tune_ekf(self) -> EkfTuning:
        spread = round(max(self._rc_spread, 0.01), 2)
        # A steep OCV rewards trusting the voltage, and a flat one trusting the count.
        starts = [
            EkfTuning(soc_noise=soc, rc_noise_c_rate=rc * spread, voltage_noise=volts, rc_start_c_rate=spread)
            for soc, rc, volts in ((6e-5, 0.01, 2), (2e-4, 0.03, 10), (2e-4, 0.01, 40))
        ]
        return self._search(Ekf, starts, ("soc_noise", "rc_noise_c_rate", "voltage_noise"), 3.0)

    def tune_anoe(self) -> AnoeTuning:
        starts = [
            AnoeTuning(base_gain=gain, alpha=gain, beta_per_v=beta)
            for gain, beta in ((2e-3, 30), (3e-4, 100))
        ]
        return self._search(Anoe, starts, ("alpha", "beta_per_v", "base_gain"), 2.5)

    def _search(
        self,
        method: Callable[[Circuit, Tuning], Method],
        starts: list[Tuning],
        names: tuple[str, ...],
        factor: float,
    ) -> Tuning:
        """From the best start, scale each value in turn, up or down, while that clearly helps."""
        scores = [self._score(method, start) for start in starts]
        (least, unexplained), best = min(scores), starts[scores.index(min(scores))]
        for name in names:
            for scale in (factor, 1 / factor):
                before = best
                for _ in range(3):
                    trial = best.model_copy(update={name: float(f"{getattr(best, name) * scale:.3g}")})
                    error, rest = self._score(method, trial)
                    if not error < 0.98 * least:
                        break
                    best, least, unexplained = trial, error, rest
                if best is not before:
                    break
        return best.model_copy(update={"sigma_floor": round(unexplained, 5)})

    def _score(self, method: Callable[[Circuit, Tuning], Method], tuning: Tuning) -> tuple[float, float]:
        """The typical RMSE, and how much of it the method's own deviation leaves unexplained."""
        errors, sigmas = [], []
        for episode in self._episodes:
            estimator, socs = method(self._circuit, tuning), []
            estimator.resume(episode.start_soc, STORED_SOC_SIGMA, episode.soh)
            for second in episode.seconds:
                estimator.step(second)
                socs.append(estimator.soc)
            error = (np.array(socs) - episode.soc)[min(_UNSCORED_S, len(socs) // 2) :]
            if np.isfinite(error).any():
                errors.append(np.sqrt(np.nanmean(error**2)))
                sigmas.append(estimator.soc_sigma or 0.0)
        if not errors:
            return np.inf, 0.05
        # A mean of roots, so that one mislabelled log does not decide.
        rmse = float(np.mean(np.sqrt(errors))) ** 2
        return rmse, max(rmse**2 - float(np.median(sigmas)) ** 2, rmse**2 / 4) ** 0.5
