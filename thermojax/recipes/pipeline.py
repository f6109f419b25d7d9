"""A recipe from start to finish, for every kind of computer."""

from typing import Any, overload

from jaxtyping import PyTree

from thermojax.computers.computer import Computer
from thermojax.computers.generator import Generator
from thermojax.data.dataset import Dataset, check_dataset
from thermojax.files import PathLike
from thermojax.physics.model import Clock, Physics
from thermojax.plumbing.progress import shown
from thermojax.plumbing.shapes import Key
from thermojax.recipes.blank import usual_blank
from thermojax.recipes.defaults import default_recipe
from thermojax.recipes.driver import Driver
from thermojax.recipes.generative import TrainedGenerator
from thermojax.recipes.kinds import kind_of
from thermojax.recipes.phases import Trained
from thermojax.recipes.settings import AnyRecipe, GeneratorRecipe, Recipe, SignalRecipe


@overload
def train(
    key: Key, dataset: Dataset, recipe: GeneratorRecipe, **options: PyTree
) -> TrainedGenerator: ...
@overload
def train(
    key: Key, dataset: Dataset, recipe: Recipe | SignalRecipe | None = None, **options: PyTree
) -> Trained: ...
def train(
    key: Key,
    dataset: Dataset,
    recipe: AnyRecipe | None = None,
    *,
    start: Computer | Generator | None = None,
    physics: Physics | None = None,
    clock: Clock | None = None,
    checkpoints: PathLike | None = None,
    progress: bool = False,
    **options: PyTree,
) -> Trained | TrainedGenerator:
    """Train a computer of any kind on all of `dataset`. One key gives one result.

    Args:
        key: The source of all randomness.
        dataset: Rows, pictures or signals, with classes or regression targets. A generator's
            pictures need no labels.
        recipe: By default, settings that suit the data and the computer.
        start: A computer to go on from, or an `untrained` one of another size, graph or model.
        physics: Without a `start`, that of a new computer. By default the paper's.
        clock: Likewise its clock. By default the usual one, in the physics' own time scale.
        checkpoints: A folder to keep each phase's state in, and to resume from.
        progress: Whether to show progress bars.
        options: `mask`, `monitor`, `mesh`, `average`, `report_every`, `balance` and `transform`,
            as `fit` takes them. The mask and the monitor are of the computer's own parameters.

    Returns:
        `Trained`, or for a `GeneratorRecipe` a `TrainedGenerator`.

    Raises:
        ValueError: Naming any choice that this kind of recipe cannot keep.
        DivergenceError: If training blows up. Its `computer` is the last good one.
    """
    check_dataset(dataset)
    if recipe is None and start is None:
        start, physics, clock = usual_blank(dataset, None, physics or Physics(), clock), None, None
    given: Any = start
    recipe = recipe or default_recipe(dataset, start=given)
    computer = planned(dataset, recipe, start, physics, clock)
    driver = Driver.of(dataset, recipe, checkpoints, progress, options)
    with shown(progress):
        return kind_of(recipe).trained(key, driver, dataset, recipe, computer)


def planned(
    dataset: Dataset,
    recipe: AnyRecipe,
    start: Computer | Generator | None = None,
    physics: Physics | None = None,
    clock: Clock | None = None,
) -> Any:
    """The computer as `train` will begin with it. Nothing is trained, so errors come at once."""
    kind = kind_of(recipe)
    if start is None:
        start = kind.blank(dataset, recipe, physics or Physics(), clock)
    elif physics is not None or clock is not None:
        raise ValueError(
            "a start has its own physics and clock: change them with dataclasses.replace, and "
            "leave physics= and clock= out"
        )
    return kind.planned(dataset, recipe, start)
