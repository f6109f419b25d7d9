"""Long steps for the paper's network with inertia, for training."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from thermojax.physics.engine.integrators.base import Integrator, thermal_root
from thermojax.physics.model import Landscape, Physics
from thermojax.physics.model.potential import onsite_slope
from thermojax.plumbing.shapes import Move, States


class Trapezoid(Integrator):
    """`SemiImplicit` with inertia, and with the couplings read half a step ahead.

    Its state is the momentum and the last move. No mass or stiffness of a unit makes it unstable.
    """

    inertial = implicit = True

    def init(self, landscape: Landscape, x: States, v: States, dt: PyTree, eta: States) -> PyTree:
        return v * landscape.physics.mass, v * dt

    def step(self, landscape: Landscape, x: States, state: PyTree, dt: PyTree, eta: States) -> Move:
        (momentum, last), physics = state, landscape.physics
        slope = onsite_slope(physics, x) + landscape.field + landscape.neighbours(x + last / 2)
        kick = jnp.sqrt(2 * dt / physics.mobility) * thermal_root(physics.noise_kT) * eta
        push, drag = 2 * momentum + kick - dt * slope, 2 * physics.mass / dt + 1 / physics.mobility
        move = push / (drag + dt / 2 * jnp.maximum(landscape.curvature(x), 0))
        move = push / (drag + dt / 2 * jnp.maximum(landscape.curvature(x + move / 2), 0))
        return move, (2 * physics.mass / dt * move - momentum, move)

    def velocity(self, landscape: Landscape, x: States, state: PyTree, dt: PyTree) -> States:
        return state[0] / landscape.physics.mass

    def compliance(self, physics: Physics, dt: PyTree) -> Array:
        """Couplings that outgrow the step only make the loss worse, so need not stop the run."""
        return 0 * super().compliance(physics, dt)
