"""How a unit moves to keep its quantile within its own well, when the parameters change.

This is implicit reparameterisation (Figurnov, Mohamed and Mnih, arXiv:1805.08498), on a table.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from thermojax.physics.engine.thermal import tables
from thermojax.physics.engine.thermal.tangents import change_of
from thermojax.physics.model import Physics
from thermojax.physics.model.potential import onsite_energy
from thermojax.plumbing.arithmetic import divide

_DEEP = 5  # how noisy, in variances, a quantile's crossing of a barrier may be: about 5 kT's worth
_TAIL = 1e-10  # the squared probability beyond a cell, below which it is a tail and not a barrier
_SPARSEST = 1e-7  # the least density, per width of the table, that a flow is divided by
_NOTHING = 1e-30  # keeps an empty cell from being divided by


class InWell(NamedTuple):
    """Each unit within its well. Of `position` and `free_energy`, only the derivatives count.

    Attributes:
        position: Moves as the unit must, to keep its quantile.
        free_energy: The free energy of the unit's well, in kT.
        deep: Whether the unit has wells that its quantile does not cross between.
    """

    position: Array
    free_energy: Array
    deep: Array


def in_own_well(physics: Physics, field: Array, x: Array) -> InWell:
    """The `InWell` of one state x, with each unit at kT > 0 and alone in its `field`."""
    fixed = stop_gradient((physics, field))
    table = stop_gradient(tables.tabulated(*fixed))
    edges = table.edges
    span = edges[-1:] - edges[:1]
    middles = (edges[:-1] + edges[1:]) / 2
    sizes, reduced = jnp.diff(edges, axis=0) / span, (middles - edges[:1]) / span
    # A potential may close over what is varied, so its results are stopped as well.
    height = stop_gradient(tables.heights(*fixed, middles))
    density = jnp.exp(-height) / jnp.sum(sizes * jnp.exp(-height), axis=0, keepdims=True)
    mass = density * sizes

    # Where a quantile would have to hurry across a barrier, the table is cut into its wells.
    both_sides = (table.below[:-1] * (1 - table.below[1:])) ** 2
    resistance = jnp.where(both_sides > _TAIL, sizes * both_sides / (density + _NOTHING), 0)
    variance = jnp.sum(mass * reduced**2, axis=0) - jnp.sum(mass * reduced, axis=0) ** 2
    deep = resistance.sum(axis=0) > _DEEP * variance
    tops = (height > jnp.roll(height, 1, 0)) & (height >= jnp.roll(height, -1, 0))
    cuts = deep[None] & (tops | (resistance == resistance.max(axis=0, keepdims=True)))
    own_well = jnp.sum(cuts & (edges[:-1] <= x[None]), axis=0, keepdims=True)
    mass = jnp.where(jnp.cumsum(cuts, axis=0) == own_well, mass, 0)

    # The change in each cell's V/kT, with V measured from its lowest point.
    safe = jnp.where(mass > 0, middles, x[None])
    kT = tables.temperature(physics, safe)
    warming = change_of(jnp.log(kT))
    energy = change_of(onsite_energy(physics, safe) + safe * field[None]) / stop_gradient(kT)
    energy -= jnp.where(mass > 0, height, 0) * warming
    mean = jnp.sum(mass * energy, axis=0) / jnp.maximum(mass.sum(axis=0), _NOTHING)
    lowest = stop_gradient(tables.energies(*fixed, middles).min(axis=0, keepdims=True) / kT)

    # The probability that must flow past x, over the density there.
    under = ((x[None] - edges[:-1]) / span / jnp.maximum(sizes, _NOTHING)).clip(0, 1)
    flow = jnp.sum(mass * under * (energy - mean[None]), axis=0)
    here = jax.vmap(jnp.interp, (0, 1, 1))((x - edges[0]) / span[0], reduced, density)
    position = span[0] * flow / jnp.maximum(here, _SPARSEST)
    found = InWell(position, mean - (lowest * warming)[0], deep)
    if physics.potential is None:
        return found

    # A unit with more wells than a table can show stays put, and all its energy is its "well's".
    own = divide(onsite_energy(physics, x[None]) + (x * field)[None], kT)[0]
    staying = InWell(jnp.zeros_like(x), own, jnp.ones_like(deep))
    resolved = stop_gradient(tables.is_resolved(*fixed, table))
    return InWell(*(jnp.where(resolved, *pair) for pair in zip(found, staying, strict=True)))
