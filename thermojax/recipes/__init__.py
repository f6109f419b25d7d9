"""From a data set to a trained computer, with settings that need no tuning."""

from thermojax.recipes.by_action import guide_biases, train_student
from thermojax.recipes.common import Trained, untrained
from thermojax.recipes.folder import run_folder
from thermojax.recipes.settings import (
    RECIPES,
    ActionRecipe,
    PathwiseRecipe,
    TeacherRecipe,
    default_recipe,
)
from thermojax.recipes.teachers import train_teacher
from thermojax.recipes.whole import train

__all__ = [
    "RECIPES",
    "ActionRecipe",
    "PathwiseRecipe",
    "TeacherRecipe",
    "Trained",
    "default_recipe",
    "guide_biases",
    "run_folder",
    "train",
    "train_student",
    "train_teacher",
    "untrained",
]
