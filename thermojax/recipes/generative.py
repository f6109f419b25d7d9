"""The generator's recipe: its stages are trained as the decoder of a variational autoencoder.

Within a stage no unit is coupled to another, so training draws from the units' measured `Response`
in place of simulating. An encoder and a small convolutional network help to train,
and are then thrown away.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import PyTree

from thermojax.computers.generator import Generator, Stage
from thermojax.data.dataset import Dataset, check_dataset
from thermojax.data.preprocessing import Preprocessing
from thermojax.files import PathLike
from thermojax.physics.model.clock import Clock
from thermojax.physics.model.potential import Params, Physics, onsite_slope, require_network
from thermojax.physics.model.rescaling import Scale, natural_scale
from thermojax.physics.running.simulate import simulate
from thermojax.plumbing.progress import waiting
from thermojax.plumbing.shapes import Key
from thermojax.recipes.blank import require_alike
from thermojax.recipes.defaults import generator_recipe
from thermojax.recipes.driver import Budget, Driver, Phase
from thermojax.recipes.finishing import record_of, warn_if_over_budget
from thermojax.recipes.phases import cosine, steps_for
from thermojax.recipes.settings import GeneratorRecipe
from thermojax.training import Teacher
from thermojax.training.objectives.drawing import FIELD, Autoencoder, Drawing, Eye, Seeing
from thermojax.training.objectives.response import Response

MOST_UNITS = 2500
USUAL_CLOCK = Clock(0.2, 5e-4)
_LATENT_SHARE = 0.25  # of the clock: so short that the first stage's noise is nearly Gaussian
_MISFIT = 0.1  # thermal lengths, by which the curve may miss the units' measured response
_SAMPLED = 200  # pictures, whose mean energy is recorded
_FIRST_MULTIPLIER = 3.0  # this loss is about a hundred times a classifier's


class TrainedGenerator(NamedTuple):
    """What `train_generator` returns. It unpacks to `generator, history`.

    Attributes:
        generator: The trained `Generator`.
        history: A dictionary for each report, with the `step` reached, the mean `loss` since the
            last report, and whatever `monitor` returned. Under a heat budget it also has the
            Lagrange `multiplier`, and `budget_used`, the heat as a fraction of the budget.
    """

    generator: Generator
    history: list[dict[str, float]]

    @property
    def computer(self) -> Generator:
        """The generator, under the name that `Trained` has for it."""
        return self.generator


def train_generator(
    key: Key,
    dataset: Dataset,
    recipe: GeneratorRecipe | None = None,
    *,
    physics: Physics = Physics(),
    clock: Clock | None = None,
    checkpoints: PathLike | None = None,
    progress: bool = False,
    **options: PyTree,
) -> TrainedGenerator:
    """Train a generator of small grey pictures, as the decoder of a variational autoencoder.

    This is `train` with a `GeneratorRecipe`. If the pictures have labels, the generator can be
    asked for a class.

    Args:
        key: The source of all randomness.
        dataset: Grey pictures whose pixels run from 0 to 255, with or without labels.
        recipe: By default, settings that suit the number of pictures.
        physics: The units, which must all be alike, and the bath. By default the paper's.
        clock: The duration and the step of each stage but the first, which runs for a quarter as
            long. By default 0.2 and 0.0005, in the physics' own time scale.
        checkpoints: A folder to keep each phase's state in, and to resume from.
        progress: Whether to show progress bars. False by default.
        **options: Any of `monitor` (`params -> {name: number}`, which gets each stage's parameters
            and adds to the history), `report_every` (updates between reports), `average` (the last
            fraction of the run to average the parameters over), `balance` (labels `(rows,)` to show
            equally often), `transform` (`(key, batch) -> batch`, on pixels from 0 to 1 and labels)
            and `mesh` (devices to share each batch).

    Returns:
        A `TrainedGenerator`, with the `generator` and the `history`.

    Raises:
        ValueError: If the data are not such pictures, the generator would have over 2,500 units,
            the physics is not a network of like units with a smooth response to a force, or a
            `mask` is given.
        TypeError: If an option is unknown.
        DivergenceError: If training blows up. Its `computer` is the last good generator.
    """
    check_dataset(dataset)
    recipe = recipe or generator_recipe(dataset)
    driver = Driver.of(dataset, recipe, checkpoints, progress, options)
    return trained(key, driver, dataset, recipe, blank(dataset, recipe, physics, clock))


def blank(
    dataset: Dataset, recipe: GeneratorRecipe, physics: Physics, clock: Clock | None
) -> Generator:
    require_network(physics, "a GeneratorRecipe")
    require_alike(physics, "a GeneratorRecipe")
    shape, names = checked_shape(dataset, recipe), _labelled(dataset)[0]
    clock = clock or natural_scale(physics, 1).clock(USUAL_CLOCK)
    first_clock = Clock.about(_LATENT_SHARE * clock.duration, clock.dt)
    sizes = pairwise((0, recipe.latent, *recipe.hidden, math.prod(shape)))
    stages = tuple(
        Stage(Params.zeros(len(names) + before, units), physics, clock if before else first_clock)
        for before, units in sizes
    )
    return Generator(stages, Preprocessing(), shape, names)


def planned(dataset: Dataset, recipe: GeneratorRecipe, start: object) -> Generator:
    """The blank generator to train. A trained one is refused, since its encoder was not kept."""
    if not isinstance(start, Generator) or any(map(np.any, jax.tree.leaves(start.params))):
        raise ValueError(
            "a generator is trained from nothing, so takes no start: give physics= and clock="
        )
    return blank(dataset, recipe, *start.stages[-1][1:])


def trained(
    key: Key, driver: Driver, dataset: Dataset, recipe: GeneratorRecipe, start: Generator
) -> TrainedGenerator:
    driver.refuse("mask", by="a generator")
    measuring = jax.random.split(key, 4)[0]
    scale = natural_scale(start.stages[0].physics, 1)
    units, down = scale.inverse().physics(start.stages[0].physics), scale.inverse()
    first_clock, clock = (down.clock(start.stages[i].clock) for i in (0, -1))
    with waiting("measuring the units"):
        response = Response.measure(measuring, units, clock, tolerance=_MISFIT)
        free = Params.zeros(1, 100), jnp.zeros((1000, 1))
        codes = simulate(measuring, *free, physics=units, clock=first_clock).final
    built = partial(_built, start, scale, codes.std())
    model, _ = train_decoder(key, driver, dataset, recipe, response, units, built)

    generator = built(model)
    heat, work = generator.generate(key, _SAMPLED)[2:]
    warn_if_over_budget(recipe, heat.mean(), heat.std() / _SAMPLED**0.5)
    record = record_of("autoencoder", recipe, len(dataset), heat.mean(), work.mean())
    return TrainedGenerator(replace(generator, training=record), driver.history)


def train_decoder(
    key: Key,
    driver: Driver,
    dataset: Dataset,
    recipe: GeneratorRecipe,
    response: Response,
    units: Physics = Physics(),
    built: Callable[[Autoencoder], Generator] | None = None,
) -> tuple[Autoencoder, Drawing]:
    """Train the autoencoder for reduced `units` with this `response`. Also return its objective."""
    _, looking, starting, training = jax.random.split(key, 4)
    pixels = (dataset.inputs / np.float32(255)).astype(np.float32)
    names, labels = _labelled(dataset)
    labels = (_clusters(pixels) if labels is None else labels).astype(np.int32)
    steps = steps_for(recipe.epochs, len(pixels), recipe.batch_size)

    eye = Eye(int(labels.max()) + 1, checked_shape(dataset, recipe))
    looks = max(min(steps // 4, 2000), 1)
    adamw = optax.adamw(cosine(3e-3, looks), weight_decay=0.05)
    features = Phase("features", Seeing(eye), adamw, (pixels, labels), looks, batch_size=128)
    first_weights = eye.init(looking, jnp.asarray(pixels[:1]))
    eye_weights = Driver(**driver.for_a_teacher()).run(looking, features, first_weights).params

    drawing = Drawing(response, units, eye_weights, eye, len(names), recipe)
    adam = optax.adam(cosine(recipe.learning_rate, steps), b2=0.99)
    phase = Phase(
        "generator",
        drawing,
        optax.chain(optax.clip_by_global_norm(100.0), adam),
        (pixels, labels),
        steps,
        recipe.batch_size,
        budget=Budget(recipe.heat_budget, multiplier=_FIRST_MULTIPLIER, slight=_FIRST_MULTIPLIER),
        built=built,
    )
    guess = _first_guess(starting, len(names), pixels, recipe, units)
    return driver.run(training, phase, guess).params, drawing


def _labelled(dataset: Dataset) -> tuple[tuple[str, ...], np.ndarray | None]:
    """The classes that have pictures, and each picture's among them."""
    if dataset.targets is None or not dataset.schema.class_names:
        return (), None
    present, labels = np.unique(dataset.targets, return_inverse=True)
    return tuple(dataset.schema.class_names[i] for i in present), labels


def checked_shape(dataset: Dataset, recipe: GeneratorRecipe) -> tuple[int, ...]:
    """The pictures' height and width, if a generator can be made for them."""
    shape = dataset.schema.image_shape
    if shape is None or len(shape) != 2:
        raise ValueError(
            f"a generator needs grey pictures, not rows of shape {shape or dataset.schema.inputs}"
            + ": --grey turns colour ones grey" * (len(shape or ()) == 3)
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
    """Labels from k-means, for pictures that have none. Only the perceptual network uses them."""
    from scipy.cluster.vq import kmeans2

    sample = pixels[:: max(len(pixels) // 5000, 1)]
    centres = np.unique(sample, axis=0)
    centres = centres[np.random.default_rng(0).permutation(len(centres))[:50]]
    centres = kmeans2(sample, centres, minit="matrix")[0]
    return np.argmin(np.sum(centres**2, axis=1) - 2 * pixels @ centres.T, axis=1)


def _first_guess(
    key: Key, classes: int, pixels: np.ndarray, recipe: GeneratorRecipe, units: Physics
) -> Autoencoder:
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
    offsets = onsite_slope(units, rest) / FIELD
    layers[-1] = layers[-1][0] * jnp.asarray(pixels.std(axis=0), jnp.float32), offsets
    return Autoencoder(encoder, layers, black, jnp.log(span))


def _built(blank: Generator, scale: Scale, code_size: Array, model: Autoencoder) -> Generator:
    """The decoder as hardware, in the device's own units. A field is minus a force.

    It was trained on codes of deviation 1, where the first stage's have `code_size`.
    """
    classes, (first, *later) = len(blank.class_names), blank.stages
    stages, input_size = [first], code_size * scale.length
    for stage, (weights, offsets) in zip(later, model.brushed(blank.image_shape), strict=True):
        weights = weights.at[classes:].divide(input_size)
        uncoupled = jnp.zeros((len(offsets),) * 2, offsets.dtype)
        params = scale.params(Params(-FIELD * weights, uncoupled, -FIELD * offsets))
        stages.append(stage._replace(params=params))
        input_size = jnp.asarray(scale.length)
    std = 255 * math.exp(-model.log_span)
    readout = Preprocessing(-float(model.black) * std, std / scale.length)
    return replace(blank, stages=tuple(stages), readout=readout)
