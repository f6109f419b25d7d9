"""The objectives of a generator: a perceptual network, and the autoencoder that it judges."""

from dataclasses import dataclass, field
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Float, Int, PyTree

from thermojax.physics.model.potential import Physics, in_kT, onsite_energy
from thermojax.plumbing.shapes import Batch, Key, Scalar
from thermojax.plumbing.trees import STATIC
from thermojax.training.objectives.response import Response, cheap_normal
from thermojax.training.teachers.network import Teacher

Pixels = Float[Array, "batch pixels"]  # from 0 to 1
Labels = Int[Array, " batch"]

_BLACK_MARGIN = 0.1  # of the span from black to white, so that noise leaves no specks
_SPECK_WEIGHT = 0.3
_BLUR = 0.6  # pixels. The last layer's weights are blurred this much, so cannot draw specks.
FIELD = 30.0  # kT, for one unit of a layer's weighted sum


def _patches(maps: Float[Array, "batch height width channels"]) -> Array:
    """Every second 4 × 4 window. XLA's own convolution is several times slower in a CPU's loop."""
    count, height, width, channels = maps.shape
    padded = jnp.pad(maps, ((0, 0), (1, 1 + height % 2), (1, 1 + width % 2), (0, 0)))
    cells = padded.reshape(count, padded.shape[1] // 2, 2, -1, 2 * channels).swapaxes(2, 3)
    cells = cells.reshape(*cells.shape[:3], -1)
    corners = cells[:, :-1, :-1], cells[:, :-1, 1:], cells[:, 1:, :-1], cells[:, 1:, 1:]
    return jnp.concatenate(corners, axis=-1)


class Eye(nn.Module):
    """The perceptual network: a small classifier, whose features measure how alike pictures are."""

    classes: int
    shape: tuple[int, ...]

    @nn.compact
    def __call__(self, pixels: Pixels) -> tuple[Array, Array, Array]:
        x = nn.relu(nn.Dense(16)(_patches(pixels.reshape(-1, *self.shape, 1))))
        strokes = nn.relu(nn.Dense(32)(_patches(x))).reshape(len(pixels), -1)
        parts = nn.relu(nn.Dense(128)(strokes))
        return strokes, parts, nn.Dense(self.classes)(parts)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Seeing:
    """The objective that trains an `Eye`: the cross-entropy on batches `(pixels, labels)`."""

    eye: Eye = field(metadata=STATIC)

    def __call__(self, key: Key, weights: PyTree, batch: PyTree) -> tuple[Scalar, PyTree]:
        def loss(weights: PyTree) -> Scalar:
            logits = self.eye.apply(weights, batch[0])[-1]
            return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()

        return jax.value_and_grad(loss)(weights)


class Autoencoder(NamedTuple):
    """What training adjusts: a digital encoder, and the decoder that becomes the generator."""

    encoder: Teacher
    layers: list[tuple[Array, Array]]  # weights and offsets, in units of FIELD
    black: Scalar  # the position that a pixel reads as 0
    log_span: Scalar  # and how much further it reads as 255

    def brushed(self, shape: tuple[int, ...]) -> list[tuple[Array, Array]]:
        """The layers, with the last one's weights blurred across the picture."""
        from scipy.ndimage import gaussian_filter1d

        *hidden, (weights, offsets) = self.layers
        down, across = (gaussian_filter1d(np.eye(n, dtype=np.float32), _BLUR) for n in shape)
        maps = jnp.einsum("nab,ac,bd->ncd", weights.reshape(-1, *shape), down, across)
        return [*hidden, (maps.reshape(weights.shape), offsets)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Drawing:
    """The variational autoencoder's objective, for batches `(pixels, labels)`.

    Encoded pictures must be reconstructed, both pixel by pixel and in the features of the
    perceptual network `eye`. Pictures from pure noise must be distributed as real ones are, and be
    classified as the class that was asked for. The `recipe` has each term's weight.
    """

    response: Response
    units: Physics
    eye_weights: PyTree
    eye: Eye = field(metadata=STATIC)
    classes: int = field(metadata=STATIC)
    recipe: PyTree = field(metadata=STATIC)

    def __call__(self, key: Key, model: Autoencoder, batch: PyTree) -> tuple[Scalar, Autoencoder]:
        return jax.value_and_grad(lambda each: self.loss_and_heat(key, each, batch)[0])(model)

    def loss_and_heat(self, key: Key, model: Autoencoder, batch: PyTree) -> tuple[Scalar, Scalar]:
        (real, labels), recipe, count = batch, self.recipe, len(batch[0])
        coding, drawing = jax.random.split(key)
        asked = jax.nn.one_hot(labels, self.classes, dtype=real.dtype)
        mean, log_deviation = jnp.split(model.encoder(jnp.hstack([asked, real])), 2, axis=1)
        log_deviation -= 1
        noise, free = cheap_normal(coding, (2, *mean.shape))
        codes = jnp.vstack([mean + jnp.exp(log_deviation) * noise, free])
        levels, heat = self.draw(drawing, model, jnp.vstack([asked, asked]), codes)

        # Beyond black or white is no error, if that is what the pixel should be.
        error = levels[:count] - real
        error = jnp.where(real < 0.02, jnp.maximum(error + _BLACK_MARGIN, 0), error)
        error = jnp.where(real > 0.98, jnp.minimum(error, 0), error)
        seen: PyTree = self.eye.apply(self.eye_weights, levels.clip(0, 1))
        truth: PyTree = self.eye.apply(self.eye_weights, real)
        likeness = spread = jnp.zeros((), real.dtype)
        for ours, theirs in zip(seen[:2], truth[:2], strict=True):
            size = jnp.sqrt(theirs.var(axis=0).sum()) + 1e-6
            likeness += jnp.sum((ours[:count] - theirs) ** 2) / size**2 / count
            spread += _energy_distance(
                ours[count:] / size, theirs / size, labels * (self.classes > 0)
            )
        code_cost = jnp.sum(mean**2 + jnp.exp(2 * log_deviation) - 2 * log_deviation - 1) / 2
        specks = jnp.sum(jnp.where(real < 0.02, error, 0))  # a square would overlook faint ones
        loss = (
            (jnp.sum(error**2) + _SPECK_WEIGHT * specks) * 784 / real.shape[1]
            + recipe.code_weight * code_cost
        ) / count
        loss += recipe.likeness_weight * likeness + recipe.spread_weight * spread
        if self.classes:
            misread = optax.softmax_cross_entropy_with_integer_labels(seen[-1][count:], labels)
            loss += recipe.class_weight * misread.mean()
        return loss, heat

    def draw(self, key: Key, model: Autoencoder, asked: Array, x: Batch) -> tuple[Pixels, Scalar]:
        """Decode latent codes `x` for the one-hot classes `asked`. Also returns the mean heat."""
        heat = jnp.zeros((), x.dtype)
        keys = jax.random.split(key, len(model.layers))
        for each, (weights, offsets) in zip(keys, model.brushed(self.eye.shape), strict=True):
            force = FIELD * (jnp.hstack([asked, x]) @ weights + offsets)
            x = self.response.draw(each, force)
            heat += jnp.sum(force * x - onsite_energy(self.units, x)) / len(x)
        return (x - model.black) * jnp.exp(-model.log_span), in_kT(heat, self.units.kT)


def _energy_distance(ours: Array, theirs: Array, labels: Labels) -> Scalar:
    """Székely's energy distance between two samples, class by class, less its constant term."""
    pairs = (labels[:, None] == labels) & ~jnp.eye(len(labels), dtype=bool)

    def mean_distance(a: Array, b: Array) -> Scalar:
        squares = jnp.sum(a**2, 1)[:, None] + jnp.sum(b**2, 1) - 2 * a @ b.T
        return jnp.sum(pairs * jnp.sqrt(jnp.maximum(squares, 1e-6))) / jnp.maximum(pairs.sum(), 1)

    return 2 * mean_distance(ours, theirs) - mean_distance(ours, ours)
