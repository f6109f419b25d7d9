"""The step for units with inertia: m ẍ = −∂V − ẋ/μ + noise."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from thermojax.physics.engine.integrators.base import Integrator, euler_move, thermal_root
from thermojax.physics.model import Landscape, Physics
from thermojax.plumbing.arithmetic import divide
from thermojax.plumbing.parallel import vary_like
from thermojax.plumbing.shapes import Move, States

_TERMS = 5  # terms of `_stretched`'s binomial series in the couplings


class _Rates(NamedTuple):
    heavy: Array  # which units have a mass
    mass: Array  # for the others, a stand-in that keeps the arithmetic finite
    damping: Array  # Δt over the time m·μ that a velocity takes to die away
    half: Array  # half a step, shortened
    excess: Array  # how far the scheme's terminal momentum exceeds the true one, per unit force

    @classmethod
    def of(cls, physics: Physics, dt: PyTree) -> "_Rates":
        heavy = jnp.greater(physics.mass, 0)  # type: ignore[arg-type]
        mass = jnp.where(heavy, physics.mass, divide(dt, physics.mobility))  # type: ignore[arg-type]
        damping = divide(dt, physics.mobility * mass)
        shortening = jnp.sqrt(jnp.tanh(damping / 2) * 2 / damping)
        excess = jnp.where(damping < 0.1, damping / 24, (1 / shortening - 1) / damping)  # rounding
        return cls(heavy, mass, damping, dt / 2 * shortening, dt * excess)


class BAOAB(Integrator):
    """The BAOAB splitting of the underdamped Langevin equation: the default with inertia.

        m ẍ = F(x) − ẋ/μ + √(2 kT/μ) ξ

    A step is half a kick by the force (B), half a drift (A), the friction and noise solved exactly
    (O), then A and B again. It is of second order. Its name as an `integrator` is `"baoab"`.

    Kicks and drifts are shortened by the factor that makes a free unit drift and diffuse at exactly
    the right rate, so a mass too small for the step to resolve gives overdamped motion. Units of no
    mass take the Euler-Maruyama step, and their velocity is μ·force.

    The state is the scheme's momentum, which is not quite the units'. It overshoots a terminal
    velocity, and its variance in a well is short by the factor 1 − (ωΔt/2)². Velocities are
    corrected for both, so linear units have their exact kinetic temperature, and without friction
    keep their energy.
    """

    order, inertial = 2, True

    def init(self, landscape: Landscape, x: States, v: States, dt: PyTree, eta: States) -> States:
        rates = _Rates.of(landscape.physics, dt)
        return _stretched(landscape, x, rates, v * landscape.physics.mass, 0.5)

    def step(self, landscape: Landscape, x: States, state: States, dt: PyTree, eta: States) -> Move:
        physics = landscape.physics
        heavy, mass, damping, half, _ = _Rates.of(physics, dt)
        spread = jnp.sqrt(-jnp.expm1(-2 * damping) * mass) * thermal_root(physics.noise_kT)
        pushed = state + half * landscape.force(x)
        bathed = jnp.exp(-damping) * pushed + spread * eta
        move = jnp.where(
            heavy, divide(pushed + bathed, mass) * half, euler_move(landscape, x, dt, eta)
        )
        return move, jnp.where(heavy, bathed + half * landscape.force(x + move), 0)

    def velocity(self, landscape: Landscape, x: States, state: States, dt: PyTree) -> States:
        rates, force = _Rates.of(landscape.physics, dt), landscape.force(x)
        momentum = _stretched(landscape, x, rates, state - rates.excess * force, -0.5)
        drift = landscape.physics.mobility * force
        return jnp.where(rates.heavy, divide(momentum, rates.mass), drift)

    def compliance(self, physics: Physics, dt: PyTree) -> Array:
        rates = _Rates.of(physics, dt)
        return dt * physics.mobility * jnp.where(rates.heavy, jnp.tanh(rates.damping / 2), 1)


def _stretched(landscape: Landscape, x: States, rates: _Rates, p: States, power: float) -> States:
    """Momenta times (1 − (ωΔt/2)²)^power, where ω² is the Hessian over the masses.

    The power is exact in each unit's own curvature, and a binomial series in the couplings.
    For a general energy it is all series.
    """
    curvature, couplings = landscape.hessian(x)
    root = jnp.sqrt(rates.mass)
    lag = jnp.sqrt(rates.half - rates.excess) * jnp.sqrt(rates.half + rates.excess) / root
    lag = jnp.where(rates.heavy, lag, 0)
    own = jnp.sqrt(jnp.maximum(1 - lag * curvature * lag, 1e-6))
    first, reach = vary_like(p / root / (own if power < 0 else 1), (x, landscape)), lag / own

    def horner(total: States, n: Array) -> tuple[States, None]:
        return first + (n - power) / (n + 1) * reach * couplings(reach * total), None

    orders = jnp.arange(_TERMS - 1, dtype=p.dtype)
    total = jax.lax.scan(horner, first, orders, reverse=True)[0]
    return total * root * (1 if power < 0 else own)
