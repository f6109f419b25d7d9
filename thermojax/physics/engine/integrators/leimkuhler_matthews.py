"""Leimkuhler and Matthews's scheme for units without inertia."""

from jaxtyping import PyTree

from thermojax.physics.engine.integrators.base import Integrator, euler_move
from thermojax.physics.model import Landscape
from thermojax.plumbing.shapes import Move, States


class LeimkuhlerMatthews(Integrator):
    """The Leimkuhler-Matthews scheme: Euler-Maruyama, with the mean of two successive noises.

        x ← x − μ ∂V(x) Δt + √(2 μ kT Δt) (η_k + η_{k+1}) / 2

    For one force a step, averages in equilibrium are of second order, and exact for linear units in
    one bath. On the way there it is of first order. It is for units without inertia, and its state
    is the previous noise. Its name as an `integrator` is `"leimkuhler-matthews"`.
    """

    order = 2

    def init(self, landscape: Landscape, x: States, v: None, dt: PyTree, eta: States) -> States:
        return eta

    def step(self, landscape: Landscape, x: States, state: States, dt: PyTree, eta: States) -> Move:
        return euler_move(landscape, x, dt, (state + eta) / 2), eta
