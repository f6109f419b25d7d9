"""What every recipe starts from: an untrained computer, and examples in its terms."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from thermojax.computer import Computer
from thermojax.data.dataset import Dataset, check_dataset
from thermojax.data.preprocessing import Preprocessing
from thermojax.physics.model import topology as topologies
from thermojax.physics.model.clock import Clock
from thermojax.physics.model.potential import Params, Physics
from thermojax.physics.model.rescaling import natural_scale

_OUTPUT_SPREAD = 1.5  # regression outputs: well above the thermal noise, within easy reach


def untrained(
    dataset: Dataset,
    hidden: int = 64,
    *,
    physics: Physics = Physics(),
    clock: Clock = Clock(),
    topology: Params | None = None,
) -> Computer:
    """A computer with all parameters zero, sized for the data, with preprocessing fitted to it.

    A `topology` sets the number of units in place of `hidden`, and a sparse one gives `Bonds`.
    """
    check_dataset(dataset)
    schema, targets, readout = dataset.schema, dataset.answers, None
    if hidden < 0:
        raise ValueError(f"the number of hidden units cannot be {hidden}")
    outputs = output_count(dataset)
    params = (
        Params.zeros(schema.inputs, hidden + outputs)
        if topology is None
        else topologies.zeros(topology)
    )
    if schema.class_names is None:
        standard = Preprocessing.fit(targets)
        spread = _OUTPUT_SPREAD * natural_scale(physics, len(params.biases)).length
        readout = Preprocessing(standard.mean, np.asarray(standard.std) / spread)
    elif len(present := np.unique(targets)) < 2:
        raise ValueError(
            f"the data have only one class, {schema.class_names[present[0]]!r}; "
            "a classifier needs two or more"
        )
    preprocessing = Preprocessing.fit(dataset.inputs, images=schema.image_shape is not None)
    return Computer(params, outputs, physics, clock, preprocessing, readout, schema)


def output_count(dataset: Dataset) -> int:
    """One unit is read for each class, or for each number to predict."""
    classes = dataset.schema.class_names
    return len(classes) if classes else dataset.answers.shape[1]


def is_blank(computer: Computer) -> bool:
    """Whether all its parameters are still zero."""
    return not any(np.any(array) for array in jax.tree.leaves(computer.params))


class Examples(NamedTuple):
    """A data set that has been preprocessed for a computer. Make one with `prepare`.

    `train_teacher` and `train_student` take it in place of a `Dataset`, to share that work.
    """

    inputs: Float[np.ndarray, "rows inputs"]
    targets: np.ndarray
    dataset: Dataset


def prepare(computer: Computer, dataset: Dataset | Examples) -> Examples:
    """The inputs and targets as `computer` takes them."""
    if isinstance(dataset, Examples):
        return dataset
    targets = computer.targets(dataset)
    return Examples(computer.inputs(dataset.inputs), targets, dataset)
