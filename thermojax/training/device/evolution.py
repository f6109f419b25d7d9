"""Retraining a device as a black box, by an evolution strategy.

The strategy is that of Salimans et al. (2017): mirrored Gaussian perturbations estimate the
gradient of the smoothed loss. That makes it one more objective for `fit` and optax.
"""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.flatten_util import ravel_pytree
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from thermojax.physics.model.potential import Params
from thermojax.training.fitting.loop import fit
from thermojax.training.fitting.masks import full_mask
from thermojax.training.fitting.optimizer import scale_each

Device = Callable[[Params, np.ndarray], ArrayLike]


class Retrained(NamedTuple):
    """What `retrain` returns. It unpacks to `params, history, trajectories`.

    Attributes:
        params: What to program into the device.
        history: A dictionary for each report, with the `step` (the generation) reached, the mean
            `loss` of the trials since the last report, and whatever `monitor` returned.
        trajectories: How many runs of the device the search took, which is generations × population
            × batch size.
    """

    params: Params
    history: list[dict[str, float]]
    trajectories: int


class _Evolution:
    """The objective that estimates a gradient from mirrored perturbations of the parameters.

    Perturbations and gradients are in units of `sigma`, so that one learning rate suits all.
    """

    traceable: ClassVar[bool] = False

    def __init__(self, device: Device, loss: Callable, sigma: Params, pairs: int) -> None:
        self._device, self._loss, self._pairs = device, jax.jit(loss), pairs
        self._sigma, self._unravel = ravel_pytree(sigma)

    def __call__(self, key: Array, params: Params, batch: PyTree) -> tuple[Array, Params]:
        centre = ravel_pytree(params)[0]
        free = np.flatnonzero(self._sigma)
        noise = jax.random.normal(key, (self._pairs, len(free)))
        losses = np.zeros((self._pairs, 2))
        for pair, direction in enumerate(noise):
            move = jnp.zeros_like(centre).at[free].set(self._sigma[free] * direction)
            losses[pair] = [
                self._measure(centre + move, *batch),
                self._measure(centre - move, *batch),
            ]
        slope = jnp.asarray(losses[:, 0] - losses[:, 1]) @ noise / (2 * self._pairs)
        return jnp.asarray(losses.mean()), self._unravel(jnp.zeros_like(centre).at[free].set(slope))

    def _measure(self, flat: Array, inputs: Array, targets: Array) -> float:
        outputs = np.asarray(self._device(self._unravel(flat), np.asarray(inputs)))
        if outputs.ndim != 2 or len(outputs) != len(inputs):
            raise ValueError(
                f"the device must return ({len(inputs)}, outputs), not {outputs.shape}"
            )
        return float(self._loss(outputs, targets))


def retrain(
    key: Array,
    device: Device,
    params: Params,
    data: tuple[ArrayLike, ArrayLike],
    loss: Callable[[Array, Array], Array],
    *,
    tunable: PyTree,
    sigma: float | Params,
    generations: int = 100,
    population: int = 32,
    batch_size: int = 256,
    learning_rate: float = 0.5,
    **options: PyTree,
) -> Retrained:
    """Tune a device that can only be programmed and run, by an evolution strategy.

    Mirrored Gaussian perturbations ε estimate the gradient of the smoothed loss L (Salimans et al.,
    2017), and Adam follows it:

        σ ∂L/∂θ ≈ ⟨ε (L(θ + σε) − L(θ − σε))⟩ / 2

    Args:
        key: The source of perturbations and batches.
        device: `(params, inputs) -> outputs`, from `(B, inputs)` to `(B, outputs)`, one trajectory
            per row. Any Python function: it is never traced or differentiated, so real hardware can
            stand behind it.
        params: What is programmed now.
        data: Training inputs `(rows, inputs)`, as the device takes them, and a target for each row.
        loss: `(outputs, targets) -> number`, such as a `CrossEntropy`. It is compiled with `jit`.
        tunable: A `Params` of booleans, or of one boolean per array. Nothing else is touched.
        sigma: σ, the standard deviation of a perturbation, in the parameters' own units: a number,
            or a `Params` of them.
        generations: The number of updates, 100 by default.
        population: Trials per generation, an even number, 32 by default. All see the same batch.
        batch_size: B, the rows per trial, 256 by default.
        learning_rate: Adam's first step, in units of `sigma`, 0.5 by default. It decays to zero.
        **options: Keywords for `fit`: `progress` (a bar's label), `checkpoint` (a file to resume
            from), `notes` (JSON for it to keep), `monitor` (`params -> {name: number}`),
            `report_every` (generations between reports), `average` (the last fraction of the run to
            average over), `balance` (a class label for each row) and `transform`
            (`(key, batch) -> batch`).

    Returns:
        A `Retrained`, with the new `params`, the `history`, and the `trajectories` that were spent.

    Raises:
        ValueError: If `population` is odd or under 2, nothing can be tuned, or the device does not
            return `(B, outputs)`.
        DivergenceError: If the loss stops being finite. Its `params` are the last good ones.
    """
    if population < 2 or population % 2:
        raise ValueError(f"the population comes in mirrored pairs, so cannot be {population}")
    mask = full_mask(params, tunable)
    scale = jax.tree.map(
        lambda size, branch: jax.tree.map(lambda m: jnp.where(m, size, 0.0), branch), sigma, mask
    )
    if not any((array > 0).any() for array in jax.tree.leaves(scale)):
        raise ValueError("nothing can be tuned: tunable is all False, or sigma is not positive")
    optimizer = optax.chain(
        optax.adam(optax.cosine_decay_schedule(learning_rate, max(generations, 1))),
        scale_each(scale),
    )
    objective = _Evolution(device, loss, scale, population // 2)
    result = fit(
        key,
        params,
        objective,
        optimizer,
        data,
        steps=generations,
        batch_size=batch_size,
        mask=mask,
        **options,
    )
    return Retrained(*result, generations * population * batch_size)
