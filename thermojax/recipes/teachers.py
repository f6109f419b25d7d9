"""Training the digital network."""

import jax
import optax
from jax import Array
from jax.sharding import Mesh

from thermojax.computer import Computer
from thermojax.data.dataset import Dataset
from thermojax.files import PathLike
from thermojax.recipes.common import cosine, examples, stage, steps_for
from thermojax.recipes.settings import TeacherRecipe
from thermojax.training import CrossEntropy, Supervised, Teacher, fit, squared_error
from thermojax.training.optimizer import typical_length


def train_teacher(
    key: Array,
    computer: Computer,
    dataset: Dataset,
    recipe: TeacherRecipe = TeacherRecipe(),  # noqa: B008
    *,
    checkpoints: PathLike | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Teacher:
    """A network with the `computer`'s inputs and outputs. Options are as in `train`."""
    inputs, targets = examples(computer, dataset)
    starting, training = jax.random.split(key)
    teacher = Teacher.init(
        starting,
        (computer.schema.inputs, *recipe.hidden, computer.outputs),
        activation=getattr(jax.nn, recipe.activation),
        input_scale=recipe.input_length / typical_length(inputs),
        init_gain=recipe.init_gain,
    )
    steps = steps_for(recipe.epochs, len(inputs), recipe.batch_size)
    if recipe.optimizer == "sgd":
        decay = optax.add_decayed_weights(recipe.weight_decay)
        optimizer = optax.chain(decay, optax.sgd(recipe.learning_rate))
    elif recipe.optimizer == "adamw":
        schedule = cosine(recipe.learning_rate, steps)
        optimizer = optax.adamw(schedule, weight_decay=recipe.weight_decay)
    else:
        raise ValueError(f"unknown optimizer {recipe.optimizer!r}: choose from sgd, adamw")
    loss = squared_error if computer.readout else CrossEntropy(computer.outputs, scale=1.0)
    return fit(
        training,
        teacher,
        Supervised(loss),
        optimizer,
        (inputs, targets),
        steps=steps,
        batch_size=recipe.batch_size,
        transform=recipe.augment,
        mesh=mesh,
        **stage("teacher", checkpoints, progress),
    ).params
