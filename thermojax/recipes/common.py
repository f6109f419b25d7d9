"""What all recipes start from and end with."""

import dataclasses
import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import optax
from jax import Array

from thermojax.computer import Computer
from thermojax.data.dataset import Dataset, check_dataset
from thermojax.data.preprocessing import Preprocessing
from thermojax.files import PathLike, to_json
from thermojax.metrics import evaluate
from thermojax.physics.clock import Clock
from thermojax.physics.potential import Params, Physics
from thermojax.training.teacher import Teacher

_OUTPUT_SPREAD = 1.5  # regression outputs: well above the thermal noise, within easy reach


class Trained(NamedTuple):
    """A trained computer, the `history` of its training as in `Fit`, and its teacher if any."""

    computer: Computer
    history: list[dict[str, float]]
    teacher: Teacher | None


def untrained(
    dataset: Dataset, hidden: int = 64, *, physics: Physics = Physics(), clock: Clock = Clock()
) -> Computer:
    """A computer with all parameters zero, sized for the data, with preprocessing fitted to it."""
    check_dataset(dataset)
    schema, targets, readout = dataset.schema, dataset.answers, None
    if hidden < 0:
        raise ValueError(f"the number of hidden units cannot be {hidden}")
    if schema.class_names is None:
        standard = Preprocessing.fit(targets)
        readout = Preprocessing(standard.mean, np.asarray(standard.std) / _OUTPUT_SPREAD)
    elif len(present := np.unique(targets)) < 2:
        raise ValueError(
            f"the data have only one class, {schema.class_names[present[0]]!r}; "
            "a classifier needs two or more"
        )
    outputs = len(schema.class_names) if schema.class_names else targets.shape[1]
    preprocessing = Preprocessing.fit(dataset.inputs, images=schema.image_shape is not None)
    params = Params.zeros(schema.inputs, hidden + outputs)
    return Computer(params, outputs, physics, clock, preprocessing, readout, schema)


def examples(computer: Computer, dataset: Dataset) -> tuple[np.ndarray, np.ndarray]:
    return computer.inputs(dataset.inputs), computer.targets(dataset)


def steps_for(epochs: float, rows: int, batch_size: int) -> int:
    if not (0 < epochs < np.inf and batch_size > 0):
        raise ValueError(f"epochs and batch size must be positive, not {epochs} and {batch_size}")
    return max(1, round(epochs * rows / batch_size))


def cosine(peak: float, steps: int) -> optax.Schedule:
    if not 0 < peak < np.inf:
        raise ValueError(f"the learning rate must be positive, not {peak}")
    return optax.warmup_cosine_decay_schedule(0, peak, steps // 30, steps)


def stage(name: str, checkpoints: PathLike | None, progress: bool) -> dict[str, Any]:
    """The options of `fit` that give one stage of a recipe its own bar and checkpoint."""
    path = None if checkpoints is None else Path(checkpoints) / f"{name}.npz"
    return {"progress": name if progress else None, "checkpoint": path}


def finished(
    key: Array, start: Computer, params: Params, dataset: Dataset, method: str, recipe: Any
) -> Computer:
    """The trained computer, with a record of its training and its heat on a sample of the rows."""
    computer = dataclasses.replace(start, params=params)
    heat = evaluate(key, computer, dataset[:: max(len(dataset) // 1000, 1)])["heat"]["mean"]
    record = {"method": method, "rows": len(dataset), "heat": heat}
    record["recipe"] = json.loads(to_json(dataclasses.asdict(recipe)))
    if start.training:
        record["started_from"] = start.training
    return dataclasses.replace(computer, training=record)
