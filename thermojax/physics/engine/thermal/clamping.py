"""Clamped (held) units. To the free units, each is one more input."""

from dataclasses import replace
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jax.tree_util import Partial
from jaxtyping import Float, PyTree

from thermojax.physics.model import Landscape, Params, Physics
from thermojax.physics.model.couplings import at_ends, values, with_values
from thermojax.physics.model.general import General
from thermojax.physics.model.network import Network
from thermojax.physics.model.potential import aligned, constants, converted, unchecked
from thermojax.plumbing.arithmetic import divide


class Clamped(NamedTuple):
    """A model in which some units, or none, are held.

    Attributes:
        whole: The landscape of all the units.
        free: The one to draw from. A general energy's has only the free units. The network's keeps
            the held ones, without their bonds, and their draws are thrown away.
        params: The parameters of `free`.
        physics: The physics of `free`, with its constants as the caller gave them.
        idle: A reference row for `free` that belongs to no one draw. It sets how long to sample.
        fixed: Which units are held.
        positions: The held units' positions, and zeros for the others: one row, or one per draw.
    """

    whole: PyTree
    free: PyTree
    params: PyTree
    physics: Physics
    idle: Array
    fixed: np.ndarray
    positions: Array

    def joined(self, x: Array) -> Array:
        """The states of all the units, from draws of `free`."""
        if not self.fixed.any():
            return x
        if not isinstance(self.free, Network):
            x = jnp.zeros((len(x), len(self.fixed)), x.dtype).at[:, ~self.fixed].set(x)
        return jnp.where(self.fixed[None], self.positions, x)

    def energy_and_score(self, x: Array) -> tuple[Float[Array, " count"], Float[Array, " count"]]:
        """V/kT for draws of `free`; and the same, but with no derivative from units at kT = 0."""
        x = self.joined(x)
        shares, kT = self.whole.energies(x), aligned(self.whole.physics, x).noise_kT
        if jnp.ndim(kT) and self.fixed.any() and not self.fixed.all():
            shares = self._given_to_the_free(shares, x)
        cold = kT == 0
        reduced = divide(shares, jnp.where(cold, 1, kT))
        return reduced.sum(axis=1), jnp.where(cold, stop_gradient(reduced), reduced).sum(axis=1)

    def _given_to_the_free(self, shares: Array, x: Array) -> Array:
        """A held unit's bath makes no difference, so its share of a bond goes to the other end."""
        fixed = self.fixed[None]
        if not isinstance(self.whole, Network):
            return jnp.where(fixed, 0, shares.sum(axis=1, keepdims=True) / np.sum(~fixed))
        of_held = self.whole.neighbours(jnp.where(fixed, x, 0))
        of_free = self.whole.neighbours(jnp.where(fixed, 0, x))
        return shares + x * jnp.where(fixed, -of_free, of_held) / 2


def clamped(
    params: PyTree,
    inputs: Array,
    physics: Physics,
    fixed: np.ndarray,
    positions: Array | np.ndarray,
) -> Clamped:
    """The model with the `fixed` units held at their `positions`."""
    whole = Landscape.of(params, inputs, physics)
    at = jnp.asarray(positions, whole.rows.dtype)
    if isinstance(whole, Network):
        return _network(whole, params, inputs, physics, fixed, at)
    return _general(whole, params, physics, fixed, at)


def _network(
    whole: Network, params: Params, inputs: Array, physics: Physics, fixed: np.ndarray, at: Array
) -> Clamped:
    free = whole
    if fixed.any():
        loose = jnp.asarray(~fixed, at.dtype)
        strengths = values(params.couplings) * at_ends(params.couplings, loose, loose)
        params = params._replace(couplings=with_values(params.couplings, strengths))
        field = jnp.atleast_2d(whole.field) + whole.neighbours(at)
        free = replace(Network.fixed(params, inputs, physics), field=field)
    return Clamped(whole, free, params, physics, jnp.asarray(params.biases, at.dtype), fixed, at)


def _general(
    whole: Landscape, params: PyTree, physics: Physics, fixed: np.ndarray, at: Array
) -> Clamped:
    parts = jnp.atleast_2d(whole.rows), at[:, fixed]
    count = max(map(len, parts))
    rows = jnp.hstack([jnp.broadcast_to(part, (count, part.shape[1])) for part in parts])
    idle = jnp.hstack([part[0] if len(part) == 1 else jnp.zeros_like(part[0]) for part in parts])
    if fixed.any():
        free_first = np.argsort(fixed, kind="stable")
        energy = Partial(_energy_of_the_free, physics.energy, np.argsort(free_first))
        given: dict[str, PyTree] = constants(physics)
        own = {name: value[~fixed] for name, value in given.items() if np.ndim(value)}
        physics = unchecked(physics, energy=energy, units=int(np.sum(~fixed)), **own)
    free = General.build(params, rows, converted(physics, at.dtype), int(np.sum(~fixed)), at.dtype)
    return Clamped(whole, free, params, physics, idle, fixed, at)


def _energy_of_the_free(
    energy: Partial, places: Array | np.ndarray, params: PyTree, x: Array, row: Array
) -> PyTree:
    """`row` ends with the held positions. `places` finds each unit among `x` and then those."""
    inputs = len(row) - (len(places) - len(x))
    return energy(params, jnp.concatenate([x, row[inputs:]])[places], row[:inputs])
