"""A recipe from start to finish."""

from dataclasses import replace

import jax
from jaxtyping import PyTree

from thermojax.computer import Computer, check_computer
from thermojax.data.dataset import Dataset, check_dataset
from thermojax.files import PathLike
from thermojax.physics.model import topology
from thermojax.physics.model.clock import Clock
from thermojax.physics.model.potential import Physics
from thermojax.plumbing.shapes import Key
from thermojax.recipes.action_student import train_student
from thermojax.recipes.blank import output_count, prepare, untrained
from thermojax.recipes.defaults import default_recipe
from thermojax.recipes.pathwise import train_pathwise
from thermojax.recipes.phases import Trained
from thermojax.recipes.settings import (
    ActionRecipe,
    GeneratorRecipe,
    KernelRecipe,
    Recipe,
    SparseRecipe,
    StreamRecipe,
)
from thermojax.recipes.teachers import fit_kernel, train_teacher
from thermojax.training import KernelTeacher, Teacher


def train(
    key: Key,
    dataset: Dataset,
    recipe: Recipe | GeneratorRecipe | None = None,
    *,
    start: Computer | None = None,
    checkpoints: PathLike | None = None,
    progress: bool = False,
    **options: PyTree,
) -> Trained:
    """Train a computer on all of `dataset`. One key gives one result.

    Args:
        key: The source of all randomness.
        dataset: Classes or regression targets.
        recipe: By default, pathwise settings that suit the data and the computer. A
            `StreamRecipe` makes a computer that is never reset.
        start: A computer to go on from, or an `untrained` one of another size, physics or clock.
        checkpoints: A folder to keep each phase's state in, and to resume from.
        progress: Whether to show progress bars.
        options: For the computer's `fit`: `mask`, `monitor`, `mesh`, `average`, `report_every`.
    """
    check_dataset(dataset)
    if isinstance(recipe, GeneratorRecipe):
        raise ValueError("this recipe is a generator's: give it to train_generator")
    computer = start or blank_for(dataset, recipe)
    check_computer(computer)
    recipe = recipe or default_recipe(dataset, start=computer)
    if isinstance(recipe, StreamRecipe):
        computer = _as_stream(computer, recipe)
    examples = prepare(computer, dataset)
    shared: PyTree = {"checkpoints": checkpoints, "progress": progress}
    teaching, learning = jax.random.split(key)
    teacher: Teacher | KernelTeacher | None = None
    if isinstance(recipe.teacher, KernelRecipe):
        teacher = fit_kernel(computer, examples, recipe.teacher)
    elif recipe.teacher:
        mesh = options.get("mesh")
        teacher = train_teacher(teaching, computer, examples, recipe.teacher, mesh=mesh, **shared)
    options |= shared
    if isinstance(recipe, ActionRecipe):
        assert isinstance(teacher, Teacher)
        return train_student(learning, computer, teacher, examples, recipe, **options)
    return train_pathwise(learning, computer, teacher, examples, recipe, **options)


def blank_for(
    dataset: Dataset,
    recipe: Recipe | None,
    hidden: int = 64,
    physics: Physics = Physics(),
    clock: Clock = Clock(),
) -> Computer:
    """An `untrained` computer, on the recipe's graph if it has one."""
    graph, schema = None, dataset.schema
    if isinstance(recipe, SparseRecipe):
        shape, layers = schema.image_shape or (schema.inputs,), recipe.layers
        graph = topology.funnel(shape, (*layers, output_count(dataset)), bonds=recipe.bonds)
    return untrained(dataset, hidden, physics=physics, clock=clock, topology=graph)


def _as_stream(computer: Computer, recipe: StreamRecipe) -> Computer:
    if not 0 <= recipe.fade_end <= 1:
        raise ValueError(f"fade_end is a fraction of the period, so cannot be {recipe.fade_end}")
    clock = (
        computer.clock if recipe.period is None else Clock.about(recipe.period, computer.clock.dt)
    )
    fade = computer.fade or ((0.0, 0.0), (recipe.fade_end, 1.0), (1.0, 1.0))
    return replace(computer, clock=clock, fade=fade)
