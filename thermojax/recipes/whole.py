"""A recipe from start to finish."""

from typing import Any

import jax
from jax import Array

from thermojax.computer import Computer
from thermojax.data.dataset import Dataset
from thermojax.files import PathLike
from thermojax.recipes.by_action import train_student
from thermojax.recipes.by_pathwise import train_pathwise
from thermojax.recipes.common import Trained, untrained
from thermojax.recipes.defaults import default_recipe
from thermojax.recipes.settings import ActionRecipe, Recipe
from thermojax.recipes.teachers import train_teacher


def train(
    key: Array,
    dataset: Dataset,
    recipe: Recipe | None = None,
    *,
    start: Computer | None = None,
    checkpoints: PathLike | None = None,
    progress: bool = False,
    **options: Any,
) -> Trained:
    """Train a computer on all of `dataset`. One key gives one result.

    Args:
        key: The source of all randomness.
        dataset: Classes or regression targets.
        recipe: By default, pathwise settings that suit the data.
        start: A computer to go on from, or an `untrained` one of another size, physics or clock.
        checkpoints: A folder to keep each stage's state in, and to resume from.
        progress: Whether to show progress bars.
        options: For the computer's `fit`: `mask`, `monitor`, `mesh`, `average`, `report_every`.
    """
    computer, recipe = start or untrained(dataset), recipe or default_recipe(dataset)
    shared: dict[str, Any] = {"checkpoints": checkpoints, "progress": progress}
    teaching, learning = jax.random.split(key)
    if recipe.teacher is None:
        assert not isinstance(recipe, ActionRecipe)
        return train_pathwise(learning, computer, None, dataset, recipe, **shared, **options)
    teacher = train_teacher(
        teaching, computer, dataset, recipe.teacher, mesh=options.get("mesh"), **shared
    )
    if isinstance(recipe, ActionRecipe):
        return train_student(learning, computer, teacher, dataset, recipe, **shared, **options)
    return train_pathwise(learning, computer, teacher, dataset, recipe, **shared, **options)
