"""The paper's recipe: a student learns the guide paths that a teacher sets."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from thermojax.computer import Computer
from thermojax.data.dataset import Dataset
from thermojax.files import PathLike
from thermojax.physics.potential import Params
from thermojax.recipes.common import Trained, examples, finished, stage, steps_for
from thermojax.recipes.settings import ActionRecipe
from thermojax.training import GuideAction, Teacher, fit
from thermojax.training.guide import biases_to_reach
from thermojax.training.optimizer import input_gain, scale_each


def guide_biases(computer: Computer, teacher: Teacher, inputs: np.ndarray, scale: float) -> Array:
    """b⁰ = −c·A for preprocessed `inputs`. A regression output's is what ends at the teacher's."""
    if (units := sum(teacher.sizes[1:])) != len(computer.params.biases):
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
    key: Array,
    computer: Computer,
    teacher: Teacher,
    dataset: Dataset,
    recipe: ActionRecipe = ActionRecipe(),  # noqa: B008
    *,
    checkpoints: PathLike | None = None,
    progress: bool = False,
    **options: Any,
) -> Trained:
    """Gradient descent on the action of the guide paths (Eqs. 6-7). Options are as in `train`."""
    inputs, targets = examples(computer, dataset)
    biases = guide_biases(computer, teacher, inputs, recipe.guide_scale)
    objective = GuideAction.build(
        biases, physics=computer.physics, clock=computer.clock, gradient=recipe.gradient
    )
    result = fit(
        key,
        computer.params,
        objective,
        _descent(recipe, inputs),
        (inputs, biases),
        steps=steps_for(recipe.epochs, len(inputs), recipe.batch_size),
        batch_size=recipe.batch_size,
        balance=None if computer.readout else targets,
        **stage("student", checkpoints, progress),
        **options,
    )
    student = finished(key, computer, result.params, dataset, "action", recipe)
    return Trained(student, result.history, teacher)


def _descent(recipe: ActionRecipe, inputs: np.ndarray) -> optax.GradientTransformation:
    # Short inputs learn slowly, and the student would come to lean on its neighbours' guide
    # states, which it lacks when it runs alone. Let them learn as fast as MNIST's do.
    boost = gain**2 if (gain := input_gain(inputs)) > 1.1 else 1.0
    rates = Params(boost, recipe.coupling_rate, boost)  # type: ignore[arg-type]
    return optax.chain(scale_each(rates), optax.sgd(recipe.learning_rate * recipe.batch_size))
