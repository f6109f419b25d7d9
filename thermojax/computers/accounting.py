"""The measured work and the inputs of one answer, from which `hardware.bill` is made."""

import math
from functools import singledispatch
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from thermojax.computers.computer import Computer
from thermojax.computers.generator import TAKES_NO_DATA, WORK_IN_WORDS, Generator
from thermojax.computers.starts import Start
from thermojax.data import Dataset
from thermojax.physics.model.potential import Physics, mean_kT
from thermojax.plumbing.shapes import Key

_PICTURES = 200  # a generator's work is averaged over this many


class Feed(NamedTuple):
    """A model, and a batch of the inputs that were presented to it."""

    params: PyTree
    physics: Physics
    inputs: np.ndarray


class Account(NamedTuple):
    """The measured part of a bill (an energy breakdown).

    Attributes:
        work: The mean work done on the units for one answer, in kT.
        counted: What that work includes, in words.
        efficiency: The share of the work that the thermodynamic speed limit requires, if known.
        start: How each answer begins.
        units: The number of units, over all stages.
        outputs: How many units are read.
        feeds: The model and the inputs of each stage.
    """

    work: float
    counted: str
    efficiency: float | None
    start: Start
    units: int
    outputs: int
    feeds: list[Feed]


@singledispatch
def account(computer: object, key: Key, data: Dataset | ArrayLike | None) -> Account:
    """Run a computer on typical raw data, or a generator on none."""
    raise TypeError(f"expected a Computer or a Generator, not a {type(computer).__name__}")


@account.register
def _of_computer(computer: Computer, key: Key, data: Dataset | ArrayLike | None) -> Account:
    params, physics, start = computer.params, computer.physics, computer.start
    if data is None:
        raise ValueError("a computer's bill depends on its inputs: give it some typical data")
    inputs = computer._batch(data.inputs if isinstance(data, Dataset) else data)
    if not len(inputs):
        raise ValueError("a bill needs at least one row")
    if (kT := mean_kT(physics)) <= 0:
        raise ValueError("a bill is in units of kT, and this computer's is 0")
    inputs = start.in_fair_order(key, inputs)
    work, efficiency = start.mean_work(key, params, jnp.asarray(inputs), physics, computer.clock)
    sizes = computer.units, computer.outputs
    feeds = [Feed(params, physics, inputs)]
    return Account(work / kT, start.counted(physics), efficiency, start, *sizes, feeds)


@account.register
def _of_generator(generator: Generator, key: Key, data: object) -> Account:
    if data is not None:
        raise ValueError(TAKES_NO_DATA)
    work, feeds = 0.0, []
    for each in generator._in_turn(key, generator._classes(None, _PICTURES), {}):
        params, physics, _ = each.stage
        work += float(np.mean(np.asarray(each.work, float))) / (mean_kT(physics) or 1)
        feeds.append(Feed(params, physics, np.asarray(each.inputs)))
    sizes = sum(stage.units for stage in generator.stages), math.prod(generator.image_shape)
    return Account(work, WORK_IN_WORDS, None, Start(), *sizes, feeds)
