"""One step of the Langevin equation: three ways for overdamped units (Eq. 1), one with inertia.

An overdamped scheme takes the state, the step and the thermal kick √(2 μ kT Δt)·η, and returns
how far the units move.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from thermojax.physics.model.potential import Landscape, Physics, aligned, onsite_curvature
from thermojax.physics.shapes import States

STABILITY_LIMIT = 2.0  # of μ·Δt·V″, beyond which an explicit step amplifies errors


def thermal_root(kT: ArrayLike) -> Array:
    """√kT, whose slope at zero is huge but finite, so that it spoils no other derivative."""
    cold = jnp.equal(kT, 0)
    return jnp.where(cold, 1e18 * kT, jnp.sqrt(jnp.where(cold, 1, kT)))


def kick_size(physics: Physics, dt: float) -> Array:
    """√(2 μ kT Δt), root by root so that SI values do not underflow in float32."""
    return jnp.sqrt(2 * dt * physics.mobility) * thermal_root(physics.noise_kT)


def compliance(physics: Physics, dt: float) -> Array:
    """How far a unit of force moves a unit within a step: μΔt, or its equal with inertia."""
    if physics.mass is None:
        return jnp.asarray(dt * physics.mobility)
    mobility, mass = jnp.broadcast_arrays(physics.mobility, physics.mass)
    return dt * mobility * jnp.tanh(dt / (2 * mobility * mass))


def drift(landscape: Landscape, x: States, dt: float) -> States:
    """−μ ∂V Δt: how far the force alone moves overdamped units in a step."""
    return landscape.force(x) * (dt * aligned(landscape.physics, x).mobility)


def _if_stable(physics: Physics, x: States, dt: float, move: States) -> States:
    """`move`, but infinite for a unit whose own well is too stiff for an explicit step.

    Such a unit overshoots, and may calm down in the wrong place. Marking it here costs nothing,
    since the test fuses with the step, and the run can then only end as NaN.
    """
    stiffest = STABILITY_LIMIT / compliance(aligned(physics, x), dt)
    return jnp.where(onsite_curvature(physics, x) > stiffest, jnp.inf, move)


def euler(landscape: Landscape, x: States, dt: float, kick: States) -> States:
    """The paper's scheme (Eq. 3)."""
    return _if_stable(landscape.physics, x, dt, drift(landscape, x, dt) + kick)


def heun(landscape: Landscape, x: States, dt: float, kick: States) -> States:
    """Euler's step, retaken with the mean of the forces at its two ends."""
    guess = euler(landscape, x, dt, kick)
    return (guess + euler(landscape, x + guess, dt, kick)) / 2


def semi_implicit(landscape: Landscape, x: States, dt: float, kick: States) -> States:
    """The trapezoidal rule in each unit's own potential, linearised; explicit in the couplings.

    A quartic force of any strength is stable, and an uncoupled linear unit keeps its exact
    stationary variance at any step, so a coarse run is as noisy as a fine one.
    """
    stiffness = aligned(landscape.physics, x).mobility * onsite_curvature(landscape.physics, x)
    return (drift(landscape, x, dt) + kick) / (1 + dt / 2 * jnp.maximum(stiffness, 0))


def baoab(
    landscape: Landscape, x: States, momentum: States, dt: float, eta: States
) -> tuple[States, States]:
    """The move and the new momentum under m ẍ = −∂V − ẋ/μ + noise, from unit noise `eta`.

    Half a push (B), half a coast (A), the bath solved exactly (O), then A and B again. Pushes and
    coasts are shortened by the factor that makes a free unit drift and diffuse at exactly the
    right rate, so a mass too small for the step to resolve gives overdamped motion.
    """
    physics = aligned(landscape.physics, x)
    assert physics.mass is not None
    damping = dt / (physics.mobility * physics.mass)
    half = dt / 2 * jnp.sqrt(jnp.tanh(damping / 2) * 2 / damping)
    spread = jnp.sqrt(-jnp.expm1(-2 * damping) * physics.mass) * thermal_root(physics.noise_kT)
    pushed = momentum + half * landscape.force(x)
    bathed = jnp.exp(-damping) * pushed + spread * eta
    move = _if_stable(landscape.physics, x, dt, (pushed + bathed) / physics.mass * half)
    return move, bathed + half * landscape.force(x + move)


class Integrator(NamedTuple):
    move: Callable[[Landscape, Array, float, Array], Array] | None  # None for `baoab`
    explicit_onsite: bool  # whether the on-site curvature limits the step

    def step(self, landscape: Landscape, x: States, dt: float, kick: States) -> States:
        """The next state of overdamped units."""
        assert self.move is not None
        return x + self.move(landscape, x, dt, kick)


INTEGRATORS = {
    "euler": Integrator(euler, True),
    "heun": Integrator(heun, True),
    "semi-implicit": Integrator(semi_implicit, False),
    "baoab": Integrator(None, True),
}
