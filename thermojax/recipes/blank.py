"""What every recipe starts from: an untrained computer, and examples in its terms."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from thermojax.computers.computer import Computer, check_computer
from thermojax.computers.starts import Listening
from thermojax.data.dataset import Dataset, check_dataset
from thermojax.data.preprocessing import Preprocessing
from thermojax.data.signals import FrontEnd
from thermojax.physics.model import topology as topologies
from thermojax.physics.model.clock import Clock
from thermojax.physics.model.potential import Params, Physics, constants, unit_count
from thermojax.physics.model.rescaling import natural_scale
from thermojax.plumbing.trees import is_float
from thermojax.recipes.settings import USUAL_HIDDEN

_OUTPUT_SPREAD = 1.5  # regression outputs: well above the thermal noise, within easy reach
ONLY_FOR_SIGNALS = (
    "signals take a SignalRecipe, and no other data do. Arrays are read as signals, or not, with "
    "signal=True or False"
)


def untrained(
    dataset: Dataset,
    hidden: int = USUAL_HIDDEN,
    *,
    physics: Physics = Physics(),
    clock: Clock = Clock(),
    topology: Params | None = None,
    params: PyTree = None,
) -> Computer:
    """A computer that is sized for the data, with preprocessing fitted to them.

    It has one output unit for each class, or for each number to predict.

    Args:
        dataset: The training data.
        hidden: The number of units besides the outputs, 64 by default. It is not used if
            `topology`, `params` or `physics.units` says how many there are.
        physics: The model and the bath, by default the paper's.
        clock: The observation time and the step, by default 0.2 and 0.001.
        topology: The couplings that there may be, from `thermojax.topology`. A sparse one gives
            `Bonds`. By default all units are coupled.
        params: What training is to start from, which a `physics.energy` needs. The network's are
            zero by default.

    Returns:
        A `Computer` to give `train` as its `start`.

    Raises:
        ValueError: If the data have only one class, the model has fewer units than outputs,
            `hidden` is negative, an `energy` has no `params`, or a `topology` comes with `params`
            or an `energy`.
    """
    check_dataset(dataset)
    schema, targets, readout = dataset.schema, dataset.answers, None
    outputs = output_count(dataset)
    params = _first_params(schema.inputs, hidden, outputs, physics, topology, params)
    units = unit_count(params, physics)
    if units < outputs:
        raise ValueError(f"the data need {outputs} outputs, but the model has only {units} units")
    if hidden not in (USUAL_HIDDEN, units - outputs):
        warnings.warn(
            f"hidden={hidden} is not used: the other arguments make {units - outputs} hidden units",
            stacklevel=2,
        )
    if schema.class_names is None:
        standard = Preprocessing.fit(targets)
        spread = _OUTPUT_SPREAD * natural_scale(physics, units).length
        readout = Preprocessing(standard.mean, np.asarray(standard.std) / spread)
    elif len(present := np.unique(targets)) < 2:
        raise ValueError(
            f"the data have only one class, {schema.class_names[present[0]]!r}; "
            "a classifier needs two or more"
        )
    if schema.signal:
        front, start = FrontEnd.suiting(dataset.inputs, schema.rate), Listening((0.0,) * units)
        return Computer(params, outputs, physics, clock, front, readout, schema, listening=start)
    raw = dataset.inputs
    preprocessing = (
        Preprocessing.fit(raw, images=True) if schema.image_shape else Preprocessing.robust(raw)
    )
    return Computer(params, outputs, physics, clock, preprocessing, readout, schema)


def _first_params(
    inputs: int, hidden: int, outputs: int, physics: Physics, graph: Params | None, given: PyTree
) -> PyTree:
    if hidden < 0:
        raise ValueError(f"the number of hidden units cannot be {hidden}")
    if graph is not None and (given is not None or physics.energy is not None):
        raise ValueError("a topology makes the network's own params, so takes no params or energy")
    if given is not None:
        return given
    if physics.energy is not None:
        raise ValueError(
            "a Physics(energy=...) needs parameters to start from: give params=..., as in "
            "recipes.untrained(dataset, physics=physics, params=params)"
        )
    return Params.zeros(inputs, hidden + outputs) if graph is None else topologies.zeros(graph)


def output_count(dataset: Dataset) -> int:
    """One unit is read for each class, or for each number to predict."""
    classes = dataset.schema.class_names
    return len(classes) if classes else dataset.answers.shape[1]


def is_blank(computer: Computer) -> bool:
    """Whether all the computer's parameters are still zero."""
    floats = filter(is_float, jax.tree.leaves(computer.params))
    return not any(np.asarray(leaf).any() for leaf in floats)


def is_new_network(computer: Computer) -> bool:
    """Whether a recipe chooses its first parameters. A user's energy brings its own."""
    return computer.physics.energy is None and is_blank(computer)


def usual_clock(physics: Physics, units: int) -> Clock:
    """The paper's clock, in the physics' own time scale."""
    return natural_scale(physics, units).clock(Clock())


def usual_blank(dataset: Dataset, _: object, physics: Physics, clock: Clock | None) -> Computer:
    """The computer that a recipe for rows begins with, if it is given none."""
    blank = untrained(dataset, physics=physics)
    return replace(blank, clock=clock or usual_clock(physics, blank.units))


def require_alike(physics: Physics, by: str, but: tuple[str, ...] = ()) -> None:
    """Raise an error if a constant has a value for each unit."""
    for name, value in constants(physics).items():
        if np.ndim(value) and name not in but:
            raise ValueError(f"{by} needs units that are all alike, and these differ in {name}")


def check_takes_rows(computer: Computer, dataset: Dataset) -> None:
    """Raise an error if the computer or the data are for signals, or it is not a `Computer`."""
    check_computer(computer)
    if computer.schema.signal or dataset.schema.signal:
        raise ValueError(ONLY_FOR_SIGNALS)


class Examples(NamedTuple):
    """A data set that has been preprocessed for a computer. Make one with `prepare`.

    `train_teacher` and `train_student` take it in place of a `Dataset`, to share that work.

    Attributes:
        inputs: `(rows, inputs)`, after the computer's preprocessing.
        targets: Output indices `(rows,)` for a classifier, or output positions `(rows, outputs)`
            for regression.
        dataset: The data set that they were made from.
    """

    inputs: Float[np.ndarray, "rows inputs"]
    targets: np.ndarray
    dataset: Dataset


def prepare(computer: Computer, dataset: Dataset | Examples) -> Examples:
    """Preprocess a data set's inputs and targets for a computer.

    Args:
        computer: The computer whose preprocessing, classes and read-out apply.
        dataset: Rows or pictures, with targets. `Examples` are returned as they are.

    Returns:
        `Examples`, with the `inputs` `(rows, inputs)`, the `targets` and the `dataset`.

    Raises:
        ValueError: If either is for signals, or the data's columns or targets do not fit the
            computer.
    """
    if isinstance(dataset, Examples):
        return dataset
    check_takes_rows(computer, dataset)
    targets = computer.targets(dataset)
    return Examples(computer.inputs(dataset.inputs), targets, dataset)
