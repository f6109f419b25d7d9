"""Whether the network's potential is bounded from below."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from thermojax.physics.model.couplings import Symmetric, neighbour_field, symmetric
from thermojax.physics.model.potential import Params, Physics, functions, onsite_energy
from thermojax.plumbing.parallel import vary_like
from thermojax.plumbing.shapes import Scalar

_LANCZOS_STEPS = 64
_FAR = 1e6  # as far out as a custom potential is probed
_OCTAVES = 14  # doublings of x, ending at `_FAR`, over which an unbounded potential must fall
_RUNAWAY = 2.2  # each octave's fall over the last one's. It is 2 for a tilt, and 4 for −x²
_ROUNDING = 1e-5  # the rounding error allowed in `_strain`


def ways_to_fall(
    physics: Physics, couplings: Symmetric, units: int, search: bool, escaped: Array | bool
) -> dict[str, Array]:
    """For each way in which the network's V could be unbounded below, whether it is.

    The keys are the reasons, for error messages. The costly tests run only with `search`. With a
    user's potential, strong couplings count only once some trajectory has `escaped`.
    """
    ways = {}
    if physics.potential is None:
        linear, j3 = jnp.equal(physics.j4, 0), 0 if physics.j3 is None else physics.j3
        reason = "every unit needs j4 > 0, or j4 = j3 = 0 and j2 >= 0"
        ways[reason] = jnp.less(physics.j4, 0) | linear & (jnp.less(physics.j2, 0) | (j3 != 0))
    elif search:
        for end in (-_FAR, _FAR):
            ways[f"it falls ever faster out to x = {end:g}"] = _runs_away(physics, units, end)
    if search:
        reason = (
            "among the linear units, 2·j2 + J has a negative eigenvalue: weaken the couplings, "
            "or raise j2 or j4"
        )
        strained = _strain(couplings, physics, units, 1 + _ROUNDING) > 1 + _ROUNDING
        ways[reason] = strained & (escaped if physics.potential else True)
    return ways


def _runs_away(physics: Physics, units: int, end: float) -> Array:
    """For each unit, whether its own potential falls faster than any tilt, in every octave.

    A periodic potential does not, and nor does a washboard, down which a unit drifts steadily.
    """
    x = jnp.outer(end * 2.0 ** jnp.arange(-_OCTAVES, 1), jnp.ones(units))
    heights = onsite_energy(physics, x)
    falls = heights[:-1] - heights[1:]
    faster = (falls[:-1] > 0) & (falls[1:] > _RUNAWAY * falls[:-1])
    return jnp.all(faster | jnp.isneginf(heights[2:]), axis=0)


def has_linear_units(physics: Physics) -> bool:
    """Whether any unit is harmonic. Couplings can make V unbounded below only through those."""
    return not functions(physics) and bool(np.any(np.asarray(physics.j4) == 0))


def _strain(couplings: Symmetric, physics: Physics, units: int, limit: float) -> Scalar:
    """Above 1, the couplings outweigh the units' own springs, far from the origin.

    It is minus the lowest eigenvalue of J over the springs, by Lanczos's method. That is skipped
    if Gershgorin's bound, which is then returned, is already within `limit`.
    """
    if physics.potential is None:
        springs = jnp.where(jnp.equal(physics.j4, 0), physics.j2, jnp.inf).ravel()
    else:
        heights = onsite_energy(physics, jnp.outer(jnp.array([-1, 1]), jnp.full(units, _FAR)))
        springs = heights.min(axis=0) / _FAR**2
    dtype = jax.tree.leaves(couplings)[0].dtype
    softness = jnp.broadcast_to(jax.lax.rsqrt(2.0 * jnp.maximum(springs, 1e-30)), units).astype(
        dtype
    )
    bound = jnp.max(softness * neighbour_field(softness, jax.tree.map(jnp.abs, couplings)))

    def iterate(last: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        v, behind = last
        w = -softness * neighbour_field(softness * v, couplings) / bound - behind
        diagonal = jnp.sum(w * v)
        w -= diagonal * v
        beside = jnp.linalg.norm(w)
        return (w / jnp.maximum(beside, 1e-30), beside * v), jnp.stack([diagonal, beside])

    def lanczos() -> Scalar:
        v = np.random.default_rng(0).normal(size=units)
        v = vary_like(jnp.asarray(v / np.linalg.norm(v), dtype), bound)
        found = jax.lax.scan(iterate, (v, 0 * v), length=min(2 * units, _LANCZOS_STEPS))[1]
        lower = jnp.diag(found[:, 0]) + jnp.diag(found[:-1, 1], -1)
        return bound * jnp.linalg.eigvalsh(lower, symmetrize_input=False)[-1]

    return jax.lax.cond(bound > limit, lanczos, lambda: bound)


def keep_bounded(params: Params, physics: Physics) -> Params:
    """Shrink the couplings, if need be, so that V stays bounded below for linear units."""
    units, most = len(params.biases), 0.99
    strain = _strain(symmetric(params.couplings, units), physics, units, most)
    shrunk = jax.tree.map(lambda j: j / jnp.maximum(strain / most, 1), params.couplings)
    return params._replace(couplings=shrunk)


@jax.jit
def fastest_coupled_rate(params: Params, physics: Physics) -> Scalar:
    """The largest eigenvalue of μJ. A step that is explicit in J must be under 2 over this."""
    units, springs = len(params.biases), Physics(j2=0.5 / physics.mobility, j4=0.0)
    return _strain(
        jax.tree.map(jnp.negative, symmetric(params.couplings, units)), springs, units, 0
    )
