"""Potentials that have no floor, and steps that are too long for the ones that do."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, PyTree

from thermojax.physics.engine.integrators import STABILITY_LIMIT, Integrator, compliance
from thermojax.physics.model.bonds import Bonds
from thermojax.physics.model.couplings import Symmetric, neighbour_field, symmetric
from thermojax.physics.model.potential import (
    Landscape,
    Params,
    Physics,
    aligned,
    onsite_curvature,
    onsite_energy,
)
from thermojax.physics.model.sparse import SparseSymmetric
from thermojax.physics.shapes import Batch, Scalar

_POWER_ITERATIONS = 300


class DivergenceError(FloatingPointError):
    """A simulation or a training run blew up. The message says why, and what to change.

    Attributes:
        params: After training, the last good parameters.
    """

    params: PyTree = None


def is_unstable(
    landscape: Landscape, x: Batch, dt: float, integrator: Integrator
) -> Bool[Array, " batch"]:
    """Whether a step from `x` amplifies errors: μ·Δt·curvature > 2 in some direction.

    This catches runs that oscillate or grow without having overflowed yet. The directions tried
    are each unit's own, here and a step ahead, and the force's, where a growing mode ends up.
    """
    landscape, x = jax.lax.stop_gradient((landscape, x))
    physics = landscape.physics
    give = compliance(aligned(physics, x), dt)
    move = landscape.force(x) * give
    longest = jnp.max(jnp.abs(move), axis=-1, keepdims=True)
    direction = move / jnp.where(longest > 0, longest, 1)
    restoring = neighbour_field(direction, landscape.couplings)
    own = jnp.zeros_like(x)
    if integrator.explicit_onsite:
        here = onsite_curvature(physics, x)
        restoring += here * direction
        own = jnp.maximum(here, onsite_curvature(physics, x + move)) * give
    excess = direction * (restoring - STABILITY_LIMIT * direction / give)
    return (jnp.sum(excess, axis=-1) > 0) | jnp.any(own > STABILITY_LIMIT, axis=-1)


def has_linear_units(physics: Physics) -> bool:
    """Whether couplings can remove the potential's floor, as they never can a quartic one's."""
    return physics.potential is None and bool(np.any(np.asarray(physics.j4) == 0))


def _softness(physics: Physics, units: int) -> Array:
    linear = jnp.broadcast_to(jnp.asarray(physics.j4) == 0, (units,))
    return jnp.where(linear, jax.lax.rsqrt(2.0 * jnp.maximum(physics.j2, 1e-30)), 0)


def _strain_bound(couplings: SparseSymmetric, softness: Array) -> Scalar:
    """Gershgorin's bound on `_coupling_strain`."""
    return jnp.max(softness * jax.tree.map(jnp.abs, couplings).times(softness))


def _coupling_strain(couplings: Symmetric, physics: Physics, units: int) -> Scalar:
    """Above 1, the couplings among linear units outweigh those units' own springs."""
    softness = _softness(physics, units)
    if not isinstance(couplings, SparseSymmetric):
        return -jnp.linalg.eigvalsh(softness[:, None] * couplings * softness[None, :])[0]
    shift = _strain_bound(couplings, softness) + 1e-30

    def strained(v: Array) -> Array:
        return -softness * couplings.times(softness * v)

    def iterate(_: Array, v: Array) -> Array:
        v = v + strained(v) / shift
        return v / jnp.linalg.norm(v)

    start = jax.random.normal(jax.random.key(0), (units,), softness.dtype)
    mode = jax.lax.fori_loop(0, _POWER_ITERATIONS, iterate, start)
    return jnp.sum(mode * strained(mode))  # never above the true strain


def keep_bounded(params: Params, physics: Physics) -> Params:
    """Shrink the couplings, if need be, so that linear units keep a floor under them."""
    units = len(params.biases)
    couplings = symmetric(params.couplings, units)
    if isinstance(couplings, SparseSymmetric):
        strain = _strain_bound(couplings, _softness(physics, units))
    else:
        strain = _coupling_strain(couplings, physics, units)
    shrunk = jax.tree.map(lambda j: j / jnp.maximum(strain / 0.99, 1), params.couplings)
    return params._replace(couplings=shrunk)


def constant_faults(physics: Physics) -> dict[str, Bool[Array, ""]]:
    """Whether each rule of `Physics` is broken, by its message, for values it could not see."""
    faults = {
        "kT is negative": jnp.less(physics.kT, 0) | jnp.less(physics.noise_kT, 0),
        "the mobility is not positive": jnp.less_equal(physics.mobility, 0),
    }
    if physics.mass is not None:
        faults["the mass is not positive"] = jnp.less_equal(physics.mass, 0)
    if physics.potential is None:
        j3 = 0.0 if physics.j3 is None else physics.j3
        j2, j3, j4 = jnp.broadcast_arrays(physics.j2, j3, physics.j4)
        rule = "every unit needs j4 > 0, or j4 = j3 = 0 and j2 >= 0"
        faults[f"the potential is unbounded from below ({rule})"] = (j4 < 0) | (
            (j4 == 0) & ((j2 < 0) | (j3 != 0))
        )
    return {message: jnp.any(broken) for message, broken in faults.items()}


def floor_faults(couplings: Symmetric, physics: Physics, units: int) -> dict[str, Bool[Array, ""]]:
    """Likewise for the ways to lose the floor that take some work to find."""
    if physics.potential is None:
        message = (
            "the potential is unbounded from below (among the linear units, 2·j2 + J has a "
            "negative eigenvalue: weaken the couplings, or raise j2 or j4)"
        )
        return {
            message: jax.lax.cond(
                jnp.any(jnp.equal(physics.j4, 0)),
                lambda: _coupling_strain(couplings, physics, units) > 1 + 1e-5,
                lambda: jnp.array(False),
            )
        }
    faults = {}
    for side in (-1.0, 1.0):
        near, middle, far = (
            onsite_energy(physics, jnp.full(units, side * x)) for x in (1e2, 1e4, 1e6)
        )
        falling = (far < middle) & (middle < near) & (middle - far > 2 * (near - middle))
        where = f"it falls ever further out to x = {side * 1e6:g}"
        faults[f"the potential is unbounded from below ({where})"] = jnp.any(falling)
    return faults


@jax.jit
def _floor_faults(couplings: Array | Bonds, biases: Array, physics: Physics) -> dict[str, Array]:
    return floor_faults(symmetric(couplings, len(biases)), physics, len(biases))


def check_bounded(params: Params, physics: Physics) -> None:
    """Raise a ValueError if the potential is known to be unbounded from below."""
    if physics.potential is None and not has_linear_units(physics):
        return
    with jax.ensure_compile_time_eval():
        for message, found in _floor_faults(params.couplings, params.biases, physics).items():
            if found:
                raise ValueError(message)
