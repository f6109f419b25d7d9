"""The paper's recipe: a student learns the guide paths that a teacher sets."""

from dataclasses import replace

import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jaxtyping import Float, PyTree

from thermojax.computer import Computer
from thermojax.data.dataset import Dataset
from thermojax.files import PathLike
from thermojax.physics.model.potential import Params
from thermojax.plumbing.shapes import Key
from thermojax.recipes.blank import Examples, as_chosen, prepare
from thermojax.recipes.phases import Trained, finished, phase, steps_for
from thermojax.recipes.reduced import Reduction
from thermojax.recipes.settings import ActionRecipe
from thermojax.training import GuideAction, Teacher, fit
from thermojax.training.fitting.optimizer import input_gain, scale_each
from thermojax.training.objectives.guide import biases_to_reach
from thermojax.training.teachers.network import Features


def guide_biases(
    computer: Computer, teacher: Teacher, inputs: Features, scale: float
) -> Float[Array, "... units"]:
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
    as_chosen(computer, recipe)
    inputs, targets, raw = prepare(computer, dataset)
    reduction = Reduction(computer, checkpoints)
    reduced = reduction.computer
    biases = guide_biases(reduced, teacher, inputs, recipe.guide_scale)
    objective = GuideAction.build(
        biases, physics=reduced.physics, clock=reduced.clock, gradient=recipe.gradient
    )
    with reduction.fitting(options) as own_options:
        result = fit(
            key,
            reduced.params,
            objective,
            _descent(recipe, inputs),
            (inputs, biases),
            steps=steps_for(recipe.epochs, len(inputs), recipe.batch_size),
            batch_size=recipe.batch_size,
            balance=None if computer.readout else targets,
            **phase("student", checkpoints, progress),
            **own_options,
        )
    student = replace(computer, params=reduction.restore(result.params))
    return Trained(finished(key, student, raw, "action", recipe), result.history, teacher)


def _descent(recipe: ActionRecipe, inputs: np.ndarray) -> optax.GradientTransformation:
    # Short inputs learn slowly, and the student would come to lean on its neighbours' guide
    # states, which it lacks when it runs alone. Let them learn as fast as MNIST's do.
    boost = gain**2 if (gain := input_gain(inputs)) > 1.1 else 1.0
    rates = Params(boost, recipe.coupling_rate, boost)  # type: ignore[arg-type]
    return optax.chain(scale_each(rates), optax.sgd(recipe.learning_rate * recipe.batch_size))
