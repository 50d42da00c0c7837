"""Fitting several networks side by side, each first with some files held out."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from bmsd.training.mlp import Adam, Layers, forward

_CHUNK_ROWS = 50_000


def predict(layers: Layers, rows: Any) -> NDArray[np.float32]:
    """Every member's outputs, as (members, rows, outputs)."""
    for_members = jax.jit(forward)
    padded = np.pad(rows, ((0, -len(rows) % _CHUNK_ROWS), (0, 0)))  # one shape, so one compilation
    chunks = [for_members(layers, chunk) for chunk in padded.reshape(-1, _CHUNK_ROWS, rows.shape[1])]
    return np.concatenate(chunks, axis=1)[:, : len(rows)]


def fit_members(
    layers: Layers,
    rows: Any,
    targets: Any,
    held_out: NDArray[np.bool_],
    loss: Callable[[Any, Any], Any],
    *,
    steps: int,
    rate: float,
    batch: int,
    weight_decay: float,
    report: Callable[[float], None],
) -> tuple[Layers, list[Any], list[Any]]:
    """Fit without each member's held-out rows, then go on with all.

    Returns the layers, and each member's outputs and targets on its held-out rows between the two fits.
    """
    rng, members = np.random.default_rng(0), len(held_out)

    def batch_loss(layers: Layers, data: Any, key: Any) -> Any:
        rows, targets, choices = data
        # The choices are shuffled, so a slice of them is a random batch.
        start = jax.random.randint(key, (), 0, choices.shape[1] - batch + 1)
        chosen = jax.lax.dynamic_slice_in_dim(choices, start, batch, axis=1)
        return loss(forward(layers, rows[chosen]), targets[chosen])

    def choices(allowed: NDArray[np.bool_]) -> NDArray[np.int32]:
        size = max(len(rows), 8 * batch)
        pools = [np.flatnonzero(mask if mask.any() else ~mask) for mask in allowed]
        return np.array([np.resize(rng.permutation(pool), size) for pool in pools], np.int32)

    adam = Adam(batch_loss, weight_decay)
    first = (rows, targets, choices(~held_out))
    layers = adam.fit(layers, first, steps=steps * 2 // 5, rate=rate, report=lambda done: report(0.4 * done))
    some = slice(None, None, max(1, len(rows) // 300_000))
    outputs, unseen = predict(layers, rows[some]), held_out[:, some]
    unseen = np.where(unseen.any(axis=1, keepdims=True), unseen, True)

    second = (rows, targets, choices(np.ones_like(held_out)))
    layers = adam.fit(
        layers,
        second,
        steps=steps * 3 // 5,
        rate=rate / 2,
        seed=1,
        report=lambda done: report(0.4 + 0.6 * done),
    )
    return layers, [outputs[n, unseen[n]] for n in range(members)], [targets[some][mask] for mask in unseen]


def side_by_side(layers: Layers) -> Layers:
    """The members as one wide network, whose outputs are theirs one after another."""
    (weights, bias), *rest = layers
    return [(np.hstack(weights), bias.ravel()), *((block_diag(*w), b.ravel()) for w, b in rest)]


def apart(layers: Layers, members: int) -> Layers:
    """The reverse of `side_by_side`."""
    (weights, bias), *rest = layers
    stacks = [(np.array(np.hsplit(weights, members)), bias)]
    for weights, bias in rest:
        blocks = [np.hsplit(band, members)[n] for n, band in enumerate(np.vsplit(weights, members))]
        stacks.append((np.array(blocks), bias))
    return [(w.astype(np.float32), b.reshape(members, 1, -1).astype(np.float32)) for w, b in stacks]
