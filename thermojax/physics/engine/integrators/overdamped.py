"""Three steps for units without inertia (Eq. 1), none of which needs a state."""

import jax.numpy as jnp
from jaxtyping import PyTree

from thermojax.physics.engine.integrators.base import Integrator, euler_move, guarded
from thermojax.physics.model import Landscape
from thermojax.plumbing.shapes import Move, States


class Euler(Integrator):
    """The Euler-Maruyama scheme, which is the paper's (Eq. 3) and the default without inertia.

        x ← x + μ F(x) Δt + √(2 μ kT Δt) η

    It takes one force F a step, and is of first order. It is stable while μ·Δt·V″ < 2. Its name as
    an `integrator` is `"euler"`.
    """

    def step(self, landscape: Landscape, x: States, state: None, dt: PyTree, eta: States) -> Move:
        return euler_move(landscape, x, dt, eta), None


class Heun(Integrator):
    """The stochastic Heun scheme: a predictor and a corrector, for units without inertia.

        y = x + μ F(x) Δt + √(2 μ kT Δt) η
        x ← x + μ (F(x) + F(y)) Δt / 2 + √(2 μ kT Δt) η

    Both lines have the same noise η. It takes two forces F a step, and is of second order. Its name
    as an `integrator` is `"heun"`.
    """

    order = 2

    def step(self, landscape: Landscape, x: States, state: None, dt: PyTree, eta: States) -> Move:
        guess = euler_move(landscape, x, dt, eta)
        again = guarded(self, landscape, x + guess, dt, euler_move(landscape, x + guess, dt, eta))
        return (guess + again) / 2, None


class SemiImplicit(Integrator):
    """The trapezoidal rule in each unit's own potential, linearised; explicit in the couplings.

        x ← x + (μ F(x) Δt + √(2 μ kT Δt) η) / (1 + μ Δt max(∂²V/∂x_i², 0) / 2)

    A quartic force of any strength is stable, and an uncoupled linear unit keeps its exact
    stationary variance at any step, so a coarse run is as noisy as a fine one. It is of first
    order, and for units without inertia. Its name as an `integrator` is `"semi-implicit"`.
    """

    implicit = True

    def step(self, landscape: Landscape, x: States, state: None, dt: PyTree, eta: States) -> Move:
        stiffness = jnp.maximum(landscape.physics.mobility * landscape.curvature(x), 0)
        return euler_move(landscape, x, dt, eta) / (1 + dt / 2 * stiffness), None
