"""A measured value, with what it cost."""

from typing import NamedTuple

import numpy as np
from jax import Array
from jaxtyping import PyTree

from thermojax.physics.engine.results import Status


class _Estimate(NamedTuple):
    value: PyTree
    error: PyTree
    time: PyTree = None
    settling: PyTree = None
    work: PyTree = None


class Estimate(Status, _Estimate):  # type: ignore[misc]
    """A measured value, with its error and its cost. It unpacks to the first five attributes.

    Attributes:
        value: The answer, a number or an array.
        error: One standard error of the thermal noise, in the shape of `value`. It leaves out the
            error of a finite time step, and that of a chip's non-idealities.
        time: How long the device ran, over all its runs. None from `bennett`, which runs nothing.
        settling: The burn-in: the part of `time` whose readings were thrown away. None from
            `bennett`.
        work: Done on the units by switching the couplings and biases on at the start of each run,
            and off at its end, in the unit of kT's value. It leaves out reading the units, their
            reset, and the digital sums over the readings. None from `bennett`, and with a
            `physics.energy` or a `physics.force`.
        failure: The run's `Failure`, as an integer. If it is not 0, the value and error are NaN.
        doubts: The estimate's `Doubt`s, as the bits of an integer.
    """

    def _default(self, name: str) -> PyTree:
        holds_numbers = isinstance(self.value, Array | np.ndarray | float)
        return 0.0 if holds_numbers else self.value  # such as an axis for `vmap`
