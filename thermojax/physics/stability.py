"""Potentials that have no floor, and steps that are too long for the ones that do."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from thermojax.physics.integrators import Integrator, drift
from thermojax.physics.potential import (
    Landscape,
    Params,
    Physics,
    matmul,
    onsite_curvature,
    onsite_energy,
    symmetric,
)


class DivergenceError(FloatingPointError):
    """A simulation or a training run blew up. The message says why, and what to change.

    Attributes:
        params: After training, the last good parameters.
    """

    params: Any = None


def is_unstable(landscape: Landscape, x: Array, dt: float, integrator: Integrator) -> Array:
    """Whether a step from `x` amplifies errors: μ·Δt·curvature > 2 in some direction.

    This catches runs that oscillate or grow without having overflowed yet. The directions tried
    are each unit's own, here and a step ahead, and the force's, where a growing mode ends up.
    """
    physics, move = landscape.physics, drift(landscape, x, dt)
    direction = move / jnp.max(jnp.abs(move))
    bend = matmul(direction, landscape.couplings)
    stiff = jnp.zeros_like(x)
    if integrator.explicit_onsite:
        here = onsite_curvature(physics, x)
        bend += here * direction
        stiff = jnp.maximum(here, onsite_curvature(physics, x + move)) * physics.mobility
    along = jnp.sum(direction * bend) / jnp.sum(direction**2 / physics.mobility)
    return (dt * along > 2) | jnp.any(dt * stiff > 2)


def has_linear_units(physics: Physics) -> bool:
    """Whether couplings can overturn the potential, as they never can a quartic one."""
    return physics.potential is None and bool(np.any(np.asarray(physics.j4) == 0))


def _coupling_strain(couplings: Array, physics: Physics) -> Array:
    """Above 1, the couplings among linear units outweigh those units' own springs."""
    linear = jnp.broadcast_to(jnp.asarray(physics.j4) == 0, couplings.shape[:1])
    softness = jnp.where(linear, jax.lax.rsqrt(2.0 * jnp.maximum(physics.j2, 1e-30)), 0)
    return -jnp.linalg.eigvalsh(softness[:, None] * symmetric(couplings) * softness[None, :])[0]


def keep_bounded(params: Params, physics: Physics) -> Params:
    """Shrink the couplings, if need be, so that linear units keep a floor under them."""
    strain = _coupling_strain(params.couplings, physics)
    return params._replace(couplings=params.couplings / jnp.maximum(strain / 0.99, 1))


def check_bounded(params: Params, physics: Physics) -> None:
    """Raise a ValueError if the potential is known to be unbounded from below."""
    with jax.ensure_compile_time_eval():
        if has_linear_units(physics) and _coupling_strain(params.couplings, physics) > 1 + 1e-5:
            raise ValueError(
                "the potential is unbounded from below: among the linear units (j4 = 0), "
                "2·j2 + J has a negative eigenvalue; weaken the couplings or raise j2 or j4"
            )
        if physics.potential is None:
            return
        for side in (-1.0, 1.0):
            far = [jnp.full(len(params.biases), side * x) for x in (1e2, 1e4, 1e6)]
            near, middle, end = (onsite_energy(physics, x) for x in far)
            if jnp.any((end < middle) & (middle < near) & (middle - end > 2 * (near - middle))):
                raise ValueError(
                    "the potential is unbounded from below: "
                    f"it falls ever further out to x = {side * 1e6:g}"
                )
