"""The work of one cycle: a potential is switched on, the units run, and it is switched off."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from thermojax.physics.engine.results import Run
from thermojax.physics.model import Clock, Physics
from thermojax.physics.model.landscape import energy
from thermojax.physics.model.network import cycle_work


def run_cycle(
    run_with: Callable[..., PyTree],
    params: PyTree,
    inputs: Array,
    physics: Physics,
    clock: Clock,
    *,
    from_zero: bool,
    only_input: bool = False,
) -> tuple[Run, Array]:
    """The run, and each row's work. That includes what a non-conservative force does.

    Args:
        run_with: Makes the run, with any further options for `simulate`.
        params: The model's parameters.
        inputs: `(rows, inputs)`.
        physics: The model.
        clock: The run's duration and step.
        from_zero: Whether the units are known to begin at x = 0, so that no state need be saved.
        only_input: Whether only the input is switched. Otherwise it is all of the network's
            couplings and biases, or the whole of a user's energy.
    """
    if physics.force is None:
        run = run_with() if from_zero else run_with(save=[0.0])
        driving_work = 0.0
    else:
        books = run_with(save=[0.0, clock.duration], books=True)
        run = Run(books.final, books.heat[:, -1], books.path, **vars(books))
        driving_work = books.work[:, -1]
    first = 0 * run.final if from_zero else run.path[:, 0]
    switching = _of_network if physics.energy is None else _of_any_energy
    return run, switching(params, inputs, physics, first, run.final, only_input) + driving_work


def _of_network(
    params: PyTree, inputs: Array, _: Physics, on_at: Array, off_at: Array, only_input: bool
) -> Array:
    if only_input:
        nothing = jax.tree.map(jnp.zeros_like, params)
        params = nothing._replace(input_couplings=params.input_couplings)
    return cycle_work(params, inputs, on_at, off_at)


def _of_any_energy(
    params: PyTree, inputs: Array, physics: Physics, on_at: Array, off_at: Array, only_input: bool
) -> Array:
    def switched_on(x: Array) -> Array:
        whole = energy(params, x, inputs, physics=physics)
        return whole - energy(params, x, 0 * inputs, physics=physics) if only_input else whole

    return switched_on(on_at) - switched_on(off_at)
