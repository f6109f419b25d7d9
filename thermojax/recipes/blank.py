"""What every recipe starts from: an untrained computer, and examples in its terms."""

from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from thermojax.computer import Computer
from thermojax.data.dataset import Dataset, check_dataset
from thermojax.data.preprocessing import Preprocessing
from thermojax.data.signals import FrontEnd
from thermojax.physics.model import topology as topologies
from thermojax.physics.model.clock import Clock
from thermojax.physics.model.couplings import each_bond_once, is_sparse, listed
from thermojax.physics.model.potential import Params, Physics, constants, require_network
from thermojax.physics.model.rescaling import natural_scale
from thermojax.recipes.settings import ActionRecipe, Recipe, Stream, Wiring
from thermojax.starts import Listening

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
    require_network(physics, "recipes.untrained")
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
    if schema.signal:
        front, start = (
            FrontEnd.suiting(dataset.inputs, schema.rate),
            Listening((0.0,) * len(params.biases)),
        )
        return Computer(params, outputs, physics, clock, front, readout, schema, listening=start)
    raw = dataset.inputs
    preprocessing = (
        Preprocessing.fit(raw, images=True) if schema.image_shape else Preprocessing.robust(raw)
    )
    return Computer(params, outputs, physics, clock, preprocessing, readout, schema)


def output_count(dataset: Dataset) -> int:
    """One unit is read for each class, or for each number to predict."""
    classes = dataset.schema.class_names
    return len(classes) if classes else dataset.answers.shape[1]


def is_blank(computer: Computer) -> bool:
    """Whether all its parameters are still zero."""
    return not any(np.any(array) for array in jax.tree.leaves(computer.params))


def as_chosen(computer: Computer, recipe: Recipe) -> Computer:
    """The computer with the recipe's start and wiring, or an error that says why it cannot be."""
    if isinstance(recipe, ActionRecipe):
        computer.start.require("zero", by="the action method, unlike the pathwise one,")
        return computer
    chosen = recipe.choose()
    computer = _wired(computer, chosen.wiring) if chosen.wiring else computer
    if not isinstance(start := chosen.start, Stream):
        return computer if start is None else computer.starting(start)
    if not 0 <= start.fade_end <= 1:
        raise ValueError(f"fade_end is a fraction of the period, so cannot be {start.fade_end}")
    clock = computer.clock if start.period is None else Clock.about(start.period, computer.clock.dt)
    fade = computer.fade or ((0.0, 0.0), (start.fade_end, 1.0), (1.0, 1.0))
    return replace(computer, clock=clock, fade=fade, reset="zero")


def _wired(computer: Computer, wiring: Wiring) -> Computer:
    """A blank computer gets a funnel, unless it has its own graph and none is to be learned."""
    if wiring.bonds < 2 or (wiring.layer_epochs and not wiring.epochs):
        raise ValueError(f"wiring needs 2 bonds or more, and epochs before layer_epochs: {wiring}")
    (w, j, _), schema, blank = computer.params, computer.schema, is_blank(computer)
    if not blank or (is_sparse(j) and not wiring.epochs):
        w, j = jax.tree.map(np.ones_like, (w, j)) if blank else (w, j)
        (fed, _), (pairs, _) = listed(w), listed(each_bond_once(j))
        ends = np.r_[fed[:, 1], pairs.ravel(), len(computer.params.biases) + fed[:, 0]]
        if (most := np.bincount(ends, minlength=1).max()) > wiring.bonds:
            raise ValueError(
                f"this computer keeps its graph, with up to {most} bonds a unit or input, where "
                f"the recipe's wiring has {wiring.bonds}: start from nothing, or drop the wiring"
            )
        return computer
    if wiring.epochs and any(map(np.ndim, constants(computer.physics).values())):
        raise ValueError("learned wiring needs units that are all alike, and the physics' differ")
    shape, layers = schema.image_shape or (schema.inputs,), (*wiring.layers, computer.outputs)
    graph = topologies.funnel(shape, layers, bonds=wiring.bonds)
    return replace(computer, params=topologies.zeros(graph))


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
    if dataset.schema.signal:
        raise ValueError("signals are trained by `recipes.train`, with a SignalRecipe")
    targets = computer.targets(dataset)
    return Examples(computer.inputs(dataset.inputs), targets, dataset)
