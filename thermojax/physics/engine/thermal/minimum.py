"""Coupled nonlinear units at kT = 0: the lowest of many descents."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree, UInt32

from thermojax.physics.engine import noise
from thermojax.physics.engine.thermal import tables
from thermojax.physics.model import Landscape
from thermojax.physics.model.couplings import total_strength
from thermojax.plumbing.parallel import vary_like
from thermojax.plumbing.shapes import Batch, Seeds

STARTS = 64
_STEPS, _WITNESSES = 1000, 3  # a minimum is believed once this many descents have reached it


def lowest(
    seeds: Seeds, landscape: Landscape, start_seeds: UInt32[Array, "starts 2"]
) -> tuple[Batch, Array]:
    """For each row, one of its lowest minima at random; and whether all of them are trusted."""
    fields = landscape.field
    ends, best, believed = tables.by_rows(
        lambda field: _descents(start_seeds, landscape.with_rows(field)), fields
    )
    lots = jnp.where(best, noise.uniform(noise.words(seeds, 0, STARTS)[0], fields.dtype), 0)
    return ends[jnp.arange(len(seeds)) % len(fields), lots.argmax(axis=1)], believed.all()


def _descents(seeds: Seeds, landscape: Landscape) -> PyTree:
    physics, field = landscape.physics, landscape.field
    bound = total_strength(landscape.couplings, len(field))[None]

    # How far out a unit could be held: alone, or if its neighbours were as far out and all pulled.
    grid = jnp.tile(jnp.asarray(tables.POWERS, field.dtype)[:, None], len(field))
    alone = tables.energies(physics, field, grid)
    rungs = jnp.stack([alone.argmin(axis=0), (alone - grid * (bound * grid) / 2).argmin(axis=0)])
    held = jnp.abs(jnp.take_along_axis(grid, rungs, axis=0))
    reach = 2 * jnp.where(held < grid[-1:], held, 0).max()

    def step(_: Array, state: PyTree) -> PyTree:
        """A step of Nesterov's method, whose momentum is reset whenever it points uphill."""
        x, velocity = state
        force = landscape.force(ahead := x + velocity)
        move = force / (jnp.maximum(landscape.curvature(ahead), 0) + bound + jnp.abs(force) / reach)
        velocity += jnp.nan_to_num(move)
        downhill = jnp.sum(force / jnp.abs(force).max() * velocity, axis=1, keepdims=True) > 0
        return x + velocity, jnp.where(downhill, velocity, 0)

    x = reach * (2 * noise.uniform(noise.words(seeds, 0, len(field))[0], field.dtype) - 1)
    x = lax.fori_loop(0, _STEPS, step, vary_like((x, 0 * x), landscape))[0]
    shares = landscape.energies(x)
    energy = jnp.nan_to_num(shares.sum(axis=1), nan=jnp.inf)
    rounding = 8 * jnp.finfo(x.dtype).eps * jnp.abs(shares[energy.argmin()]).sum()
    best = energy <= energy.min() + rounding
    at_rest = jnp.abs(x - step(jnp.int32(0), (x, 0 * x))[0]).max(axis=1) <= 1e-5 * reach
    return x, best, jnp.sum(best & at_rest) >= _WITNESSES
