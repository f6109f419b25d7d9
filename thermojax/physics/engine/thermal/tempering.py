"""Coupled nonlinear units, by parallel tempering in the strength of the couplings.

Each row has a ladder of replicas, from uncoupled to fully coupled. The uncoupled one is drawn
afresh in every sweep, so it crosses any barrier, and swaps carry its states upwards. Each replica
also moves by Hamiltonian Monte Carlo, and by flipping the signs of units. Every move keeps the
Boltzmann distribution.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree, UInt32

from thermojax.physics.engine import noise
from thermojax.physics.engine.thermal import ladders, tables
from thermojax.physics.engine.thermal.ladders import PILOTS, RUNGS, Replicas
from thermojax.physics.model import Landscape
from thermojax.physics.model.couplings import matmul, total_strength
from thermojax.physics.model.potential import onsite_energy, onsite_slope
from thermojax.plumbing.parallel import vary_like
from thermojax.plumbing.shapes import Batch, Seeds

_LADDER = np.linspace(0, 1, RUNGS) ** 2
_LEAST_IF_ROUGH = 128  # sweeps: a narrow well can refuse many draws from its table in a row
_MOST_FLIPS = 128  # units that one sweep tries to flip


class _Chains(NamedTuple):
    """What a sweep needs, with the axes (rows, rungs, units) or ones that broadcast to them."""

    seeds: Seeds
    landscape: Landscape
    tables: tables.Table
    rough: Array  # (rows, units): where the energy varies too much within a table's cells
    kT: Array
    scale: Array  # each rung's factor on the couplings
    width: Array  # a lower estimate of the width of each unit's thermal motion

    def own(self, x: Replicas) -> Replicas:
        """Each unit's energy without its bonds, in kT."""
        flat = onsite_energy(self.landscape.physics, x.reshape(-1, x.shape[2]))
        return (flat.reshape(x.shape) + x * self.landscape.field) / self.kT

    def bonds(self, x: Replicas) -> Replicas:
        """Each unit's half of its bonds' energy at full strength, in kT."""
        return x * self.landscape.neighbours(x) / (2 * self.kT)

    def kick(self, x: Replicas) -> Replicas:
        """The force, in kT per thermal width."""
        slope = onsite_slope(self.landscape.physics, x.reshape(-1, x.shape[2])).reshape(x.shape)
        slope += self.landscape.field + self.scale * self.landscape.neighbours(x)
        return -slope * (self.width / self.kT)

    def words(self, block: Array, count: int) -> PyTree:
        both = noise.words(self.seeds, block.astype(jnp.uint32), RUNGS * count)
        return [word.reshape(-1, RUNGS, count) for word in both]


def temper(
    seeds: Seeds,
    landscape: Landscape,
    pilot_seeds: UInt32[Array, "pilots 2"],
    pilot_fields: Float[Array, "sets units"],
    most: Array,
) -> tuple[Batch, Batch, Array]:
    """A draw for each row, an earlier one of the same chain, and whether the last pilots mixed.

    There are `PILOTS` for each of the `pilot_fields`. The first set alone decides when to stop.
    """
    physics, fields, pilots = landscape.physics, landscape.field, len(pilot_seeds)
    if len(pilot_fields) > 1:
        fields = jnp.vstack([jnp.repeat(pilot_fields, PILOTS, axis=0), fields])
    table, rough, resolved = tables.proposals(physics, fields)
    kT = tables.temperature(physics, fields).max()
    scale = jnp.asarray(_LADDER, fields.dtype)[None, :, None]
    # Where strong couplings push a quartic unit, its own curvature is up to three times theirs.
    bound = 2 * scale * total_strength(landscape.couplings, fields.shape[1])[None, None]
    own = table.width[:, None]
    width = own / jnp.sqrt(1 + own * bound * (own / kT))
    spread = landscape.with_rows(fields[:, None])
    chains = _Chains(jnp.vstack([pilot_seeds, seeds]), spread, table, rough, kT, scale, width)

    def watched(x: Replicas) -> Array:
        top = x[:pilots, -1]
        reduced = top / width[:pilots, -1]
        bonds = top * landscape.neighbours(top) / kT
        parts = [reduced, reduced**2, bonds, bonds.sum(axis=1, keepdims=True)]
        return jnp.hstack(parts).reshape(len(pilot_fields), PILOTS, -1)

    shares = noise.uniform(chains.words(jnp.asarray(-1), fields.shape[1])[0], fields.dtype)
    x = jax.vmap(partial(tables.quantiles, table), 1, 1)(shares)
    least = jnp.where(rough[0].any(), _LEAST_IF_ROUGH, 0)
    x, earlier, mixed = ladders.until_mixed(
        partial(_sweep, chains), watched, vary_like(x, chains), most, least
    )
    return x[pilots:, -1], earlier[pilots:, -1], mixed[-1] & resolved


def _sweep(chains: _Chains, number: Array, x: Replicas) -> Replicas:
    units = x.shape[2]
    momenta = noise.box_muller(*chains.words(3 * number, units)).real.astype(x.dtype)
    fresh, coins = (noise.uniform(w, x.dtype) for w in chains.words(3 * number + 1, units))
    dice = noise.uniform(chains.words(3 * number + 2, 4)[0], x.dtype)
    x = _glide(chains, number, x, momenta, dice[..., :1], dice[..., 1:2])
    x = _flip_each(chains, number, x, coins)
    cost = jnp.sum(chains.own(-x) - chains.own(x), axis=2, keepdims=True)
    x = jnp.where(dice[..., 2:3] < jax.nn.sigmoid(-cost), -x, x)
    x = x.at[:, 0].set(_afresh(chains, x[:, 0], fresh[:, 0], fresh[:, 1]))
    strength = jnp.asarray(_LADDER, x.dtype)[None]
    return ladders.swapped(x, chains.bonds(x).sum(axis=2), strength, dice[..., 3])[0]


def _afresh(chains: _Chains, old: Batch, shares: Batch, dice: Batch) -> Batch:
    """Uncoupled units from their tables. A rough unit's draw must pass Metropolis's test."""
    new = tables.quantiles(chains.tables, shares)

    def surplus(x: Batch) -> Batch:
        return -chains.own(x[:, None])[:, 0] - tables.log_density(chains.tables, x)

    def tested() -> Batch:
        before = surplus(old)  # infinite beyond the table, where there is no weight to speak of
        refused = jnp.isfinite(before) & ~(jnp.log(dice) < surplus(new) - before)
        return jnp.where(chains.rough & refused, old, new)

    if chains.landscape.physics.potential is None:
        return new
    return lax.cond(chains.rough.any(), tested, lambda: new)


def _glide(
    chains: _Chains, number: Array, x: Replicas, p: Replicas, pace: Array, die: Array
) -> Replicas:
    """One Hamiltonian Monte Carlo move: leapfrog steps of a random size, and a Metropolis test."""
    step = 1.3 * x.shape[2] ** -0.2 * ladders.random_pace(pace)
    length = 3 * ladders.path_length(number)

    def leap(_: Array, state: PyTree) -> PyTree:
        middle = state[0] + step / 2 * chains.width * state[1]
        momenta = state[1] + step * chains.kick(middle)
        return middle + step / 2 * chains.width * momenta, momenta

    def energy(x: Replicas, p: Replicas) -> Replicas:
        return chains.own(x) + chains.scale * chains.bonds(x) + p**2 / 2

    end = lax.fori_loop(0, length, leap, vary_like((x, p), chains))
    cost = jnp.sum(energy(*end) - energy(x, p), axis=2, keepdims=True)
    return jnp.where(jnp.log(die) < -cost, end[0], x)


def _flip_each(chains: _Chains, number: Array, x: Replicas, coins: Replicas) -> Replicas:
    """One unit after another chooses between x and −x, by their Boltzmann weights."""
    units, landscape = x.shape[2], chains.landscape
    count = min(units, _MOST_FLIPS)
    chosen = (number * count + jnp.arange(count, dtype=number.dtype)) % units
    among = landscape.neighbours(jax.nn.one_hot(chosen, units, dtype=x.dtype))[:, chosen]
    lever = -2 * x * chains.scale / chains.kT
    cost = chains.own(-x) - chains.own(x) + lever * landscape.neighbours(x)
    slack = jnp.log(1 / coins - 1) - cost
    slack, lever, jump = (a[..., chosen].reshape(-1, count).T for a in (slack, lever, -2 * x))

    def decide(i: Array, moves: Array) -> Array:
        flips = slack[i] > lever[i] * matmul(among[i], moves)
        return moves.at[i].set(jnp.where(flips, jump[i], 0))

    moves = lax.fori_loop(0, count, decide, vary_like(jnp.zeros_like(jump), chains))
    return x.at[..., chosen].add(moves.T.reshape(*x.shape[:2], count))
