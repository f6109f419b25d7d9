"""How a draw moves when the parameters do, such that d⟨f⟩/dθ = −Cov(f, ∂(V/kT)/∂θ).

Each unit keeps its quantile within its well, given the other units. For uncoupled units with no
deep barrier that is the whole gradient, for any f. The remainder R says how much less likely the
well and the other units' positions become. With an independent second draw y,

    Cov(f, R) = ½ ⟨(f(x) − f(y)) (R(x) − R(y))⟩ = ½ ⟨∇f(x)·(x − y) (R(x) − R(y))⟩,

where the last step is the trapezoidal rule, and so is exact if f is at most quadratic.
"""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.scipy.sparse.linalg import cg
from jaxtyping import PyTree

from thermojax.physics.engine.thermal import tables
from thermojax.physics.model import Landscape, Physics
from thermojax.physics.model.potential import onsite_energy, unchecked
from thermojax.plumbing.parallel import vary_like
from thermojax.plumbing.shapes import Batch
from thermojax.plumbing.trees import is_concrete

_DEEP = 5  # how noisy, in variances, a quantile's crossing of a barrier may be: about 5 kT's worth
_INEXACT = (
    "the gradient through a thermal draw of coupled nonlinear units is exact only for results that "
    "are at most quadratic in it: `equilibrium.sample(...).mean(f)` is exact for any f"
)


def attached(rule: Callable, landscape: Landscape, x: Batch, twin: Batch) -> Batch:
    """`x`, with the derivative that `rule(landscape, x, twin)` has. Only a gradient computes it."""
    same = jax.custom_jvp(lambda landscape, x, twin: x)

    @same.defjvp
    def _(primals: PyTree, tangents: PyTree) -> tuple[Batch, Batch]:
        landscape, x, twin = primals
        return jax.jvp(lambda each: _zero(rule(each, x, twin)) + x, (landscape,), tangents[:1])

    return same(landscape, *stop_gradient((x, twin)))


def _warned(doubt: Array, message: str, result: Array) -> Array:
    """`result`, with a warning if there is `doubt`. Compiled code can warn only on a CPU.

    A gradient has no field to carry a doubt in, so this calls back into Python.
    """

    def warn(doubt: PyTree) -> PyTree:
        if np.any(doubt):
            warnings.warn(message, stacklevel=2)
        return np.zeros(np.shape(doubt), bool)

    if is_concrete(doubt):
        warn(doubt)
        return result

    def call(doubt: Array) -> Array:
        return vary_like(jax.pure_callback(warn, doubt, doubt, vmap_method="broadcast_all"), doubt)

    never = jax.lax.platform_dependent(doubt, cpu=call, default=lambda doubt: doubt & False)
    return jnp.where(never, 0, result)  # so that the call is not dropped


def _zero(array: Array) -> Array:
    return array - stop_gradient(array)


@jax.jit
def nonlinear(landscape: Landscape, x: Batch, twin: Batch) -> Batch:
    """The rule for units of any kind and temperature."""
    cold = tables.temperature(landscape.physics, x) <= jnp.finfo(x.dtype).tiny
    cold = jnp.broadcast_to(cold, x.shape)
    both = replace(landscape, field=jnp.tile(jnp.broadcast_to(landscape.field, x.shape), (2, 1)))
    moves, rests = _kept_quantiles(both, jnp.vstack([x, twin]), jnp.vstack([cold, cold]))
    moved, (rest, twins) = moves[: len(x)], jnp.split(rests, 2)
    coupled = jnp.any(stop_gradient(landscape.neighbours(x)) != 0) & ~cold.all()
    change = moved + _by_twin(x, twin, rest - twins) + _kept_at_rest(landscape, x, cold)
    return change * _warned(coupled, _INEXACT, jnp.ones((), x.dtype))


def beyond_quadratic(landscape: Landscape, x: Batch, twin: Batch) -> Batch:
    """The rule for j3 and j4, where they are zero."""
    physics = landscape.physics
    higher = unchecked(stop_gradient(physics), j3=physics.j3, j4=physics.j4)
    excess = onsite_energy(higher, x) - onsite_energy(higher, twin)
    kT = stop_gradient(tables.temperature(physics, x))
    cold = jnp.broadcast_to(kT <= jnp.finfo(x.dtype).tiny, x.shape)
    frozen = replace(stop_gradient(landscape), physics=higher)
    warm = _by_twin(x, twin, jnp.where(cold, 0, excess) / jnp.where(cold, 1, kT))
    return warm + _kept_at_rest(frozen, x, cold)


def _by_twin(x: Batch, twin: Batch, difference: Batch) -> Batch:
    return -(x - twin) / 2 * difference.sum(axis=1, keepdims=True)


def _kept_at_rest(landscape: Landscape, x: Batch, cold: Array) -> Batch:
    """Cold units stay where the force is zero."""
    limits = {"tol": jnp.asarray(1e-7, x.dtype), "atol": jnp.zeros((), x.dtype)}
    fixed, limits = vary_like((stop_gradient(landscape), limits), x)  # as `cg` needs, in shard_map
    curvature = jnp.where(cold, fixed.curvature(x), 1)
    size = jnp.abs(curvature).max()

    def solved(force: Array, curvature: Array, cold: Array) -> Array:
        def stiffness(move: Array) -> Array:
            return (curvature * move + jnp.where(cold, fixed.neighbours(move), 0)) / size

        return cg(stiffness, jnp.where(cold, _zero(force), 0) / size, **limits)[0]

    return jax.vmap(solved)(landscape.force(x), curvature, cold)


def _kept_quantiles(landscape: Landscape, x: Batch, cold: Array) -> tuple[Batch, Batch]:
    """How the warm units move, and each one's share of R."""
    own = landscape.physics.noise_kT
    physics = unchecked(landscape.physics, kT=jnp.where(own > 0, own, 1), injected_kT=None)
    bonds = landscape.neighbours(x)
    each = jax.checkpoint(partial(_in_own_well, physics))
    moved, free_energy = tables.by_rows(each, landscape.field + bonds, x)
    rest = free_energy - x * bonds / (2 * tables.temperature(physics, x))
    return jnp.where(cold, 0, moved), jnp.where(cold, 0, rest)


def _in_own_well(physics: Physics, field: Array, x: Array) -> tuple[Array, Array]:
    """Stand-ins, with the right derivatives, for the position and the well's free energy in kT."""
    edges, below, _ = tables.tabulated(*stop_gradient((physics, field)))
    span = edges[-1:] - edges[:1]
    middles = (edges[:-1] + edges[1:]) / 2
    sizes, reduced = jnp.diff(edges, axis=0) / span, (middles - edges[:1]) / span
    height = tables.heights(*stop_gradient((physics, field)), middles)
    density = jnp.exp(-height) / jnp.sum(sizes * jnp.exp(-height), axis=0, keepdims=True)
    mass = density * sizes

    # Where a quantile would have to hurry across a barrier, the table is cut in two wells.
    both_sides = (below[:-1] * (1 - below[1:])) ** 2
    resistance = jnp.where(both_sides > 1e-10, sizes * both_sides / (density + 1e-30), 0)
    variance = jnp.sum(mass * reduced**2, axis=0) - jnp.sum(mass * reduced, axis=0) ** 2
    cut = jnp.take_along_axis(middles, resistance.argmax(axis=0, keepdims=True), axis=0)
    deep = (resistance.sum(axis=0) > _DEEP * variance)[None]
    mass = jnp.where(deep & ((middles > cut) != (x[None] > cut)), 0, mass)

    safe = jnp.where(mass > 0, middles, x[None])
    energy = _zero(onsite_energy(physics, safe) + safe * field[None])
    kT = tables.temperature(physics, safe)
    energy = energy / stop_gradient(kT) - jnp.where(mass > 0, height, 0) * _zero(jnp.log(kT))
    mean = jnp.sum(mass * energy, axis=0) / jnp.maximum(mass.sum(axis=0), 1e-30)
    under = ((x[None] - edges[:-1]) / span / jnp.maximum(sizes, 1e-30)).clip(0, 1)
    flow = jnp.sum(mass * under * (energy - mean[None]), axis=0)
    here = jax.vmap(jnp.interp, (0, 1, 1))((x - edges[0]) / span[0], reduced, density)
    lowest = stop_gradient(tables.energies(physics, field, middles).min(axis=0, keepdims=True) / kT)
    return span[0] * flow / jnp.maximum(here, 1e-7), mean - (lowest * _zero(jnp.log(kT)))[0]
