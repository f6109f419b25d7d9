"""A simulated chip on the test bench, where it can only be programmed, run and read."""

from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from thermojax.computers.computer import Computer, check_computer
from thermojax.computers.starts import Start
from thermojax.hardware.device import Chip
from thermojax.physics.model import Clock, Params
from thermojax.physics.model.couplings import with_inputs_to_last
from thermojax.physics.model.potential import mean_kT, require_network
from thermojax.physics.running.diagnosis import warn_of
from thermojax.plumbing.shapes import Key


class Bench:
    """A `Chip` as the plain function that `training.learn_on_chip` and `retrain` take.

    Args:
        key: The source of the noise. Each call has its own.
        chip: What is run.
        design: Gives the clock and the start.
        integrator: As in `simulate`. With `"semi-implicit"`, the clock can be coarse.

    Attributes:
        runs: How many rows it has run.
        work: The work that those took, in the design's kT. `design.start.counts` says of what.
    """

    def __init__(
        self, key: Key, chip: Chip, design: Computer, integrator: str | None = None
    ) -> None:
        check_computer(design)
        require_network(chip.physics, "a Bench")
        self.runs, self.work = 0, 0.0
        self._key, self._chip, self._design, self._integrator = key, chip, design, integrator

    def __call__(
        self, params: Params, inputs: ArrayLike, push: ArrayLike | None = None
    ) -> Float[np.ndarray, "rows units"]:
        """Every unit as read. A row of `push` is added to the outputs' biases, as programmed.

        `inputs` are `(B, inputs)`, or for a computer that listens `(B, time, channels)`. Its push
        is on from the first sample until the reading.
        """
        design, inputs = self._design, jnp.asarray(inputs)
        shape = (len(inputs), design.outputs)
        push = jnp.zeros(shape, inputs.dtype) if push is None else jnp.asarray(push)
        if inputs.ndim != 1 + design.start.example_axes or push.shape != shape:
            raise ValueError(
                f"expected a batch of B inputs and a push (B, {design.outputs}), "
                f"not {inputs.shape} and {push.shape}"
            )
        self._key, key = jax.random.split(self._key)
        options = design.clock, design.start, self._integrator
        states, work, doubts = _run(key, self._chip, params, inputs, push, *options)
        warn_of(doubts)
        self.runs += len(inputs)
        self.work += float(work) / (mean_kT(design.physics) or 1)
        return np.asarray(states)


@partial(jax.jit, static_argnames=("clock", "start", "integrator"))
def _run(
    key: Key,
    chip: Chip,
    params: Params,
    inputs: Array,
    push: Array,
    clock: Clock,
    start: Start,
    integrator: str | None,
) -> tuple[Array, Array, Array]:
    """The push goes in as further inputs, each wired to one output."""
    w, j, b = chip.program(params)
    wired = with_inputs_to_last(w, inputs.shape[-1], chip.gain.biases[-push.shape[1] :], len(b))
    actual = Params(wired, j, b)
    flaws = replace(chip.imperfections, bits=None, coupling_range=None)
    programmed = Chip(jax.tree.map(jnp.ones_like, actual), 0 * b, chip.physics, flaws)
    options: PyTree = {"chip": programmed, "clock": clock, "integrator": integrator}
    pushed, changes = start.with_steady_inputs(inputs, push)
    run, work = start.cycle(key, actual, pushed, **options | changes)
    return run.final, work.sum(), run.doubts
