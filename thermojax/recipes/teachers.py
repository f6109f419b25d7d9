"""Training the digital network."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator

import jax
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import PyTree
from tqdm.auto import tqdm

from thermojax.computers.computer import Computer
from thermojax.data.dataset import Dataset
from thermojax.files import PathLike
from thermojax.plumbing.shapes import Key, Scalar
from thermojax.recipes.blank import Examples, prepare
from thermojax.recipes.phases import cosine, phase, steps_for
from thermojax.recipes.reduced import Reduction
from thermojax.recipes.settings import KernelRecipe, TeacherRecipe
from thermojax.training import CrossEntropy, Supervised, Teacher, fit, squared_error
from thermojax.training.fitting.optimizer import typical_length
from thermojax.training.teachers.kernel import KernelTeacher


def train_teacher(
    key: Key,
    computer: Computer,
    dataset: Dataset | Examples,
    recipe: TeacherRecipe = TeacherRecipe(),  # noqa: B008
    *,
    checkpoints: PathLike | None = None,
    progress: bool = False,
    mesh: Mesh | None = None,
) -> Teacher:
    """Train a digital neural network with a computer's inputs and outputs.

    Args:
        key: The source of the first weights, the order of the examples and any augmentation.
        computer: The computer that it is to teach, which gives the preprocessing and the number of
            outputs. It may be `untrained`.
        dataset: The training data, or the `Examples` that `prepare` made of them.
        recipe: The layers and the settings, by default those of the paper's teacher.
        checkpoints: A folder to keep the state in, and to resume from.
        progress: Whether to show progress bars. False by default.
        mesh: Devices to share each batch.

    Returns:
        A `Teacher` that maps preprocessed inputs to logits, or for regression to the outputs'
        positions in thermal lengths.

    Raises:
        ValueError: If the data are signals or do not fit the computer, the optimiser is unknown, or
            the epochs or the batch size are not positive.
        DivergenceError: If training blows up.
    """
    inputs, targets, _ = Reduction(computer, checkpoints).examples(prepare(computer, dataset))
    starting, training = jax.random.split(key)
    scale = recipe.input_length / typical_length(inputs)
    blank = Teacher.init(
        starting,
        (computer.schema.inputs, *recipe.hidden, computer.outputs),
        activation=getattr(jax.nn, recipe.activation),
        input_scale=round(scale, 6) if scale > 0.1 else scale,  # so like tables share a program
        init_gain=recipe.init_gain,
    )
    steps = steps_for(recipe.epochs, len(inputs), recipe.batch_size)
    optimizer = _optimizer(recipe.optimizer, recipe.learning_rate, recipe.weight_decay, steps)
    loss = squared_error if computer.readout else CrossEntropy(computer.outputs, scale=1.0)

    def train(rows: np.ndarray | slice, penalty: float | None, **options: PyTree) -> Teacher:
        data = inputs[rows], targets[rows]
        objective = Supervised(loss, None if penalty is None else penalty / len(data[0]))
        options |= {"steps": steps, "batch_size": recipe.batch_size, "transform": recipe.augment}
        return fit(training, blank, objective, optimizer, data, mesh=mesh, **options).params

    def held_out_losses(penalty: float) -> Iterator[float]:
        for kept, held in _folds(len(inputs)):
            teacher = train(kept, penalty, report_every=steps)
            yield float(_loss_of(teacher, loss, inputs[held], targets[held]))

    penalty = recipe.penalties[0] if recipe.penalties else None
    if len(recipe.penalties) > 1:
        trials = tqdm(recipe.penalties, desc="cross-validation", disable=not progress)
        penalty = _best(trials, held_out_losses)
    return train(slice(None), penalty, **phase("teacher", checkpoints, progress))


def _best(penalties: Iterable[float], losses: Callable[[float], Iterable[float]]) -> float:
    """The penalty whose folds have the least loss in all.

    Every one is tried, because the loss is flat and rough wherever the network can memorise. But
    no loss is negative, so one that is already behind needs no more folds.
    """
    totals: dict[float, float] = {}
    for penalty in penalties:
        to_beat, totals[penalty] = min(totals.values(), default=math.inf), 0.0
        for loss in losses(penalty):
            totals[penalty] += loss
            if totals[penalty] > to_beat:
                break
    return min(totals, key=totals.__getitem__)


@functools.partial(jax.jit, static_argnames="loss")
def _loss_of(teacher: Teacher, loss: Callable, inputs: PyTree, targets: PyTree) -> Scalar:
    return loss(teacher(inputs), targets)


def fit_kernel(computer: Computer, examples: Examples, recipe: KernelRecipe) -> KernelTeacher:
    inputs, targets, _ = Reduction(computer).examples(examples)
    rows = np.random.default_rng(0).permutation(len(inputs))[: recipe.most_rows]
    answers = targets[rows] if computer.readout else np.eye(computer.outputs)[targets[rows]]
    return KernelTeacher.fit(inputs[rows], answers)


@functools.lru_cache(8)  # the same object is compiled once
def _optimizer(name: str, rate: float, decay: float, steps: int) -> optax.GradientTransformation:
    if name == "sgd":
        return optax.chain(optax.add_decayed_weights(decay), optax.sgd(rate))
    if name == "adamw":
        return optax.adamw(cosine(rate, steps), weight_decay=decay)
    raise ValueError(f"unknown optimizer {name!r}: choose from sgd, adamw")


def _folds(rows: int) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Rows to keep and to hold out, for five folds or as many as hold out 1,000 rows in all.

    The folds are of one size, so that they share one compiled program.
    """
    order, size = np.random.default_rng(0).permutation(rows), rows // 5
    for start in range(0, min(5 * size, 1000), max(size, 1)):
        rolled = np.roll(order, -start)
        yield rolled[size:], rolled[:size]
