"""Fitting the NARX bank.

A network has two stages. Its trunk reads an SOC and an error scale from the recent past, and is fitted
on logged and invented drives, joined at random places. Its gate weighs that against the fed-back SOC, and is
fitted in closed loop from wrong starts. The feedback reaches the gate alone, so the network cannot learn to
only count.
"""

from dataclasses import asdict, dataclass
from itertools import chain
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

from bmsd.estimation.health.classes import CLASS_WIDTH, NETWORKS
from bmsd.estimation.model import Floats, Model
from bmsd.estimation.narx import features, kinetics
from bmsd.estimation.narx.bank import NARX_PART, NarxParameters
from bmsd.estimation.narx.loop import INPUTS, MAX_DOUBT, MEMBERS, MIN_DOUBT
from bmsd.estimation.parts import read_part
from bmsd.training import anchors, ensemble, narx_graph
from bmsd.training.invented import invent_drives
from bmsd.training.joins import Corpus
from bmsd.training.mlp import Adam, Layers, forward, init_layers, whitening
from bmsd.training.narx_graph import GATE_SCALE, LOG_SIGMA_OFFSET, SOC_OFFSET, SOC_SCALE, YOUTHS, Trunk
from bmsd.training.types import Part, Progress, TrainingSet

HIDDEN = (48, 32)
# From little data to much: a long, loose fit learns a few logs by heart.
_STEPS, _WEIGHT_DECAYS = (8000, 40_000), (0.2, 0.02)
_BATCH, _RATE = 256, 4e-3
_STEPS_WITH_INVENTED = 60_000
# How many, and their seconds. The short ones show the many pasts that a start can hide.
_JOINS = ((10_000, 2400), (24_000, 500))
_GATE_JOINS, _GATE_JOIN_S, _LOOP_STEPS = 500, 600, 120
_RECOVERY_S = 30  # not scored, or the gate would learn to stay open


@dataclass(frozen=True)
class Pool:
    """Seconds of the joins, as the trunk's inputs."""

    rows: Any
    index: Any
    soc: Any


def fit(data: TrainingSet, progress: Progress, *, base: Model | None = None, effort: float = 1.0) -> Part:
    """`base` is a model to start from. `effort` scales the work, for tests."""
    drives = invent_drives(data, effort, progress)
    rng, corpus = np.random.default_rng(0), Corpus(data, drives)
    progress("Replaying the logs", 0.0)
    pool = _pool(corpus, rng, min(max(effort, 0.03), 1.0), data.aged)
    sample = pool.rows[:: max(1, len(pool.rows) // 200_000), : len(kinetics.NAMES)]
    if base:
        start, rate = narx_graph.read_trunk(base, data.cell, sample), _RATE / 4
    else:
        mean, matrix = whitening(sample)
        sizes = (pool.rows.shape[1], *HIDDEN, 2)
        start, rate = Trunk(mean, matrix, init_layers(rng, sizes, MEMBERS)), _RATE
        start.layers[0][0][:, len(kinetics.NAMES) :] = 0.0

    steps = _STEPS_WITH_INVENTED if drives else np.clip(corpus.weight.sum() / 4, *_STEPS)
    layers, unseen, unseen_soc = ensemble.fit_members(
        start.layers,
        start.scale(pool.rows),
        pool.soc.astype(np.float32),
        corpus.folds(MEMBERS)[:, pool.index],
        _reading_loss,
        steps=int(steps * effort),
        rate=rate,
        batch=_BATCH,
        weight_decay=0.0 if base else float(np.interp(steps, _STEPS, _WEIGHT_DECAYS)),
        report=lambda done: progress("Fitting the NARX networks", done),
    )
    trunk = Trunk(start.mean, start.matrix, layers)
    errors = [SOC_OFFSET + SOC_SCALE * out[:, 0] - soc for out, soc in zip(unseen, unseen_soc, strict=True)]
    sigmas = [np.exp(out[:, 1] + LOG_SIGMA_OFFSET) for out in unseen]
    # The median, so that one odd file does not set the deviation for all.
    sigma_scale, sigma_floor = np.median(list(map(_calibrate, errors, sigmas)), axis=0).tolist()
    layers[-1] = (layers[-1][0], layers[-1][1] + np.array([0, np.log(sigma_scale)], np.float32))
    gate = _fit_gate(corpus, rng, trunk, data.aged, effort, progress)

    files = {
        f"narx_{number + 1}.onnx": narx_graph.export(trunk, gate, number if data.aged else None)
        for number in range(NETWORKS if data.aged else 1)
    }
    low, high = np.quantile(pool.rows[:, features.SUSTAINED_C_RATE][_settled(pool)], [0.001, 0.999])
    parameters = NarxParameters(
        networks=list(files),
        inputs=list(INPUTS),
        soh=data.mean_soh,
        sigma_floor=sigma_floor,
        sustained_c_rate=_joined_range(float(low), float(high), base),
        scaling={"mean": trunk.mean.tolist(), "whitening": trunk.matrix.tolist()},
        validation_rmse=float(np.sqrt(np.mean(np.concatenate(errors) ** 2))),
        full=anchors.learn_full(data),
        empty=anchors.learn_empty(data),
    )
    return Part(asdict(parameters), files)


def _settled(pool: Pool) -> Any:
    settled = pool.rows[:, features.NAMES.index("youth_long")] < 0.62  # 160 s after the start
    return settled if settled.any() else ~settled


def _joined_range(low: float, high: float, base: Model | None) -> tuple[float, float]:
    known = read_part(base, NARX_PART, NarxParameters).sustained_c_rate if base else (low, high)
    return min(low, known[0]), max(high, known[1])


def _condition(rng: np.random.Generator, soh: Floats, aged: bool) -> Floats:
    """The doubt, and the network that an SOH so far off would select, one-hot."""
    if not aged:
        return np.zeros((len(soh), 1 + NETWORKS))
    # The highest doubt stands for no knowledge at all.
    doubt = np.minimum(np.exp(rng.uniform(np.log(MIN_DOUBT), np.log(2.5 * MAX_DOUBT), len(soh))), MAX_DOUBT)
    believed = soh + doubt * rng.standard_t(5, len(soh))
    network = np.clip((1 - believed) // CLASS_WIDTH, 0, NETWORKS - 1).astype(int)
    network = np.where(doubt < MAX_DOUBT, network, rng.integers(0, NETWORKS, len(soh)))
    return np.column_stack([doubt, np.eye(NETWORKS)[network]])


def _pool(corpus: Corpus, rng: np.random.Generator, share: float, aged: bool) -> Pool:
    rows, indices, socs = [], [], []
    replays = (
        corpus.replay(rng, corpus.starts(rng, corpus.weight, int(share * joins), seconds), seconds)
        for joins, seconds in _JOINS
    )
    for second, moment in chain.from_iterable(map(enumerate, replays)):
        # Neighbouring seconds say much the same, except just after the start.
        sampled = rng.random(len(moment.place)) < 0.06 + 0.04 * 0.99**second
        kept = np.flatnonzero(sampled & moment.valid & (corpus.weight[moment.place] > 0))
        rows.append(
            np.array(
                [column[kept] if np.ndim(column) else np.full(len(kept), column) for column in moment.past],
                np.float32,
            ).T
        )
        indices.append(moment.place[kept])
        socs.append(moment.soc[kept])
    index = np.concatenate(indices)
    return Pool(
        np.hstack([np.vstack(rows), _condition(rng, corpus.soh[index], aged)], dtype=np.float32),
        index,
        np.concatenate(socs),
    )


def _reading_loss(outputs: Any, soc: Any) -> Any:
    """A Student-t likelihood, so that a mislabelled stretch pulls little, with vague seconds weighted up."""
    log_sigma = outputs[..., 1] + LOG_SIGMA_OFFSET
    error = SOC_OFFSET + SOC_SCALE * outputs[..., 0] - soc
    variance = jnp.exp(2 * log_sigma) + 0.0005**2
    likelihood = 0.5 * jnp.log(variance) + 4.5 * jnp.log1p(error**2 / (8 * variance))
    weight = jax.lax.stop_gradient(jnp.minimum(variance, 0.05**2) ** 0.25)
    return (weight * likelihood).sum() / weight.sum()


def _calibrate(errors: Floats, sigmas: Floats) -> tuple[float, float]:
    """The factor and floor that make a network's own sigma fit its errors on the files held out from it."""

    def cost(logs: Floats) -> float:
        variance = np.exp(2 * logs[0]) * sigmas**2 + np.exp(2 * logs[1])
        return float(np.mean(0.5 * np.log(variance) + 4.5 * np.log1p(errors**2 / (8 * variance))))

    bounds = [(0.0, np.log(5)), (np.log(5e-4), np.log(0.1))]
    scale, floor = np.exp(minimize(cost, [0.1, np.log(0.002)], bounds=bounds, method="Nelder-Mead").x)
    return float(scale), float(floor)


def _fit_gate(
    corpus: Corpus, rng: np.random.Generator, trunk: Trunk, aged: bool, effort: float, progress: Progress
) -> Layers:
    starts = corpus.starts(rng, corpus.weight, _GATE_JOINS, _GATE_JOIN_S)
    moments = list(corpus.replay(rng, starts, _GATE_JOIN_S))
    index = np.array([moment.place for moment in moments])
    condition = _condition(rng, corpus.soh[starts], aged)
    rows = np.vstack([np.column_stack([*np.broadcast_arrays(*m.past), condition]) for m in moments])
    outputs = ensemble.predict(trunk.layers, trunk.scale(rows)).mean(axis=0).reshape(*index.shape, 2)
    usable = np.array([moment.valid for moment in moments]) & (corpus.weight[index] > 0)
    columns = (
        SOC_OFFSET + SOC_SCALE * outputs[..., 0],
        outputs[..., 1],
        *(rows[:, features.NAMES.index(name)].reshape(index.shape) for name in YOUTHS),
        rows[:, features.C_RATE].reshape(index.shape) / (3600 * corpus.soh[index]),
        np.nan_to_num([moment.soc for moment in moments]),
        usable,
    )
    blocks = np.stack(columns, axis=-1).reshape(-1, _LOOP_STEPS, _GATE_JOINS, len(columns))
    loops = blocks.transpose(1, 0, 2, 3).reshape(_LOOP_STEPS, -1, len(columns))
    loops = loops[:, loops[0, :, -1] > 0].astype(np.float32)

    def loss(gate: Layers, loops: Any, key: Any) -> Any:
        pick, size, sign = jax.random.split(key, 3)
        batch = loops[:, jax.random.randint(pick, (64,), 0, loops.shape[1])]
        # Most loops start as the estimator does, from the first reading; some up to 30 points beside it.
        wrong = 0.3 * jnp.exp(-6 * jax.random.uniform(size, (64,))) * jax.random.normal(sign, (64,))
        wrong *= np.arange(64) < 16

        def step(soc: Any, second: Any) -> tuple[Any, Any]:
            reading, log_sigma, short, long, drawn, truth, counts = second.T
            counted = soc - drawn
            inputs = jnp.stack([(reading - counted) * GATE_SCALE, log_sigma, short, long], axis=-1)
            soc = counted + jax.nn.sigmoid(forward(gate, inputs)[:, 0] - 2) * (reading - counted)
            return soc, counts * jnp.sqrt((soc - truth) ** 2 + 0.002**2)

        return 100 * jax.lax.scan(step, batch[0, :, 0] + wrong, batch)[1][_RECOVERY_S:].mean()

    gate: Layers = Adam(loss).fit(
        init_layers(rng, (4, 8, 1)),
        loops,
        steps=int(1000 * effort),
        rate=0.03,
        report=lambda done: progress("Closing the loop", done),
    )
    return [gate[0], (gate[1][0], gate[1][1] - 2)]
