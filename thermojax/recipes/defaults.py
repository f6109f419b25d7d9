"""Settings that adapt to the data."""

import math
from dataclasses import replace

import numpy as np
from scipy.spatial.distance import pdist, squareform

from thermojax.data import Dataset, Preprocessing
from thermojax.recipes.settings import ActionRecipe, PathwiseRecipe, Recipe, TeacherRecipe
from thermojax.training import Augment, InputNoise


def default_recipe(
    dataset: Dataset, method: str = "pathwise", hidden: int = 64, heat_budget: float = 10_000.0
) -> Recipe:
    """Settings that suit the data's size and kind.

    Args:
        dataset: The training data.
        method: `"pathwise"` or `"action"`.
        hidden: The computer's hidden units, which the action method's teacher must match.
        heat_budget: For pathwise training, in kT. A low one takes smaller steps.
    """
    if method == "pathwise":
        return _pathwise(dataset, heat_budget)
    if method == "action":
        return _action(dataset, hidden)
    raise ValueError(f"unknown method {method!r}: choose from pathwise, action")


def _pathwise(dataset: Dataset, heat_budget: float) -> PathwiseRecipe:
    if not 0 < heat_budget < math.inf:
        raise ValueError(f"the heat budget must be positive, not {heat_budget}")
    rows, shape = len(dataset), dataset.schema.image_shape or ()
    batch_size = min(max(2 ** round(math.log2(rows / 64)), 64), 256)
    size = min(heat_budget / 10_000, 1) ** 0.75  # fields grow as heat^(3/4) in a quartic well
    recipe = PathwiseRecipe(
        epochs=_epochs(rows, 1500 * batch_size, 15, 3e6),
        batch_size=batch_size,
        learning_rate=0.04 * size * (batch_size / 256) ** 0.5,
        coupling_rate=3 / size**0.5,
        heat_budget=heat_budget,
    )
    if len(shape) != 2 or min(shape) < 20:
        scarce = _scarcity(dataset)  # then keep the couplings small
        return replace(
            recipe,
            blur=0.0,
            augment=_noise(dataset),
            weight_decay=0.03 + 0.4 * scarce,
            scale=5 - 2 * scarce,
            coupling_rate=recipe.coupling_rate / (1 + 2 * scarce),
        )
    shifts = Augment((shape[0], shape[1]), shift=1.0, rotation=0, stretch=0, share=0.7 * size)
    return replace(recipe, blur=size**0.5, augment=shifts)


def _action(dataset: Dataset, hidden: int) -> ActionRecipe:
    if hidden < 2:
        raise ValueError("the action method needs at least 2 hidden units for its teacher's layers")
    rows, layers = len(dataset), (hidden - hidden // 2, hidden // 2)
    teacher = TeacherRecipe(layers, _epochs(rows, 3000 * 256, 300, 1.8e7))
    if dataset.schema.image_shape is None:
        teacher = replace(teacher, augment=_noise(dataset))
    if dataset.schema.class_names is None:
        teacher = replace(teacher, optimizer="adamw", learning_rate=0.01)
    return ActionRecipe(teacher, _epochs(rows, 200_000, 16.5, 990_000))


def _epochs(rows: int, fewest_examples: float, usual: float, most_examples: float) -> float:
    return max(fewest_examples, min(usual * rows, most_examples)) / rows


def _scarcity(dataset: Dataset) -> float:
    """1 with 30 rows a column or fewer, and falling to 0 with more."""
    return min(30 * dataset.schema.inputs / len(dataset), 1.0)


def _noise(dataset: Dataset) -> InputNoise:
    """Noise about as wide as the gaps between rows, and less with many rows a column."""
    rows, columns = dataset.inputs.shape
    sample = dataset.inputs[:: math.ceil(rows / 1000)]
    distances = squareform(pdist(Preprocessing.fit(sample)(sample)))
    gap = np.median(np.where(distances > 0, distances, np.inf).min(axis=1)) / columns**0.5
    return InputNoise(round(float(min(1.3 * gap, 0.8 * _scarcity(dataset))), 3))
