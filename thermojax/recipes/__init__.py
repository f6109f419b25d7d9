"""From a data set to a trained computer, with settings that need no tuning."""

from thermojax.recipes.by_action import guide_biases, train_student
from thermojax.recipes.common import Trained, untrained
from thermojax.recipes.defaults import default_recipe
from thermojax.recipes.folder import run_folder
from thermojax.recipes.named import RECIPES
from thermojax.recipes.settings import (
    ActionRecipe,
    PathwiseRecipe,
    TeacherRecipe,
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
