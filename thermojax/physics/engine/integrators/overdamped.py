"""Three steps for units without inertia (Eq. 1), none of which needs a state."""

import jax.numpy as jnp
from jaxtyping import PyTree

from thermojax.physics.engine.integrators.base import Integrator, euler_move, guarded
from thermojax.physics.model import Landscape
from thermojax.plumbing.shapes import Move, States


class Euler(Integrator):
    """The paper's scheme (Eq. 3)."""

    def step(self, landscape: Landscape, x: States, state: None, dt: PyTree, eta: States) -> Move:
        return euler_move(landscape, x, dt, eta), None


class Heun(Integrator):
    """Euler's step, retaken with the mean of the forces at its two ends."""

    order = 2

    def step(self, landscape: Landscape, x: States, state: None, dt: PyTree, eta: States) -> Move:
        guess = euler_move(landscape, x, dt, eta)
        again = guarded(self, landscape, x + guess, dt, euler_move(landscape, x + guess, dt, eta))
        return (guess + again) / 2, None


class SemiImplicit(Integrator):
    """The trapezoidal rule in each unit's own potential, linearised; explicit in the couplings.

    A quartic force of any strength is stable, and an uncoupled linear unit keeps its exact
    stationary variance at any step, so a coarse run is as noisy as a fine one.
    """

    implicit = True

    def step(self, landscape: Landscape, x: States, state: None, dt: PyTree, eta: States) -> Move:
        stiffness = jnp.maximum(landscape.physics.mobility * landscape.curvature(x), 0)
        return euler_move(landscape, x, dt, eta) / (1 + dt / 2 * stiffness), None
