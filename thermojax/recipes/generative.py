"""The generator's recipe: its stages are trained as the decoder of a variational autoencoder.

Within a stage no unit is coupled to another, so training draws from the units' measured `Response`
in place of simulating. An encoder and a small convolutional network help to train,
and are then thrown away.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import flax.linen as nn
import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Float, Int, PyTree
from scipy.cluster.vq import kmeans2
from scipy.ndimage import gaussian_filter1d

from thermojax.data.dataset import Dataset, check_dataset
from thermojax.data.preprocessing import Preprocessing
from thermojax.files import PathLike
from thermojax.generator import Generator, Stage
from thermojax.physics.model.clock import Clock
from thermojax.physics.model.potential import Params, Physics, onsite_energy, onsite_slope
from thermojax.physics.running.simulate import simulate
from thermojax.plumbing.shapes import Batch, Key, Scalar
from thermojax.plumbing.trees import STATIC
from thermojax.recipes.defaults import generator_recipe
from thermojax.recipes.phases import cosine, phase, record_of, steps_for
from thermojax.recipes.settings import GeneratorRecipe
from thermojax.training import Teacher, fit
from thermojax.training.objectives.response import Response, cheap_normal

Pixels = Float[Array, "batch pixels"]  # from 0 to 1
Labels = Int[Array, " batch"]

MOST_UNITS = 2500
_CLOCK = Clock(0.2, 5e-4)
_LATENT_CLOCK = Clock(0.05, 5e-4)  # so short that the first stage's noise is nearly Gaussian
_BLACK_MARGIN = 0.1  # of the span from black to white, so that noise leaves no specks
_SPECK_WEIGHT = 0.3
_BLUR = 0.6  # pixels. A hidden unit draws with a brush this wide, and so cannot draw specks.
_FIELD = 30.0  # kT, for one unit of a layer's weighted sum


class TrainedGenerator(NamedTuple):
    """A trained generator, and the `history` of its training as in `Fit`."""

    generator: Generator
    history: list[dict[str, float]]


def _patches(maps: Float[Array, "batch height width channels"]) -> Array:
    """Every second 4 × 4 window. XLA's own convolution is several times slower in a CPU's loop."""
    count, height, width, channels = maps.shape
    padded = jnp.pad(maps, ((0, 0), (1, 1 + height % 2), (1, 1 + width % 2), (0, 0)))
    cells = padded.reshape(count, padded.shape[1] // 2, 2, -1, 2 * channels).swapaxes(2, 3)
    cells = cells.reshape(*cells.shape[:3], -1)
    corners = cells[:, :-1, :-1], cells[:, :-1, 1:], cells[:, 1:, :-1], cells[:, 1:, 1:]
    return jnp.concatenate(corners, axis=-1)


class _Eye(nn.Module):
    """A small classifier, whose features say what looks alike."""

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
class _Seeing:
    """The objective that trains an `_Eye`."""

    eye: _Eye = field(metadata=STATIC)

    def __call__(self, key: Key, weights: PyTree, batch: PyTree) -> tuple[Scalar, PyTree]:
        def loss(weights: PyTree) -> Scalar:
            logits = self.eye.apply(weights, batch[0])[-1]
            return optax.softmax_cross_entropy_with_integer_labels(logits, batch[1]).mean()

        return jax.value_and_grad(loss)(weights)


class _Autoencoder(NamedTuple):
    encoder: Teacher
    layers: list[tuple[Array, Array]]  # weights and offsets, in units of _FIELD
    black: Scalar  # the position that a pixel reads as 0
    log_span: Scalar  # and how much further it reads as 255

    def brushed(self, shape: tuple[int, ...]) -> list[tuple[Array, Array]]:
        """The layers, with the last one's weights blurred across the picture."""
        *hidden, (weights, offsets) = self.layers
        down, across = (gaussian_filter1d(np.eye(n, dtype=np.float32), _BLUR) for n in shape)
        maps = jnp.einsum("nab,ac,bd->ncd", weights.reshape(-1, *shape), down, across)
        return [*hidden, (maps.reshape(weights.shape), offsets)]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Drawing:
    """The objective for batches `(pixels, labels)`.

    Encoded pictures must come back, pixel by pixel and to the eye. Pictures from pure noise must
    be spread as real ones are, and be read as the class that was asked for.
    """

    response: Response
    eye_weights: PyTree
    eye: _Eye = field(metadata=STATIC)
    classes: int = field(metadata=STATIC)
    recipe: GeneratorRecipe = field(metadata=STATIC)

    def __call__(self, key: Key, model: _Autoencoder, batch: PyTree) -> tuple[Scalar, PyTree]:
        return jax.value_and_grad(self._loss)(model, key, *batch)

    def _loss(self, model: _Autoencoder, key: Key, real: Pixels, labels: Labels) -> Scalar:
        recipe, count = self.recipe, len(real)
        coding, drawing = jax.random.split(key)
        asked = jax.nn.one_hot(labels, self.classes, dtype=real.dtype)
        mean, log_deviation = jnp.split(model.encoder(jnp.hstack([asked, real])), 2, axis=1)
        log_deviation -= 1
        noise, free = cheap_normal(coding, (2, *mean.shape))
        codes = jnp.vstack([mean + jnp.exp(log_deviation) * noise, free])
        levels, heat = self._draw(drawing, model, jnp.vstack([asked, asked]), codes)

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
        return loss + 2 * jax.nn.softplus(50 * (heat / recipe.heat_budget - 1))

    def _draw(self, key: Key, model: _Autoencoder, asked: Array, x: Batch) -> tuple[Pixels, Scalar]:
        heat = jnp.zeros((), x.dtype)
        keys = jax.random.split(key, len(model.layers))
        for each, (weights, offsets) in zip(keys, model.brushed(self.eye.shape), strict=True):
            force = _FIELD * (jnp.hstack([asked, x]) @ weights + offsets)
            x = self.response.draw(each, force)
            heat += jnp.sum(force * x - onsite_energy(Physics(), x)) / len(x)
        return (x - model.black) * jnp.exp(-model.log_span), heat


def _energy_distance(ours: Array, theirs: Array, labels: Labels) -> Scalar:
    """Székely's distance between two samples, class by class, less the term that is constant."""
    pairs = (labels[:, None] == labels) & ~jnp.eye(len(labels), dtype=bool)

    def mean_distance(a: Array, b: Array) -> Scalar:
        squares = jnp.sum(a**2, 1)[:, None] + jnp.sum(b**2, 1) - 2 * a @ b.T
        return jnp.sum(pairs * jnp.sqrt(jnp.maximum(squares, 1e-6))) / jnp.maximum(pairs.sum(), 1)

    return 2 * mean_distance(ours, theirs) - mean_distance(ours, ours)


def train_generator(
    key: Key,
    dataset: Dataset,
    recipe: GeneratorRecipe | None = None,
    *,
    checkpoints: PathLike | None = None,
    progress: bool = False,
    **options: PyTree,
) -> TrainedGenerator:
    """Train a generator, of the paper's units, on small grey pictures with or without labels.

    Args:
        key: The source of all randomness.
        dataset: Pictures whose pixels run from 0 to 255.
        recipe: By default, settings that suit the data.
        checkpoints: A folder to keep each phase's state in, and to resume from.
        progress: Whether to show progress bars.
        options: For `fit`: `mesh`, `average`, `report_every`.
    """
    check_dataset(dataset)
    recipe = recipe or generator_recipe(dataset)
    shape = checked_shape(dataset, recipe)
    measuring, looking, starting, training = jax.random.split(key, 4)
    pixels = (dataset.inputs / np.float32(255)).astype(np.float32)
    names: tuple[str, ...] = ()
    if dataset.targets is None or not dataset.schema.class_names:
        labels = _clusters(pixels)
    else:
        present, labels = np.unique(dataset.targets, return_inverse=True)
        names = tuple(dataset.schema.class_names[i] for i in present)
    data = pixels, labels.astype(np.int32)

    eye, steps = (
        _Eye(int(labels.max()) + 1, shape),
        steps_for(recipe.epochs, len(pixels), recipe.batch_size),
    )
    looks = max(min(steps // 4, 2000), 1)
    eye_weights = fit(
        looking,
        eye.init(looking, jnp.asarray(pixels[:1])),
        _Seeing(eye),
        optax.adamw(cosine(3e-3, looks), weight_decay=0.05),
        data,
        steps=looks,
        batch_size=128,
        **phase("features", checkpoints, progress),
    ).params
    response = Response.measure(measuring, Physics(), _CLOCK)
    model, history = fit(
        training,
        _first_guess(starting, len(names), pixels, recipe),
        _Drawing(response, eye_weights, eye, len(names), recipe),
        optax.chain(
            optax.clip_by_global_norm(100.0),
            optax.adam(cosine(recipe.learning_rate, steps), b2=0.99),
        ),
        data,
        steps=steps,
        batch_size=recipe.batch_size,
        **phase("generator", checkpoints, progress),
        **options,
    )
    generator = _built(measuring, model, shape, names)
    sample = generator.generate(key, 200)
    record = {"method": "autoencoder", "rows": len(dataset), "recipe": record_of(recipe)}
    record |= {"heat": sample.heat.mean(), "work": sample.work.mean()}
    return TrainedGenerator(replace(generator, training=record), history)


def checked_shape(dataset: Dataset, recipe: GeneratorRecipe) -> tuple[int, ...]:
    """The pictures' height and width, if a generator can be made for them."""
    shape = dataset.schema.image_shape
    if shape is None or len(shape) != 2:
        raise ValueError(
            f"a generator needs grey pictures, not rows of shape {shape or dataset.schema.inputs}"
        )
    if (units := recipe.latent + sum(recipe.hidden) + math.prod(shape)) > MOST_UNITS:
        raise ValueError(
            f"pictures of {shape[0]} × {shape[1]} would take {units:,} units, and the limit is "
            f"{MOST_UNITS:,}: make them smaller (--size 32)"
        )
    if dataset.inputs.min() < 0 or dataset.inputs.max() > 255:
        raise ValueError("a generator needs pixels from 0 to 255: rescale them")
    return shape


def _clusters(pixels: np.ndarray) -> np.ndarray:
    """Model-made labels for pictures that have none. Only the eye learns from them."""
    sample = pixels[:: max(len(pixels) // 5000, 1)]
    centres = np.unique(sample, axis=0)
    centres = centres[np.random.default_rng(0).permutation(len(centres))[:50]]
    centres = kmeans2(sample, centres, minit="matrix")[0]
    return np.argmin(np.sum(centres**2, axis=1) - 2 * pixels @ centres.T, axis=1)


def _first_guess(
    key: Key, classes: int, pixels: np.ndarray, recipe: GeneratorRecipe
) -> _Autoencoder:
    count = pixels.shape[1]
    sizes = recipe.latent, *recipe.hidden, count
    encoding, *keys = jax.random.split(key, len(sizes))
    encoder = Teacher.init(
        encoding, (classes + count, 384, 192, 2 * recipe.latent), activation=jax.nn.silu
    )
    layers = [
        (
            jax.random.normal(k, (classes + a, b), jnp.float32) * 0.3 / a**0.5,
            jnp.zeros(b, jnp.float32),
        )
        for k, a, b in zip(keys, sizes, sizes[1:], strict=False)
    ]
    # Start by drawing the mean picture, with the pixels that are always black left at rest.
    black, span = jnp.float32(1.3), jnp.float32(1.5)
    typical = jnp.asarray(pixels.mean(axis=0), jnp.float32)
    rest = black * jnp.minimum(10 * typical, 1) + span * typical
    offsets = onsite_slope(Physics(), rest) / _FIELD
    layers[-1] = layers[-1][0] * jnp.asarray(pixels.std(axis=0), jnp.float32), offsets
    return _Autoencoder(encoder, layers, black, jnp.log(span))


def _built(
    key: Key, model: _Autoencoder, shape: tuple[int, ...], names: tuple[str, ...]
) -> Generator:
    """The decoder as hardware. A field is minus a force."""
    classes = len(names)
    stages = [Stage(Params.zeros(classes, len(model.layers[0][0]) - classes), clock=_LATENT_CLOCK)]
    for weights, offsets in model.brushed(shape):
        if len(stages) == 1:  # it was trained on codes of deviation 1
            free = simulate(key, Params.zeros(1, 100), jnp.zeros((1000, 1)), clock=_LATENT_CLOCK)
            weights = weights.at[classes:].divide(free.final.std())
        uncoupled_units = jnp.zeros((len(offsets),) * 2, offsets.dtype)
        stages.append(
            Stage(Params(-_FIELD * weights, uncoupled_units, -_FIELD * offsets), clock=_CLOCK)
        )
    std = 255 * math.exp(-model.log_span)
    return Generator(tuple(stages), Preprocessing(-float(model.black) * std, std), shape, names)
