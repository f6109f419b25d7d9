"""A fast stand-in for simulation, where each layer of units settles before the next one moves.

An uncoupled unit ends at a position that depends only on the force on it and on its own noise.
That response is measured once with the engine, and training then draws from a curve fitted to it.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from thermojax.physics.engine.noise import counted_normal, threefry
from thermojax.physics.model.clock import Clock
from thermojax.physics.model.potential import Physics, require_network
from thermojax.physics.running.simulate import simulate
from thermojax.plumbing.shapes import Key
from thermojax.training.objectives.guide import uncoupled


class Response(NamedTuple):
    """Where a unit ends, against the force on it, in units in which kT is 1."""

    mean_over_force: Float[Array, " _"]  # polynomials in `_softness`
    deviation: Float[Array, " _"]
    drag_over_mean: Float[Array, " _"]
    lean: Float[Array, " _"] | None = None  # the part of the mean that is even in the force

    @classmethod
    def measure(
        cls, key: Key, physics: Physics, clock: Clock, tolerance: float = math.inf
    ) -> "Response":
        """Simulate uncoupled units under forces up to 2,200 either way, and fit the curves.

        It is an error if the fitted mean misses the measured one by more than `tolerance`.
        """
        from scipy.integrate import cumulative_trapezoid

        require_network(physics, "the response of one unit")
        forces = 4 * np.sinh(np.linspace(-7, 7, 129, dtype=np.float32))
        params, fields = uncoupled(len(forces), np.float32), -np.tile(forces, (4000, 1))
        x = simulate(key, params, fields, physics=physics, clock=clock).final
        powers = np.vander(np.asarray(_softness(forces), float), 7)
        mean = np.linalg.lstsq(powers * forces[:, None], np.asarray(x.mean(0), float))[0]
        deviation = np.linalg.lstsq(powers[:, 2:], np.asarray(x.std(0), float))[0]
        smooth = powers @ mean * forces
        drag = cumulative_trapezoid(np.gradient(smooth, forces), smooth, initial=0)
        drag = np.linalg.lstsq(powers[:, 3:] * smooth[:, None], drag - drag[len(drag) // 2])[0]
        curves, unexplained = [mean, deviation, drag], np.asarray(x.mean(0), float) - smooth
        if physics.j3 is not None or physics.potential is not None:
            curves.append(np.linalg.lstsq(powers, unexplained)[0])
            unexplained -= powers @ curves[-1]
        if (misfit := np.max(np.abs(unexplained) / np.maximum(np.abs(smooth), 1))) > tolerance:
            raise ValueError(
                "under this physics and clock, a unit's response to a force is too far from a "
                f"smooth curve to train on: the curve misses it by {misfit:.2g} thermal lengths. "
                "Take units that settle without ringing, or a longer clock"
            )
        return cls(*(jnp.asarray(each, x.dtype) for each in curves))

    def mean(self, force: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        odd = self._odd_part(force)
        return odd if self.lean is None else odd + jnp.polyval(self.lean, _softness(force))

    def _odd_part(self, force: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return force * jnp.polyval(self.mean_over_force, _softness(force))

    def drag(self, force: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        """∫(∂x/∂f)² df. A slow ramp dissipates the change in this × the force's rate of change."""
        return self._odd_part(force) * jnp.polyval(self.drag_over_mean, _softness(force))

    def draw(self, key: Key, force: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        noise = cheap_normal(key, force.shape)
        return self.mean(force) + jnp.polyval(self.deviation, _softness(force)) * noise


def _softness(force: ArrayLike) -> Array:
    """The fitted polynomials' variable, which is 1 at no force and falls as 1/√|force|."""
    return jax.lax.rsqrt(jnp.sqrt(1 + jnp.square(force) / 100))


def cheap_normal(key: Key, shape: tuple[int, ...]) -> Array:
    """Standard normal numbers that fuse with what uses them, as `jax.random.normal`'s do not."""
    counters = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return counted_normal(*threefry(jax.random.bits(key, (2,), jnp.uint32), counters, counters))
