"""One draw from the Boltzmann distribution for each row, by the method that suits the units."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from thermojax.physics.engine import faults, noise
from thermojax.physics.engine.thermal import (
    gaussian,
    gradient,
    hamiltonian,
    ladders,
    minimum,
    tables,
    tempering,
)
from thermojax.physics.model import Landscape, Physics
from thermojax.physics.model.general import General
from thermojax.physics.model.potential import converted, unchecked
from thermojax.plumbing import parallel
from thermojax.plumbing.shapes import Batch, Key, Seeds
from thermojax.plumbing.trees import all_finite, is_concrete

Twins = tuple[Batch, Batch, Array]  # with a second draw for each row, which gradients need
_MOST_FACTORED = 4096  # the most linear units that are drawn by a Cholesky factorisation
_NUMBERS_AT_ONCE = 2**13  # rows × units, for tempering


class Draws(NamedTuple):
    """States, and one status for them all. If there is a `Failure`, they are NaN."""

    states: Batch
    trusted: Array
    failure: Array


def boltzmann(
    key: Key,
    seeds: Seeds,
    landscape: Landscape,
    physics: Physics,
    idle: Array,
    sweeps: int | None = None,
) -> Draws:
    """One draw from the Boltzmann distribution for each seed.

    `landscape` has one of its `rows` for all the seeds, or one for each. With one for each, the
    reference row `idle`, which belongs to no draw, decides how long to sample. `physics` is as the
    caller gave it, so its values may be known even under `jit`.
    """
    if physics.force is not None:
        raise ValueError("Physics(force=...) is not conservative, so has no thermal equilibrium")
    still = converted(unchecked(physics, mobility=1.0, mass=None), landscape.rows.dtype)
    model: PyTree = landscape.with_rows(jnp.atleast_2d(landscape.rows))
    model = replace(model, physics=still)
    seeds = jnp.concatenate(noise.words(seeds, -3, 1), axis=1)
    method = _of_any_energy if isinstance(model, General) else _of_network
    x, trusted, refusal = method(key, seeds, model, physics, idle, sweeps)
    unconfined = faults.code(faults.Failure.NO_FLOOR, ~jnp.isfinite(x).all())
    not_finite = faults.code(faults.Failure.NOT_FINITE, ~all_finite(lax.stop_gradient(model)))
    failure = faults.worst(unconfined, refusal, not_finite)
    return Draws(faults.blanked(failure > 0, x), trusted, failure)


def _of_any_energy(
    key: Key, seeds: Seeds, landscape: General, physics: Physics, idle: Array, sweeps: int | None
) -> Draws:
    """Draws for a general energy. Any of its units may be coupled, so all must share one kT."""
    warm = _any(lambda kT: kT > 0, (physics.kT, physics.injected_kT))
    if is_concrete(warm) and not warm:
        raise ValueError(
            "thermal draws from Physics(energy=...) need kT > 0: for a minimum, simulate at kT = 0"
        )
    most = np.int32(sweeps or np.clip(2**17 // landscape.units, 256, 4096))
    refusal = faults.worst(
        faults.code(faults.Failure.NO_EQUILIBRIUM, _baths_differ(landscape)),
        faults.code(faults.Failure.BAD_CONSTANT, jnp.logical_not(warm)),
    )
    if is_concrete(refusal) and refusal:
        nothing = jnp.zeros((len(seeds), landscape.units), landscape.rows.dtype)
        return Draws(nothing, jnp.array(False), refusal)
    fixed, idle = lax.stop_gradient((landscape, idle))
    x, twin, trusted = hamiltonian.draw(key, seeds, fixed, idle, jnp.where(refusal > 0, 0, most))
    return Draws(gradient.attached(gradient.general, landscape, x, twin), trusted, refusal)


def _of_network(
    key: Key, seeds: Seeds, landscape: Landscape, physics: Physics, idle: Array, sweeps: int | None
) -> Draws:
    units = landscape.units
    most = np.int32(sweeps or np.clip(2**15 // units, 256, 4096))
    coupled = units > 1 and _any(lambda j: j != 0, landscape.couplings)
    nonlinear = physics.potential is not None or units > _MOST_FACTORED
    nonlinear = nonlinear or _any(lambda j: j != 0, (physics.j4, physics.j3))
    warm = _any(lambda kT: kT > 0, (physics.kT, physics.injected_kT))

    fixed, idle = lax.stop_gradient((landscape, idle))

    def search() -> Twins:
        hot = partial(_tempered, key, seeds, fixed, idle, most)
        return _either(warm, hot, partial(_cold, key, seeds, fixed))

    def sought() -> tuple[Batch, Array]:
        x, twin, trusted = _either(coupled, search, partial(_uncoupled, seeds, fixed))
        return gradient.attached(gradient.nonlinear, landscape, x, twin), trusted

    x, trusted = _either(nonlinear, sought, partial(gaussian.draw, seeds, landscape))
    flowing = _baths_differ(landscape) & coupled
    return Draws(x, trusted, faults.code(faults.Failure.NO_EQUILIBRIUM, flowing))


def _baths_differ(landscape: Landscape) -> Array:
    return jnp.ptp(jnp.asarray(landscape.physics.noise_kT)) > 0


def _any(test: Callable, tree: PyTree) -> PyTree:
    """Whether `test` holds for any element. It is a Python boolean unless the values are traced."""
    leaves = jax.tree.leaves(tree)
    if is_concrete(leaves):
        return any(bool(test(np.asarray(leaf)).any()) for leaf in leaves)
    return jnp.array([jnp.any(test(leaf)) for leaf in leaves]).any()


def _either(which: PyTree, first: Callable[[], PyTree], second: Callable[[], PyTree]) -> PyTree:
    """`first()` if `which`, else `second()`. Both are compiled only if `which` is traced."""
    if is_concrete(which):
        return first() if which else second()
    return lax.cond(which, first, second)


@jax.jit
def _uncoupled(seeds: Seeds, landscape: Landscape) -> Twins:
    field = landscape.field
    shares = noise.uniform(jnp.stack(noise.words(seeds, 0, field.shape[1])), field.dtype)
    (x, twin), resolved = tables.drawn(landscape.physics, field, shares)
    return parallel.vary_like((x, twin, resolved), ())


@jax.jit
def _cold(key: Key, seeds: Seeds, landscape: Landscape) -> Twins:
    starts = noise.trajectory_seeds(jax.random.fold_in(key, 5), minimum.STARTS)
    x, believed = minimum.lowest(seeds, landscape, starts)
    return parallel.vary_like((x, x, believed), ())


@jax.jit
def _tempered(key: Key, seeds: Seeds, landscape: Landscape, idle: Array, most: Array) -> Twins:
    (rows, units), pilots = landscape.field.shape, landscape.field
    if rows > 1:  # a second set of diagnostic chains tests the row that is furthest from `idle`
        pilots = jnp.stack([idle, pilots[jnp.abs(pilots - idle[None]).max(axis=1).argmax()]])
    own = noise.trajectory_seeds(jax.random.fold_in(key, 5), len(pilots) * ladders.PILOTS)

    def chunk(seeds: Seeds, fields: Batch | None) -> PyTree:
        here = landscape if fields is None else landscape.with_rows(fields)
        x, twin, mixed = tempering.temper(seeds, here, own, pilots, most)
        return x, twin, jnp.broadcast_to(mixed, len(x))

    limit = max(_NUMBERS_AT_ONCE // units, 8 * ladders.PILOTS)
    each = seeds, landscape.field if rows > 1 else None
    x, twin, mixed = parallel.map_chunks(chunk, each, limit, None)
    return parallel.vary_like((x, twin, mixed.all()), ())
