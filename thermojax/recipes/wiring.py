"""Choosing which few bonds a sparse computer has.

Its layers start fully connected, and are trained on the units' measured `Response`, as if each
layer settled before the next one moved. The weakest bonds are cut in rounds, with training between
them, until no unit or input has more than its share.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Bool, Float, PyTree

from thermojax.computer import Computer
from thermojax.files import PathLike
from thermojax.physics.model.bonds import Bonds
from thermojax.physics.model.potential import Params
from thermojax.plumbing.shapes import Inputs, Key, Scalar
from thermojax.plumbing.trees import STATIC
from thermojax.recipes.phases import cosine, phase, steps_for
from thermojax.recipes.settings import SparseRecipe
from thermojax.training import Transform, fit
from thermojax.training.objectives.response import Response

Layers = list[tuple[Array, Array]]  # weights and offsets, in units of each layer's gain

_SURPLUS = (math.inf, 12, 7, 4.5, 3, 2.2, 1.7, 1.35, 1.15, 1)  # the bonds kept, round by round
_FIRST_GAIN, _GAIN = 60.0, 8.0  # a first layer is driven hard, so that the next hardly moves it
_RATE = 0.012


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _LayerByLayer:
    """The objective for `Layers`. Bonds pull both ways, so a second pass adds the pull back."""

    response: Response
    mean: Float[Array, " inputs"]
    loss: Callable[[PyTree, PyTree], Array] = field(metadata=STATIC)

    def __call__(self, key: Key, layers: Layers, batch: PyTree) -> tuple[Scalar, Layers]:
        return jax.value_and_grad(self._value)(layers, key, *batch)

    def _value(self, layers: Layers, key: Key, inputs: Inputs, targets: PyTree) -> Scalar:
        (feeds, offsets), *later = layers
        forces = [_FIRST_GAIN * ((inputs - self.mean) @ feeds + offsets)]
        for weights, offsets in later:
            forces.append(_GAIN * (self.response.mean(forces[-1]) @ weights + offsets))
        x = None
        for i, each in enumerate(jax.random.split(key, len(layers))):
            force = forces[0] if x is None else _GAIN * (x @ layers[i][0] + layers[i][1])
            if i < len(later):
                force += _GAIN * self.response.mean(forces[i + 1]) @ later[i][0].T
            x = self.response.draw(each, force)
        return self.loss(x, targets)


def learn_wiring(
    key: Key,
    computer: Computer,
    data: tuple[np.ndarray, np.ndarray],
    recipe: SparseRecipe,
    loss: Callable[[PyTree, PyTree], Array],
    transform: Transform | None,
    checkpoints: PathLike | None,
    progress: bool,
) -> Params:
    """Sparse parameters for a computer in reduced units, close to where training will end."""
    inputs, sizes = data[0], (data[0].shape[1], *recipe.layers, computer.outputs)
    mean, spread = inputs.mean(axis=0), inputs.std(axis=0)
    objective = _LayerByLayer(
        Response.measure(key, computer.physics, computer.clock), jnp.asarray(mean), loss
    )
    layers = [
        (0.3 * jax.random.normal(each, (a, b), inputs.dtype) / a**0.5, jnp.zeros(b, inputs.dtype))
        for each, (a, b) in zip(jax.random.split(key, len(sizes) - 1), pairwise(sizes), strict=True)
    ]
    steps = steps_for(recipe.wiring_epochs / 2, len(inputs), recipe.batch_size)
    steady = optax.adamw(_RATE / 2, weight_decay=0.05)
    for number, surplus in enumerate(_SURPLUS):
        importance = [np.abs(layers[0][0]) * spread[:, None], *(np.abs(w) for w, _ in layers[1:])]
        masks = _strongest(importance, recipe.bonds, surplus)
        last = surplus == 1
        layers = fit(
            jax.random.fold_in(key, number),
            [(w * mask, b) for (w, b), mask in zip(layers, masks, strict=True)],
            objective,
            optax.adamw(cosine(_RATE, steps), weight_decay=0.01) if last else steady,
            data,
            steps=steps if last else math.ceil(steps / (len(_SURPLUS) - 1)),
            batch_size=recipe.batch_size,
            transform=transform,
            mask=[(mask, True) for mask in masks],
            report_every=math.ceil(steps / (len(_SURPLUS) - 1)),
            **phase(f"wiring{number}", checkpoints, progress),
        ).params
    return _as_params(layers, masks, mean)


def _strongest(
    importance: list[np.ndarray], bonds: int, surplus: float
) -> list[Bool[np.ndarray, "_ _"]]:
    """The bonds to keep, from the outputs back. A layer takes what the later one has left it."""
    masks, free = [], np.full(importance[-1].shape[1], bonds * surplus)
    for depth, strengths in reversed(list(enumerate(importance))):
        sources = len(strengths)
        share = (
            min(math.ceil(free.sum() / sources / surplus), bonds // 2)
            if depth and surplus < math.inf
            else bonds
        )
        spare, mask = np.full(sources, share * surplus), np.zeros(strengths.shape, bool)
        for flat in np.argsort(-strengths, axis=None, kind="stable")[
            : np.count_nonzero(strengths)
        ].tolist():
            i, j = divmod(flat, strengths.shape[1])
            if spare[i] >= 1 and free[j] >= 1:
                mask[i, j], spare[i], free[j] = True, spare[i] - 1, free[j] - 1
        masks.append(mask)
        free = bonds * surplus - mask.sum(axis=1).astype(float)
    return masks[::-1]


def _as_params(layers: Layers, masks: list[np.ndarray], mean: np.ndarray) -> Params:
    """A field is minus a force."""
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
