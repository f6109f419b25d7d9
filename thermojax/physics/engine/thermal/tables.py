"""Each unit's own Boltzmann distribution in a field, as a table of cells.

256 cells resolve the polynomial's one or two wells. A user's potential may have hundreds, or narrow
ones, so its table is checked. Where that fails the unit is *rough*, and gets a finer table.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from thermojax.physics.model import Physics
from thermojax.physics.model.potential import aligned, onsite_energy, onsite_slope
from thermojax.plumbing.parallel import map_chunks, vary_like
from thermojax.plumbing.shapes import Batch

Field = Float[Array, " units"]
POWERS = np.r_[-(2.0 ** np.arange(30, -98, -1)), 0, 2.0 ** np.arange(-97, 31)]
FINER = 32  # how many times as many cells a rough unit's table has
_PASSES = 4
_MISPLACED = 2e-3  # the probability that may be in the wrong cells: about 1% of a well's variance
_NEGLIGIBLE = 12  # in kT: how high all that lies beyond a table must be, for it to pass the check
_DEPTH = 40  # in kT: a table covers all that lies less far above the lowest point
_WARMER = 6  # the edges are spread as the unit would be at this multiple of its kT
_interpolate = jax.vmap(jnp.interp, 1, 1)


class Table(NamedTuple):
    """Where the cells meet, the probability below each edge, and the unit's thermal width."""

    edges: Float[Array, "... edges units"]
    below: Float[Array, "... edges units"]
    width: Float[Array, "... units"]


def temperature(physics: Physics, like: Array) -> Array:
    """Each unit's kT, in a shape that broadcasts, and never quite zero."""
    kT = jnp.asarray(aligned(physics, like).noise_kT, like.dtype)
    return jnp.maximum(kT, jnp.finfo(like.dtype).tiny)


def energies(physics: Physics, field: Field, x: Batch) -> Batch:
    energy = onsite_energy(physics, x) + x * field[None]
    return jnp.where(jnp.isfinite(energy), energy, jnp.inf)


def heights(physics: Physics, field: Field, x: Batch) -> Batch:
    """Each unit's energy at the points, in kT, above that at the lowest of them."""
    energy = energies(physics, field, x)
    return (energy - energy.min(axis=0, keepdims=True)) / temperature(physics, x)


def cumulated(weights: Batch) -> Float[Array, "edges units"]:
    total = jnp.cumsum(jnp.pad(weights, ((1, 0), (0, 0))), axis=0)
    return total / total[-1:]


def _powers(field: Field, finer: int) -> Array:
    """`POWERS` for each unit, with each interval cut in `finer`."""
    points = np.interp(np.arange((len(POWERS) - 1) * finer + 1) / finer, range(len(POWERS)), POWERS)
    return jnp.tile(jnp.asarray(points, field.dtype)[:, None], field.size)


def tabulated(physics: Physics, field: Field, finer: int = 1) -> Table:
    """Each unit's Boltzmann distribution in its `field`. It is NaN for an unconfined unit."""
    # Begin with every power of two, so that no unit of length is assumed, and close in.
    edges = _powers(field, finer)
    open_ended = jnp.any(heights(physics, field, edges)[jnp.array([0, -1])] < _DEPTH, axis=0)
    shares = jnp.linspace(1e-6, 1 - 1e-6, len(edges), dtype=field.dtype)
    shares = jnp.tile(shares[:, None], field.size)

    def closer(left: Array, edges: Array) -> Array:
        height = heights(physics, field, edges)
        dip = (height < jnp.roll(height, 1, 0)) & (height <= jnp.roll(height, -1, 0))
        height = jnp.where(dip & (left > 0), 0, height)  # it may hide a deep and narrow well
        lowest = jnp.minimum(height[:-1], height[1:])
        weights = jnp.where(lowest < _DEPTH, _sizes(edges) * jnp.exp(-lowest / _WARMER), 0)
        return _interpolate(shares, cumulated(weights), edges)

    edges = vary_like(edges, (physics, field))
    edges = lax.fori_loop(0, _PASSES, lambda n, e: closer(_PASSES - 1 - n, e), edges)
    middles = (edges[:-1] + edges[1:]) / 2
    mass = _sizes(edges) * jnp.exp(-heights(physics, field, middles))
    mass /= mass.sum(axis=0, keepdims=True)
    slope = (onsite_slope(physics, middles) + field[None]) / temperature(physics, middles)
    span = edges[-1] - edges[0]
    stiffness = jnp.sum(jnp.where(mass > 0, mass * (slope * span[None]) ** 2, 0), axis=0)
    width = span / jnp.sqrt(jnp.maximum(stiffness, 12))  # ⟨V′²⟩ = kT⟨V″⟩, and at most a box's
    return Table(jnp.where(open_ended[None], jnp.nan, edges), cumulated(mass), width)


def _sizes(edges: Float[Array, "edges units"]) -> Batch:
    sizes = jnp.diff(edges, axis=0)
    return jnp.where(sizes.any(axis=0, keepdims=True), sizes / (edges[-1:] - edges[:1]), 1)


def is_resolved(physics: Physics, field: Field, table: Table, parts: int = 2) -> Array:
    """For each unit, whether the table agrees with one whose cells are cut in so many `parts`,
    and nothing low is seen beyond its ends."""
    edges, cells = table.edges, len(table.edges) - 1
    within = ((jnp.arange(parts, dtype=field.dtype) + 0.5) / parts)[None, :, None]
    inner = edges[:-1, None] + within * jnp.diff(edges, axis=0)[:, None]
    outer = _powers(field, parts)
    height = heights(physics, field, jnp.vstack([inner.reshape(-1, field.size), outer]))
    mass = _sizes(edges) * jnp.exp(-height[: cells * parts]).reshape(inner.shape).sum(axis=1)
    mass /= mass.sum(axis=0, keepdims=True)
    misplaced = jnp.abs(mass - jnp.diff(table.below, axis=0)).sum(axis=0) / 2
    beyond = (outer < edges[:1]) | (outer > edges[-1:])
    missed = jnp.any(beyond & (height[cells * parts :] < _NEGLIGIBLE), axis=0)
    return (misplaced < _MISPLACED) & ~missed


def by_rows(function: Callable, *arrays: PyTree, finer: int = 1) -> PyTree:
    """`vmap`, on as few rows at a time as keeps their tables small."""
    limit = max(1, 2**9 // (finer * arrays[0].shape[1]))
    return map_chunks(jax.vmap(function), arrays, limit, None)


def for_rows(physics: Physics, fields: Batch) -> Table:
    return by_rows(partial(tabulated, physics), fields)


def quantiles(tables: Table, shares: Batch) -> Batch:
    """The inverse of each unit's cumulative distribution, at the probabilities `shares`.

    `tables` has a row for each row of `shares`, or one for them all.
    """
    if len(tables.edges) == 1:
        return _interpolate(shares, tables.below[0], tables.edges[0])
    return jax.vmap(_interpolate)(shares[:, None], tables.below, tables.edges)[:, 0]


def log_density(tables: Table, x: Batch) -> Batch:
    """The log density at x, up to a constant, of what `quantiles` draws from uniform shares."""

    def one(edges: Array, below: Array, x: Array) -> Array:
        cell = jnp.searchsorted(edges, x).clip(1, len(edges) - 1)
        size = (edges[cell] - edges[cell - 1]) / (edges[-1] - edges[0])
        inside = (x >= edges[0]) & (x <= edges[-1])
        return jnp.where(inside, jnp.log((below[cell] - below[cell - 1]) / size), -jnp.inf)

    each = jax.vmap(one, -1, -1)
    if len(tables.edges) == 1:
        return each(tables.edges[0], tables.below[0], x)
    return jax.vmap(each)(tables.edges, tables.below, x)


def drawn(physics: Physics, fields: Batch, shares: Array) -> tuple[Array, Array]:
    """The quantiles at `shares` `(sets, rows, units)`, and whether their tables are resolved."""

    def read(tables: Table, shares: Array) -> Array:
        return jax.vmap(partial(quantiles, tables))(shares)

    def finely(field: Field, shares: Array) -> PyTree:
        table = tabulated(physics, field, FINER)
        x = _interpolate(shares.reshape(-1, field.size), table.below, table.edges)
        return x.reshape(shares.shape), is_resolved(physics, field, table)

    def refined() -> PyTree:
        own = shares[None] if len(fields) == 1 else shares.swapaxes(0, 1)
        fine, resolved = by_rows(finely, fields, own, finer=FINER)
        fine = fine[0] if len(fields) == 1 else fine.swapaxes(0, 1)
        return jnp.where(rough[None], fine, x), jnp.all(resolved | ~rough)

    tables = for_rows(physics, fields)
    x, rough = read(tables, shares), _rough(physics, fields, tables)
    return _unless_smooth(physics, rough, refined, x)


def proposals(physics: Physics, fields: Batch) -> tuple[Table, Array, Array]:
    """Each row's table, which units are rough, and whether finer tables resolve all of those.

    A rough unit's cells have the right probabilities, but it is not uniform within them.
    """

    def merged(field: Field) -> PyTree:
        fine = tabulated(physics, field, FINER)
        table = Table(fine.edges[::FINER], fine.below[::FINER], fine.width)
        return table, is_resolved(physics, field, fine)

    def refined() -> PyTree:
        better, resolved = by_rows(merged, fields, finer=FINER)
        chosen = Table(*map(jnp.where, (rough[:, None], rough[:, None], rough), better, tables))
        return chosen, jnp.all(resolved | ~rough)

    tables = for_rows(physics, fields)
    rough = _rough(physics, fields, tables)
    chosen, resolved = _unless_smooth(physics, rough, refined, tables)
    return chosen, rough, resolved


def _rough(physics: Physics, fields: Batch, tables: Table) -> Array:
    """Which units of each row need a finer table.

    The rows share a potential, so only the first is searched for narrow wells.
    """
    if physics.potential is None:
        return jnp.zeros(fields.shape, bool)
    first = Table(*(part[0] for part in tables))
    resolved = is_resolved(physics, fields[0], first, FINER)[None]
    if len(fields) > 1:
        resolved &= by_rows(partial(is_resolved, physics), fields, tables)
    return ~resolved & jnp.isfinite(tables.edges[:, 0])


def _unless_smooth(physics: Physics, rough: Array, refined: Callable, plain: PyTree) -> PyTree:
    """`refined()` if any unit is rough, and else `plain`, which is then resolved."""
    smooth = vary_like((plain, jnp.array(True)), rough)
    if physics.potential is None:
        return smooth
    return lax.cond(rough.any(), lambda: vary_like(refined(), smooth), lambda: smooth)
