"""One step of the overdamped Langevin equation (Eq. 1), three ways.

Each takes the state, the step and the thermal kick √(2 μ kT Δt)·η.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from thermojax.physics.potential import Landscape, Physics, onsite_curvature


def kick_size(physics: Physics, dt: float) -> Array:
    """√(2 μ kT Δt), root by root so that SI values do not underflow in float32."""
    return jnp.sqrt(2 * dt * physics.mobility) * jnp.sqrt(physics.kT)


def drift(landscape: Landscape, x: Array, dt: float) -> Array:
    """−μ ∂V Δt: how far the force alone moves the units in a step."""
    return landscape.force(x) * (dt * landscape.physics.mobility)


def euler(landscape: Landscape, x: Array, dt: float, kick: Array) -> Array:
    """The paper's scheme (Eq. 3)."""
    return x + drift(landscape, x, dt) + kick


def heun(landscape: Landscape, x: Array, dt: float, kick: Array) -> Array:
    """Euler's step, retaken with the mean of the forces at its two ends."""
    guess = euler(landscape, x, dt, kick)
    return (x + euler(landscape, guess, dt, kick)) / 2


def semi_implicit(landscape: Landscape, x: Array, dt: float, kick: Array) -> Array:
    """The trapezoidal rule in each unit's own potential, linearised; explicit in the couplings.

    A quartic force of any strength is stable, and an uncoupled linear unit keeps its exact
    stationary variance at any step, so a coarse run is as noisy as a fine one.
    """
    stiffness = landscape.physics.mobility * onsite_curvature(landscape.physics, x)
    return x + (drift(landscape, x, dt) + kick) / (1 + dt / 2 * jnp.maximum(stiffness, 0))


class Integrator(NamedTuple):
    step: Callable[[Landscape, Array, float, Array], Array]
    explicit_onsite: bool  # whether the on-site curvature limits the step


INTEGRATORS = {
    "euler": Integrator(euler, True),
    "heun": Integrator(heun, True),
    "semi-implicit": Integrator(semi_implicit, False),
}
