"""The paper's recipe: a student learns the guide paths that a teacher sets."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Float, PyTree

from thermojax.computers.computer import Computer
from thermojax.data.dataset import Dataset
from thermojax.files import PathLike
from thermojax.physics.model.potential import Params, require_network
from thermojax.plumbing.progress import waiting
from thermojax.plumbing.shapes import Key
from thermojax.recipes.blank import Examples, check_takes_rows, prepare
from thermojax.recipes.driver import Driver, Phase
from thermojax.recipes.finishing import finished
from thermojax.recipes.phases import Trained, steps_for
from thermojax.recipes.reduced import Reduction
from thermojax.recipes.settings import ActionRecipe
from thermojax.recipes.teachers import train_teacher
from thermojax.training import GuideAction, Teacher, plain_sgd
from thermojax.training.fitting.optimizer import input_gain
from thermojax.training.objectives.guide import biases_to_reach
from thermojax.training.teachers.network import Features


def guide_biases(
    computer: Computer, teacher: Teacher, inputs: Features, scale: float
) -> Float[Array, "... units"]:
    """The guide's biases, which drive each uncoupled unit towards the teacher's activation A.

        b⁰ = −c·A

    A regression output instead gets the bias whose guide path ends at the teacher's output.

    Args:
        computer: The student, with N units.
        teacher: A network whose hidden units and outputs add up to N.
        inputs: `(rows, inputs)`, preprocessed, as `computer.inputs` gives them.
        scale: c, which is 220 in `ActionRecipe`.

    Returns:
        `(rows, N)`, the biases for `training.guide_paths` or `training.GuideAction`.

    Raises:
        ValueError: If the teacher has another number of units.
    """
    if (units := sum(teacher.sizes[1:])) != computer.units:
        raise ValueError(f"the teacher has {units} units, which cannot guide {computer}")
    if computer.readout is None:
        return -scale * teacher.activations(jnp.asarray(inputs))
    *hidden, outputs = teacher.layers(jnp.asarray(inputs))
    positions = np.pad(outputs, ((0, 0), (units - computer.outputs, 0)))
    reaching = biases_to_reach(positions, computer.physics, computer.clock)[:, -computer.outputs :]
    return jnp.concatenate(
        [*(-scale * layer for layer in hidden), reaching], axis=1, dtype=outputs.dtype
    )


def train_student(
    key: Key,
    computer: Computer,
    teacher: Teacher,
    dataset: Dataset | Examples,
    recipe: ActionRecipe = ActionRecipe(),  # noqa: B008
    *,
    checkpoints: PathLike | None = None,
    progress: bool = False,
    **options: PyTree,
) -> Trained:
    """Train by gradient descent on the Onsager-Machlup action of the guide paths (Eqs. 6-7).

    This is the second half of the paper's method, and `train_teacher` is the first.

    Args:
        key: The source of all randomness.
        computer: The student, such as an `untrained` one: an overdamped network that starts at
            zero.
        teacher: A trained network whose hidden units and outputs add up to the computer's units.
        dataset: The training data, or the `Examples` that `prepare` made of them.
        recipe: The settings, by default the paper's. Its `teacher` is not used.
        checkpoints: A folder to keep the state in, and to resume from.
        progress: Whether to show a progress bar. False by default.
        **options: Any of `mask` (booleans shaped like the parameters, False where they are fixed),
            `monitor` (`params -> {name: number}`, for the history), `report_every` (updates between
            reports), `average` (the last fraction of the run to average the parameters over),
            `balance` (labels `(rows,)` to show equally often, by default a classifier's own),
            `transform` (`(key, batch) -> batch`, on inputs and guide biases) and `mesh` (devices to
            share each batch).

    Returns:
        A `Trained`, with the `computer`, the `history` and the `teacher`.

    Raises:
        ValueError: If the data are signals, the computer is not such a network, or the teacher has
            another number of units.
        TypeError: If an option is unknown.
        DivergenceError: If training blows up. Its `computer` is the last good one.
    """
    examples = prepare(computer, dataset)
    driver = Driver.of(examples.dataset, recipe, checkpoints, progress, options)
    computer = planned(examples.dataset, recipe, computer)
    return _student(key, driver, examples, recipe, computer, teacher)


def planned(dataset: Dataset, recipe: ActionRecipe, start: Computer) -> Computer:
    """The start, once it is checked that the action method can train it."""
    check_takes_rows(start, dataset)
    require_network(start.physics, "the action method")
    start.start.require("zero", by="the action method, unlike the pathwise one,")
    return start


def trained(
    key: Key, driver: Driver, dataset: Dataset, recipe: ActionRecipe, computer: Computer
) -> Trained:
    """Train the teacher, and then the student."""
    examples = prepare(computer, dataset)
    teaching, learning = jax.random.split(key)
    teacher = train_teacher(teaching, computer, examples, recipe.teacher, **driver.for_a_teacher())
    return _student(learning, driver, examples, recipe, computer, teacher)


def _student(
    key: Key,
    driver: Driver,
    examples: Examples,
    recipe: ActionRecipe,
    computer: Computer,
    teacher: Teacher,
) -> Trained:
    inputs, targets, dataset = examples
    reduction = Reduction(computer, driver.checkpoints)
    reduced = reduction.computer
    with waiting("guide paths"):
        biases = guide_biases(reduced, teacher, inputs, recipe.guide_scale)
        objective = GuideAction.build(
            biases, physics=reduced.physics, clock=reduced.clock, gradient=recipe.gradient
        )
    phase = Phase(
        "student",
        objective,
        _descent(recipe, inputs),
        (inputs, biases),
        steps_for(recipe.epochs, len(inputs), recipe.batch_size),
        recipe.batch_size,
        mask=driver.mask,
        balance=None if computer.readout else targets,
        built=reduction.with_params,
    )
    student = reduction.with_params(driver.run(key, phase, reduced.params).params)
    return Trained(finished(key, student, dataset, "action", recipe), driver.history, teacher)


def _descent(recipe: ActionRecipe, inputs: np.ndarray) -> optax.GradientTransformation:
    # Short inputs learn slowly, and the student would come to lean on its neighbours' guide
    # states, which it lacks when it runs alone. Let them learn as fast as MNIST's do.
    boost = gain**2 if (gain := input_gain(inputs)) > 1.1 else 1.0
    rate = recipe.learning_rate * recipe.batch_size
    return plain_sgd(Params(rate * boost, rate * recipe.coupling_rate, rate * boost))  # type: ignore[arg-type]
