"""Fitting the papers' NARX shapes by Levenberg-Marquardt, through the closed loop or in open loop."""

import numpy as np

from bmsd.estimation.circuit import HIGHEST_SOC, LOWEST_SOC
from bmsd.estimation.methods.published import SHAPES, PublishedParameters, Shape
from bmsd.estimation.model import Floats
from bmsd.training.methods.levenberg import Perceptron, Report, Scaling, minimise
from bmsd.training.methods.rows import Indices, Rows
from bmsd.training.types import Part, Progress, TrainingSet

_OPEN_ROWS, _OPEN_ITERATIONS = 4000, 40
_EPISODES, _EPISODE_S, _CLOSED_ITERATIONS = 300, 128, 40
_SETTLE_S, _SCORED_EVERY_S = 80, 8
_CHECKED_S = 3000
_FEEDBACK_NOISE = 0.01


def fit(
    data: TrainingSet, progress: Progress, name: str, open_loop: bool = False, effort: float = 1.0
) -> Part:
    shape, rows, random = SHAPES[name], Rows(data), np.random.default_rng(0)
    network = Perceptron(shape.delays * (1 + shape.signals), (shape.units,))
    # With the current alone, nothing could correct a wrong start.
    recovers = shape.signals > 1 and not open_loop

    def report(start: float, share: float) -> Report:
        return lambda done: progress(f"Fitting {name}", start + share * done)

    now = _starts(rows, _OPEN_ROWS, 1, shape)
    feedback = rows.soc[now[:, None] - np.arange(1, shape.delays + 1)]
    if recovers:
        feedback += random.normal(0, _FEEDBACK_NOISE, (len(now), 1))
    inputs = np.hstack([feedback, _signals(rows, now, shape)])
    scaling = Scaling(inputs)
    iterations = max(round(_OPEN_ITERATIONS * effort), 5)
    if not recovers:
        # It has to count, which is linear, to a millionth a second: start in the middle of each tanh.
        (hidden, _), (output, _) = network.layers(network.initial)
        hidden *= 0.002
        output *= 50
    decay = 1e-7 if recovers else 0.0
    scaled = scaling(inputs)
    if not open_loop:
        # Given several true SOCs, it would extrapolate their trend, which diverges once they are its own.
        scaled[:, 1 : shape.delays] = network.layers(network.initial)[0][0][1 : shape.delays] = 0.0
    weights = network.fit(scaled, rows.soc[now], iterations, decay, report(0, 1 if open_loop else 0.2))

    def episodes(count: int, length_s: int) -> ClosedLoop:
        length_s = min(length_s, max(len(run) for run in data.runs) // 3)
        return ClosedLoop(network, scaling, shape, rows, _starts(rows, count, length_s, shape), length_s)

    check = episodes(64, _CHECKED_S)
    if not open_loop:
        # A counter's errors only show over a long run.
        loop = episodes(_EPISODES, _EPISODE_S) if recovers else episodes(_EPISODES // 6, 8 * _EPISODE_S)
        if recovers:
            loop.start_soc[::2] = random.uniform(0, 1, len(loop.start_soc[::2]))
        iterations = max(round(_CLOSED_ITERATIONS * effort * (1 if recovers else 0.25)), 2)
        refined = minimise(
            loop.residuals, loop.linearise, weights, iterations, decay=decay, report=report(0.2, 0.8)
        )
        weights = min(weights, refined, key=check.rmse)

    sigmas = [check.rmse(weights)]
    check.start_soc = np.full_like(check.start_soc, 0.5)
    sigmas.append(check.rmse(weights))
    progress(f"Fitting {name}", 1.0)
    parameters = PublishedParameters(file=f"{name}.onnx", open_loop=open_loop, sigmas=sigmas)
    return Part(parameters.model_dump(), {parameters.file: network.to_onnx(weights, scaling, name)})


class ClosedLoop:
    """Episodes run side by side, with the network's own outputs fed back."""

    def __init__(
        self, network: Perceptron, scaling: Scaling, shape: Shape, rows: Rows, starts: Indices, length_s: int
    ) -> None:
        self._network, self._scaling, self._delays = network, scaling, shape.delays
        self._signals = [_signals(rows, starts + second, shape) for second in range(length_s)]
        self._scored = range(length_s - 1, min(_SETTLE_S, length_s // 2), -_SCORED_EVERY_S)[::-1]
        self._soc = np.concatenate([rows.soc[starts + second] for second in self._scored])
        self.start_soc = rows.soc[starts - 1]

    def residuals(self, weights: Floats) -> Floats:
        socs, outputs = [self.start_soc] * self._delays, []
        for second, signals in enumerate(self._signals):
            soc = self._network.output(weights, self._scaling(np.column_stack([*socs, signals])))
            socs = [soc.clip(LOWEST_SOC, HIGHEST_SOC), *socs[:-1]]
            if second in self._scored:
                outputs.append(socs[0])
        return np.asarray(np.nan_to_num(np.concatenate(outputs) - self._soc))

    def rmse(self, weights: Floats) -> float:
        return round(float(np.sqrt(np.mean(self.residuals(weights) ** 2) + 1e-6)), 4)

    def linearise(self, weights: Floats) -> tuple[Floats, Floats]:
        """Each output depends on the weights directly, and through the outputs before it."""
        socs, outputs, jacobians = [self.start_soc] * self._delays, [], []
        earlier: list[Floats] = []
        for second, signals in enumerate(self._signals):
            soc, jacobian, by_input = self._network.derivatives(
                weights, self._scaling(np.column_stack([*socs, signals]))
            )
            for delay, before in enumerate(earlier):
                jacobian += (by_input[:, delay] * self._scaling.factor[delay])[:, None] * before
            jacobian[(soc < LOWEST_SOC) | (soc > HIGHEST_SOC)] = 0.0
            socs = [soc.clip(LOWEST_SOC, HIGHEST_SOC), *socs[:-1]]
            earlier = [jacobian, *earlier][: self._delays]
            if second in self._scored:
                outputs.append(socs[0])
                jacobians.append(jacobian)
        errors = np.concatenate(outputs) - self._soc
        return np.nan_to_num(errors), np.vstack(jacobians) * np.isfinite(errors)[:, None]


def _starts(rows: Rows, count: int, length_s: int, shape: Shape) -> Indices:
    """Seconds with labels as far back as the delays and, if any has it, `length_s` of its run ahead."""
    usable = np.ones(len(rows.soc), bool)
    for delay in range(1, shape.delays + 1):
        usable &= np.roll(np.isfinite(rows.soc), delay) & (np.roll(rows.run_end, delay) == rows.run_end)
    usable[: shape.delays] = False
    roomy = usable & (rows.run_end - np.arange(len(usable)) >= length_s)
    usable[len(usable) - length_s :] = False
    return rows.draw(count, length_s, roomy if (roomy & (rows.weight > 0)).any() else usable)


def _signals(rows: Rows, now: Indices, shape: Shape) -> Floats:
    columns = (rows.c_rate, rows.cell_v, rows.temperature_c)[: shape.signals]
    return np.column_stack([column[now - delay] for delay in range(shape.delays) for column in columns])
