"""Settings that adapt to the data."""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import pdist, squareform

from thermojax.computer import Computer
from thermojax.data import Dataset, Preprocessing
from thermojax.physics.model.clock import Clock
from thermojax.physics.model.rescaling import natural_scale
from thermojax.recipes.settings import (
    ActionRecipe,
    GeneratorRecipe,
    KernelRecipe,
    PathwiseRecipe,
    Recipe,
    StreamRecipe,
    TeacherRecipe,
    as_kind,
)
from thermojax.training import Augment, InputNoise

_SHARP_ROWS, _KERNEL_ROWS = 500, 6000


def default_recipe(
    dataset: Dataset,
    method: str = "pathwise",
    hidden: int = 64,
    heat_budget: float = 10_000.0,
    *,
    start: Computer | None = None,
    stream: bool = False,
) -> Recipe:
    """Settings that suit the data's size and kind.

    Args:
        dataset: The training data.
        method: `"pathwise"` or `"action"`.
        hidden: The computer's hidden units, which the action method's teacher must match.
        heat_budget: For pathwise training, in kT. A low one takes smaller steps.
        start: The computer to be trained, whose size and clock then count too.
        stream: Whether it is never to be reset. A `start` with a fade implies it.
    """
    if method not in ("pathwise", "action"):
        raise ValueError(f"unknown method {method!r}: choose from pathwise, action")
    if method == "action":
        return _action(dataset, len(start.params.biases) - start.outputs if start else hidden)
    stream, longer = stream or bool(start and start.fade), _clock_length(start)
    # A stream does far less work than a reset costs in heat, and the less the slower it is. So a
    # small budget affords it the fields of a larger one.
    afforded = (
        math.sqrt(heat_budget * max(longer, 1) * 1e4) if stream and heat_budget > 0 else heat_budget
    )
    recipe = smooth_recipe(dataset, afforded)
    if isinstance(recipe.augment, InputNoise) and len(dataset) >= _SHARP_ROWS:
        recipe = _sharpened(recipe, len(dataset), recipe.augment)
    # A long clock needs more coarse steps, and in a short one couplings have less time to act.
    steps = round(recipe.coarse_steps * max(longer, 1) ** 0.25)
    rate = recipe.coupling_rate / longer**0.5
    recipe = replace(recipe, heat_budget=heat_budget, coarse_steps=steps, coupling_rate=rate)
    if not stream:
        return recipe
    if isinstance(recipe.augment, InputNoise):  # a table gets few steps to move stiff outputs
        recipe = replace(recipe, learning_rate=recipe.learning_rate / _field_size(afforded))
    settled = round(min(max(1 - 0.6 / longer, 0.4), 0.9), 2)
    # Against a teacher's soft labels, a larger scale would leave the outputs within the noise.
    scale = recipe.scale if recipe.teacher else 8.0 if heat_budget > 500 else 12.0
    return replace(as_kind(StreamRecipe, recipe), fade_end=settled, scale=scale, weight_decay=0.005)


def _clock_length(computer: Computer | None) -> float:
    """How many times the paper's its duration is, each in its own device's time."""
    if computer is None:
        return 1.0
    time = natural_scale(computer.physics, len(computer.params.biases)).time
    return float(f"{computer.clock.duration / time / Clock().duration:.3g}")


def _sharpened(recipe: PathwiseRecipe, rows: int, noise: InputNoise) -> PathwiseRecipe:
    """With enough rows, a table's boundaries can be learned as sharp as they are."""
    taught = rows <= _KERNEL_ROWS
    batch_size = 128 if taught else 256
    examples = batch_size * min(3 * rows, 4500 if taught else 6000)
    jitter = round(0.6 * min(noise.deviation, 0.5), 3)
    return replace(
        recipe,
        epochs=max(examples / rows, recipe.epochs),
        batch_size=batch_size,
        learning_rate=recipe.learning_rate * 1.75 * (256 / recipe.batch_size) ** 0.5,
        coupling_rate=recipe.coupling_rate * 5 / 3,
        weight_decay=0.003,
        scale=8.0,
        augment=InputNoise(jitter),
        teacher=KernelRecipe() if taught else None,
        teacher_temperature=0.04,
    )


def smooth_recipe(dataset: Dataset, heat_budget: float) -> PathwiseRecipe:
    """The settings for pictures, and for a table with few rows."""
    if not 0 < heat_budget < math.inf:
        raise ValueError(f"the heat budget must be positive, not {heat_budget}")
    rows, shape = len(dataset), dataset.schema.image_shape or ()
    batch_size = min(max(2 ** round(math.log2(rows / 64)), 64), 256)
    size = _field_size(heat_budget)
    recipe = PathwiseRecipe(
        epochs=_epochs(rows, 1500 * batch_size, 15, 3e6),
        batch_size=batch_size,
        learning_rate=0.04 * size * (batch_size / 256) ** 0.5,
        coupling_rate=3 / size**0.5,
        heat_budget=heat_budget,
    )
    if len(shape) != 2 or min(shape) < 20:
        # A small table would be memorised. Learn it from a teacher that labels jittered rows.
        teacher = _table_teacher(dataset, (64,), "relu") if rows <= 20_000 else None
        recipe = replace(recipe, teacher=teacher, teacher_weight=1.0, teacher_temperature=0.5)
        return replace(recipe, blur=0.0, augment=_noise(dataset))
    shifts = Augment((shape[0], shape[1]), shift=1.0, rotation=0, stretch=0, share=0.7 * size)
    return replace(recipe, blur=size**0.5, augment=shifts)


def _field_size(heat_budget: float) -> float:
    """Relative to the default budget's. Fields grow as heat^(3/4) in a quartic well."""
    return min(heat_budget / 10_000, 1) ** 0.75


def _action(dataset: Dataset, hidden: int) -> ActionRecipe:
    if hidden < 2:
        raise ValueError("the action method needs at least 2 hidden units for its teacher's layers")
    rows, layers = len(dataset), (hidden - hidden // 2, hidden // 2)
    epochs = _epochs(rows, 200_000, 16.5, 990_000)
    if dataset.schema.image_shape and dataset.schema.class_names:
        return ActionRecipe(TeacherRecipe(layers, _epochs(rows, 3000 * 256, 300, 1.8e7)), epochs)
    # A smooth teacher's units are much alike, and a student's would learn to copy each other.
    coupling_rate = 0.05 if dataset.schema.class_names else 1.0
    return ActionRecipe(
        _table_teacher(dataset, layers, "tanh"), epochs, coupling_rate=coupling_rate
    )


def generator_recipe(dataset: Dataset) -> GeneratorRecipe:
    """Settings for `train_generator` that suit the number of pictures."""
    return GeneratorRecipe(epochs=_epochs(len(dataset), 2000 * 128, 20, 1.2e6))


def _epochs(rows: int, fewest_examples: float, usual: float, most_examples: float) -> float:
    return max(fewest_examples, min(usual * rows, most_examples)) / rows


def _table_teacher(dataset: Dataset, hidden: tuple[int, ...], activation: str) -> TeacherRecipe:
    """A network that is as smooth as the table's noise calls for."""
    return TeacherRecipe(
        hidden,
        _epochs(len(dataset), 800 * 64, 30, 1e6),
        batch_size=64,
        learning_rate=0.02,
        weight_decay=0.0,
        optimizer="adamw",
        activation=activation,
        input_length=dataset.schema.inputs**0.5,
        init_gain=1.0,
        penalties=(0.01, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0),
    )


def _noise(dataset: Dataset) -> InputNoise:
    """Noise about as wide as the gaps between rows, and less with over 30 rows a column."""
    rows, columns = dataset.inputs.shape
    sample = dataset.inputs[:: math.ceil(rows / 1000)]
    distances = squareform(pdist(Preprocessing.fit(sample)(sample)))
    gap = np.median(np.where(distances > 0, distances, np.inf).min(axis=1)) / columns**0.5
    return InputNoise(round(float(min(gap, 0.8, 0.8 * 30 * columns / rows)), 3))
