"""Choosing which few bonds a sparse computer has.

Its layers start fully connected, and are trained on the units' measured `Response`, as if each
layer settled before the next one moved. The weakest bonds are cut in rounds, with training between
them, until no unit or input has more than its share.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Bool, PyTree

from thermojax.physics.model.bonds import Bonds
from thermojax.physics.model.potential import Params
from thermojax.plumbing.shapes import Key
from thermojax.recipes.driver import Budget, Driver, Phase
from thermojax.recipes.phases import cosine, steps_for
from thermojax.recipes.settings import Wiring
from thermojax.training import Transform
from thermojax.training.fitting.budget import settled_multiplier
from thermojax.training.objectives.layered import Layered, Link

Layers = list[tuple[Array, Array]]  # weights and offsets, in units of each layer's gain

_SURPLUS = (math.inf, 12, 7, 4.5, 3, 2.2, 1.7, 1.35, 1.15, 1)  # bonds kept / allowed, each round
_FIRST_GAIN, _GAIN = 60.0, 8.0  # a first layer is driven hard, so that the next hardly moves it
_RATE = 0.012


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Dense(Layered):
    """The objective for `Layers`, whose offsets are those of inputs with this `mean`."""

    mean: PyTree = None

    def forces(self, params: PyTree, inputs: Array) -> tuple[Array, Sequence[Link]]:
        def felt(weights: Array, offsets: Array, x: Array, gain: float = _GAIN) -> Array:
            return gain * (weights.T @ x + offsets[:, None])

        (feeds, offsets), *later = params
        links = [(partial(felt, w, b), partial(felt, w.T, 0 * w[:, 0])) for w, b in later]
        return felt(feeds, offsets, (inputs - self.mean).T, _FIRST_GAIN), links


def learn_wiring(
    key: Key,
    driver: Driver,
    layered: Layered,
    data: tuple[np.ndarray, np.ndarray],
    wiring: Wiring,
    budget: float | None,
    batch_size: int,
    transform: Transform | None,
) -> Params:
    """Train dense layers, prune them by magnitude, and return sparse `Params` in reduced units."""
    inputs, sizes = data[0], (data[0].shape[1], *layered.sizes)
    mean, spread = inputs.mean(axis=0), inputs.std(axis=0)
    dense: PyTree = _Dense(**vars(replace(layered, sweeps=1)), mean=jnp.asarray(mean))
    layers = [
        (0.3 * jax.random.normal(each, (a, b), inputs.dtype) / a**0.5, jnp.zeros(b, inputs.dtype))
        for each, (a, b) in zip(jax.random.split(key, len(sizes) - 1), pairwise(sizes), strict=True)
    ]
    steps = steps_for(wiring.epochs / 2, len(inputs), batch_size)
    steady = optax.adamw(_RATE / 2, weight_decay=0.05)
    short = math.ceil(steps / (len(_SURPLUS) - 1))
    if wiring.layer_epochs:  # they will do the last round's work, and faster
        steps = short = math.ceil(2 * steps / len(_SURPLUS))
    multiplier, total = None, steps + short * (len(_SURPLUS) - 1)
    for number, surplus in enumerate(_SURPLUS):
        importance = [np.abs(layers[0][0]) * spread[:, None], *(np.abs(w) for w, _ in layers[1:])]
        masks = _strongest(importance, wiring, surplus)
        last = surplus == 1
        phase = Phase(
            f"wiring{number}",
            dense,
            optax.adamw(cosine(_RATE, steps), weight_decay=0.01) if last else steady,
            data,
            steps if last else short,
            batch_size,
            transform=transform,
            mask=[(mask, True) for mask in masks],
            budget=Budget(budget, multiplier=multiplier, steps=total),
            report_every=short,
        )
        kept = [(w * mask, b) for (w, b), mask in zip(layers, masks, strict=True)]
        layers, history = driver.run(jax.random.fold_in(key, number), phase, kept)
        multiplier = settled_multiplier(history)
    return _as_params(layers, masks, mean)


def _strongest(
    importance: list[np.ndarray], wiring: Wiring, surplus: float
) -> list[Bool[np.ndarray, "_ _"]]:
    """The bonds to keep, from the outputs back. A layer takes what the later one has left it."""
    bonds, masks = wiring.bonds, []
    whole = surplus // 1 if wiring.regrow and surplus < 3 else surplus  # as the sources' share is
    free = np.full(importance[-1].shape[1], bonds * whole)
    for depth, strengths in reversed(list(enumerate(importance))):
        sources = len(strengths)
        share = (
            min(math.ceil(free.sum() / sources / surplus), bonds // 2)
            if depth and surplus < math.inf
            else bonds
        )
        spare, mask = np.full(sources, share * surplus), np.zeros(strengths.shape, bool)
        candidates = None if wiring.regrow and depth else np.count_nonzero(strengths)
        for flat in np.argsort(-strengths, axis=None, kind="stable")[:candidates].tolist():
            i, j = divmod(flat, strengths.shape[1])
            if spare[i] >= 1 and free[j] >= 1:
                mask[i, j], spare[i], free[j] = True, spare[i] - 1, free[j] - 1
        masks.append(mask)
        free = bonds * surplus - mask.sum(axis=1).astype(float)
    return masks[::-1]


def _as_params(layers: Layers, masks: list[np.ndarray], mean: np.ndarray) -> Params:
    """The pruned layers as `Params`. The signs flip, since a field is minus a force."""
    (feeds, offsets), *later = layers
    starts = np.cumsum([0, *(len(b) for _, b in layers)])
    pairs = [np.argwhere(mask) + starts[i : i + 2] for i, mask in enumerate(masks[1:])]
    strengths = [-_GAIN * w[mask] for (w, _), mask in zip(later, masks[1:], strict=True)]
    biases = [-_FIRST_GAIN * (offsets - mean @ feeds), *(-_GAIN * b for _, b in later)]
    return Params(
        Bonds(np.argwhere(masks[0]), -_FIRST_GAIN * feeds[masks[0]], inputs=len(mean)),
        Bonds(np.concatenate(pairs), jnp.concatenate(strengths)),
        jnp.concatenate(biases),
    )
