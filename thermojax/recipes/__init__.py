"""From a data set to a trained computer, with settings that need no tuning.

A recipe is a frozen dataclass of training settings, which `train` follows. `default_recipe` chooses
one for the data. Two mappings hold, by name, the recipes of the shipped computers: `RECIPES` those
of dense computers that start from x = 0, and `SPECIAL_RECIPES` those of streams, sparse chips, a
generator and a computer for sound.
"""

from thermojax.recipes.action_student import guide_biases, train_student
from thermojax.recipes.blank import Examples, prepare, untrained
from thermojax.recipes.defaults import default_recipe, generator_recipe
from thermojax.recipes.folder import run_folder
from thermojax.recipes.generative import TrainedGenerator, train_generator
from thermojax.recipes.named import RECIPES, SPECIAL_RECIPES
from thermojax.recipes.phases import Trained
from thermojax.recipes.pipeline import train
from thermojax.recipes.settings import (
    ActionRecipe,
    ComposedRecipe,
    GeneratorRecipe,
    KernelRecipe,
    PathwiseRecipe,
    SignalRecipe,
    SparseRecipe,
    Stream,
    StreamRecipe,
    TeacherRecipe,
    Wiring,
)
from thermojax.recipes.teachers import train_teacher

__all__ = [
    "RECIPES",
    "SPECIAL_RECIPES",
    "ActionRecipe",
    "ComposedRecipe",
    "Examples",
    "GeneratorRecipe",
    "KernelRecipe",
    "PathwiseRecipe",
    "SignalRecipe",
    "SparseRecipe",
    "Stream",
    "StreamRecipe",
    "TeacherRecipe",
    "Trained",
    "TrainedGenerator",
    "Wiring",
    "default_recipe",
    "generator_recipe",
    "guide_biases",
    "prepare",
    "run_folder",
    "train",
    "train_generator",
    "train_student",
    "train_teacher",
    "untrained",
]
