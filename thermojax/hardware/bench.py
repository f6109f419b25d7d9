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
    """A simulated `Chip` as a black box, which can only be programmed, run and read.

    It is the plain function that `training.learn_on_chip` and `training.retrain` take in place of
    real hardware.

    Args:
        key: The source of the noise. Each call draws fresh noise from it.
        chip: The device that is run.
        design: The computer that gives the clock, the start and the number of outputs.
        integrator: `"euler"` (Euler-Maruyama, the default), `"heun"`, `"semi-implicit"`,
            `"leimkuhler-matthews"`, or `"exact"` for linear units. Units with inertia use
            `"baoab"`. With `"semi-implicit"`, the step can be coarse.

    Attributes:
        runs: How many rows it has run.
        work: The total work of those runs, in the design's kT. `design.start.counts` says what it
            includes.

    Raises:
        ValueError: If the chip's physics has a user's `energy` or `force`.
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
        """Program the chip, run each row once, and read every unit.

        Args:
            params: The parameters to program.
            inputs: Preprocessed inputs, `(B, inputs)`, or for a computer that takes signals
                `(B, time, channels)`.
            push: A nudge `(B, outputs)`, which is added to the outputs' programmed biases. By
                default zero. With signals, it is on from the first sample until the reading.

        Returns:
            The final positions `(B, N)`, with the chip's read-out noise. A row that diverged is
                NaN.

        Raises:
            ValueError: If `inputs` is no batch, or `push` has the wrong shape.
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
    """Run the chip, with the nudge applied as extra inputs that are each wired to one output."""
    w, j, b = chip.program(params)
    wired = with_inputs_to_last(w, inputs.shape[-1], chip.gain.biases[-push.shape[1] :], len(b))
    actual = Params(wired, j, b)
    flaws = replace(chip.imperfections, bits=None, coupling_range=None)
    programmed = Chip(jax.tree.map(jnp.ones_like, actual), 0 * b, chip.physics, flaws)
    options: PyTree = {"chip": programmed, "clock": clock, "integrator": integrator}
    pushed, changes = start.with_steady_inputs(inputs, push)
    run, work = start.cycle(key, actual, pushed, **options | changes)
    return run.final, work.sum(), run.doubts
