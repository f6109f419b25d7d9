"""Recordings as the slow units feel them, frame by frame, and their distortions."""

import math
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from thermojax.data import signals
from thermojax.plumbing.shapes import Key
from thermojax.plumbing.trees import STATIC
from thermojax.recipes.listening.ear import RING_DOWN, Ear
from thermojax.recipes.listening.network import Blueprint

_SPEEDS, _NOISE_DB = (0.9, 1.1), (15, 45)


def varied(rng: np.random.Generator, raw: signals.Recordings) -> np.ndarray:
    """Each recording a little faster or slower, and with some hiss."""

    def one(row: np.ndarray) -> np.ndarray:
        row = signals.resampled(row, round(rng.uniform(*_SPEEDS), 2))[: signals.MAX_SAMPLES]
        hiss = row.std(axis=0) * 10 ** (-rng.uniform(*_NOISE_DB) / 20)
        return row + (hiss * rng.normal(size=row.shape)).astype(row.dtype)

    return signals.stacked([one(row) for row in signals.unstacked(raw)])


def framed(
    ear: Ear | None, blueprint: Blueprint, inputs: PyTree, frame: int, direct: bool
) -> PyTree:
    """The slow units' features for each frame, and each recording's length in frames.

    The features are the resonators' shifts and, if `direct`, the inputs' means. A recording takes
    up the last frames of its row.
    """
    (rows, time, channels), after = inputs.shape, 0 if ear is None else RING_DOWN
    parts = [] if ear is None else [ear.hear(blueprint.height, inputs, frame, blueprint.physics)[0]]
    if direct:
        whole = jnp.pad(jnp.nan_to_num(inputs), ((0, 0), (-time % frame, after * frame), (0, 0)))
        parts.append(whole.reshape(rows, -1, frame, channels).mean(axis=2))
    lengths = -(-jnp.sum(~jnp.isnan(inputs[..., 0]), axis=1) // frame) + after
    return jnp.concatenate(parts, axis=2), lengths


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Distortion:
    """Warps each row's frames into a window, at the start of it, and says when it is read.

    Attributes:
        stretch: How far the logarithms of its length and of its warp may go either way, and the
            most of it that is cut from each end.
        gain: The deviation of the logarithm of each gain: of a channel, or of a smooth band.
        noise: The deviation of what is added to each channel.
        window: The length of the window, in frames.
        tail: The frames between a recording's end and the reading.
        resonators: How many of the features, the first ones, come from resonators.
    """

    stretch: PyTree
    gain: PyTree
    noise: PyTree
    window: int = field(metadata=STATIC)
    tail: int = field(metadata=STATIC)
    resonators: int = field(metadata=STATIC)

    def __call__(self, key: Key, batch: PyTree) -> PyTree:
        frames, lengths, targets = batch
        keys = jax.random.split(key, len(frames))
        return *jax.vmap(self._one)(keys, frames, lengths), targets

    def _one(self, key: Key, frames: Array, length: Array) -> tuple[Array, Array]:
        timing, tilting, scaling, adding = jax.random.split(key, 4)
        draws = jax.random.uniform(timing, (2, 2), minval=-1)
        (longer, warp), cuts = (
            jnp.exp(self.stretch * draws[0]),
            self.stretch * draws[1].clip(0) ** 2,
        )
        kept = 1 - cuts.sum()
        new = jnp.round(length * kept * longer).clip(1, self.window - self.tail).astype(int)
        times = jnp.arange(self.window)
        share = (times / jnp.maximum(new - 1, 1)).clip(0, 1) ** warp
        place = len(frames) - length + (cuts[0] + kept * share) * (length - 1)
        left = jnp.floor(place).astype(int)
        part = (place - left)[:, None]
        frames = (1 - part) * frames[left] + part * frames[jnp.minimum(left + 1, len(frames) - 1)]

        heard, fed = jnp.split(frames, [self.resonators], axis=1)
        bands = np.cos(np.arange(4)[:, None] * np.linspace(0, math.pi, self.resonators))
        own = self.gain * jax.random.normal(scaling, (1, frames.shape[1]))
        gain = jnp.exp(
            self.gain * jax.random.normal(tilting, (1, 4)) @ bands + own[:, : self.resonators] / 2
        )
        heard *= gain / (1 + (gain - 1) * (-1.5 * heard).clip(0, 1))  # a loud one saturates
        fed = fed * jnp.exp(own[:, self.resonators :]) + self.noise * jax.random.normal(
            adding, fed.shape
        )
        frames = jnp.where(times[:, None] < new, jnp.hstack([heard, fed]), 0)
        return frames.astype(jnp.float32), new - 1 + self.tail
