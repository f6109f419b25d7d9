"""Which couplings exist.

A topology is a `Params` of booleans. Pass it as `mask` to `thermojax.training.fit`.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from thermojax.physics.potential import Params


def from_masks(input_couplings: ArrayLike, couplings: ArrayLike) -> Params:
    """Your own graph, from masks `(inputs, N)` and `(N, N)`. Either triangle makes a bond."""
    feeds, bonds = np.asarray(input_couplings, bool), np.asarray(couplings, bool)
    if feeds.ndim != 2 or bonds.shape != (feeds.shape[1],) * 2:
        raise ValueError(f"masks must be (inputs, N) and (N, N), not {feeds.shape}, {bonds.shape}")
    return Params(jnp.asarray(feeds), jnp.triu(bonds | bonds.T, 1), jnp.ones(len(bonds), bool))


def dense(inputs: int, units: int) -> Params:
    """The paper's graph: every unit is coupled to every input and every other unit.

    >>> sum(int(mask.sum()) for mask in dense(784, 74))
    60791
    """
    return from_masks(np.ones((inputs, units)), np.ones((units, units)))


def layered(inputs: int, layers: Sequence[int]) -> Params:
    """Inputs couple to the first layer, and each layer to the next. The last is the outputs."""
    if not len(layers) or min(layers) < 1:
        raise ValueError(f"every layer needs at least one unit, not {layers}")
    depth = np.repeat(np.arange(len(layers)), layers)
    return from_masks(np.tile(depth == 0, (inputs, 1)), depth[:, None] + 1 == depth)


def lattice(inputs: int, shape: Sequence[int], *, periodic: bool = False) -> Params:
    """Nearest neighbours on a grid of any dimension, in row-major order. All feel the inputs."""
    if not len(shape) or min(shape) < 1:
        raise ValueError(f"every side of the lattice needs at least one unit, not {shape}")
    sites = np.arange(np.prod(shape)).reshape(shape)
    bonds = np.zeros((sites.size, sites.size), bool)
    for axis in range(sites.ndim):
        line = np.moveaxis(sites, axis, 0)
        bonds[line[:-1], line[1:]] = True
        bonds[line[-1], line[0]] |= periodic
    return from_masks(np.ones((inputs, sites.size)), bonds)
