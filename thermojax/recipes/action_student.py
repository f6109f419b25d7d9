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
    """b⁰ = −c·A for preprocessed `inputs`. A regression output's is what ends at the teacher's."""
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
    """Gradient descent on the action of the guide paths (Eqs. 6-7). Options are as in `train`."""
    examples = prepare(computer, dataset)
    driver = Driver.of(examples.dataset, recipe, checkpoints, progress, options)
    computer = planned(examples.dataset, recipe, computer)
    return _student(key, driver, examples, recipe, computer, teacher)


def planned(dataset: Dataset, recipe: ActionRecipe, start: Computer) -> Computer:
    check_takes_rows(start, dataset)
    require_network(start.physics, "the action method")
    start.start.require("zero", by="the action method, unlike the pathwise one,")
    return start


def trained(
    key: Key, driver: Driver, dataset: Dataset, recipe: ActionRecipe, computer: Computer
) -> Trained:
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
