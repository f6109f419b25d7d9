"""Whether an explicit step is stable, from two products with the force's Jacobian."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool

from thermojax.physics.model.landscape import STABILITY_LIMIT
from thermojax.plumbing.shapes import Batch

_NUDGE = 0.01  # the weight of a fixed random vector added to `first`, which may be zero
_BREAKDOWN = 1e-3  # a smaller remainder is rounding: the first direction was a mode
# The factor by which a rotating mode's squared amplitude may grow in one step. A little growth is
# allowed, since a nonlinear flow has places where its damping is nearly zero, and with a short
# step it leaves them again in time.
_SPURIOUS_GROWTH = 1.001


def amplifies(
    stiffness: Callable[[Batch], Batch], first: Batch, axis: int, order: int
) -> Bool[Array, " _"]:
    """For each row, whether a step of this `order` in A makes a mode grow that should not.

    `stiffness` multiplies by A. Two steps of Arnoldi's iteration from the `first` direction give
    two Ritz values. If A is symmetric they lie within its spectrum, so no stable step is flagged.
    A non-conservative force can make them a complex pair, which is a rotation.
    """

    def dot(a: Batch, b: Batch) -> Array:
        return jnp.sum(a * b, axis, keepdims=True)

    largest = jnp.max(jnp.abs(first), axis, keepdims=True)
    nudge = np.random.default_rng(0).normal(size=first.shape[axis]).astype(first.dtype)
    u = first / jnp.where(largest > 0, largest, 1) + _NUDGE * jnp.expand_dims(nudge, 1 + axis)
    u /= jnp.sqrt(dot(u, u))
    pushed_u = stiffness(u)
    a = dot(u, pushed_u)
    remainder = pushed_u - a * u
    c = jnp.sqrt(dot(remainder, remainder))
    w = jnp.where(c > _BREAKDOWN * jnp.abs(a), remainder / jnp.where(c > 0, c, 1), 0)
    pushed_w = stiffness(w)
    b, d = dot(u, pushed_w), dot(w, pushed_w)

    # The eigenvalues of [[a, b], [c, d]].
    centre, discriminant = (a + d) / 2, ((a - d) / 2) ** 2 + b * c
    overshoots = centre + jnp.sqrt(jnp.maximum(discriminant, 0)) > STABILITY_LIMIT
    rate = jax.lax.complex(centre, jnp.sqrt(jnp.maximum(-discriminant, 0)))
    growth = jnp.abs(1 - rate + (rate**2 / 2 if order > 1 else 0)) ** 2
    spirals_out = (discriminant < 0) & (centre >= 0) & (growth > _SPURIOUS_GROWTH)
    return (overshoots | spirals_out).squeeze(axis)
