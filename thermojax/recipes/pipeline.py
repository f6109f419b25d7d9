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
    """Train a computer of any kind on all of `dataset`.

    The same key and arguments give the same result. No rows are held out.

    Args:
        key: The source of all randomness.
        dataset: Rows, pictures or signals, with classes or regression targets. A generator's
            pictures need no labels.
        recipe: A `PathwiseRecipe` or one of its subclasses, an `ActionRecipe`, a `SignalRecipe` or
            a `GeneratorRecipe`. By default, settings that suit the data and the computer.
        start: A computer to go on from, or an `untrained` one of another size, graph or model. By
            default a new one, which for rows or pictures has 64 hidden units.
        physics: Without a `start`, the model and the bath of the new computer. By default the
            paper's.
        clock: Without a `start`, its observation time and step. By default the usual ones, in the
            physics' own time scale.
        checkpoints: A folder to keep each phase's state in, and to resume from.
        progress: Whether to show progress bars. False by default.
        **options: Any of seven keywords. `mask` is booleans shaped like the computer's parameters,
            which keep their starting values where it is False. `monitor` is
            `params -> {name: number}`, which adds figures to the history at each report.
            `report_every` is the number of updates between reports. `average` is the last fraction
            of each phase over whose reports the parameters are averaged, by default 0. `balance` is
            a class label for each row, `(rows,)`, to show every class equally often. `transform` is
            `(key, batch) -> batch`, applied before the recipe's own. `mesh` is the devices that
            share each batch. Signals take no `transform`, and a generator no `mask`.

    Returns:
        A `Trained`, with the `computer`, the `history` and the `teacher`. For a `GeneratorRecipe`,
        a `TrainedGenerator`, with the `generator` and the `history`.

    Raises:
        ValueError: Naming any choice that this kind of recipe cannot keep, or if a `start` comes
            with a `physics` or a `clock`, or a checkpoint is that of another run.
        TypeError: If `recipe` is not a recipe, or an option is unknown.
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
