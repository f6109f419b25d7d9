"""All that depends on whether couplings are a matrix or `Bonds`."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, Shaped

from thermojax.physics.model.bonds import Bonds
from thermojax.physics.model.sparse import SparseSymmetric, gather_sum
from thermojax.physics.shapes import States

Couplings: TypeAlias = Shaped[Array | np.ndarray, "_ _"] | Bonds
Symmetric: TypeAlias = Float[Array, "units units"] | SparseSymmetric


def matmul(a: Array, b: Array | np.ndarray) -> Array:
    """`a @ b` at full precision; accelerators otherwise round the factors to 8-11 bits."""
    return jnp.matmul(a, b, precision="highest")


def values(couplings: Couplings) -> Array:
    """The numbers in either kind: the matrix, or the strengths."""
    return couplings.strengths if isinstance(couplings, Bonds) else jnp.asarray(couplings)


def with_values(couplings: Couplings, new: Array) -> Array | Bonds:
    return couplings.with_strengths(new) if isinstance(couplings, Bonds) else new


def each_bond_once(couplings: Couplings) -> Array | Bonds:
    """Couplings between units without the entries that mean nothing: a matrix's upper triangle."""
    return couplings if isinstance(couplings, Bonds) else jnp.triu(couplings, 1)


def at_ends(couplings: Couplings, first: Array, second: Array) -> Array:
    """first[i] · second[j] for each coupling (i, j), shaped like its `values`."""
    if isinstance(couplings, Bonds):
        return first[couplings.pairs[:, 0]] * second[couplings.pairs[:, 1]]
    return first[:, None] * second[None, :]


def listed(couplings: Couplings) -> tuple[Int[np.ndarray, "bonds 2"], Float[np.ndarray, " bonds"]]:
    """The pairs and strengths of the couplings that are not zero."""
    numbers = np.asarray(couplings.strengths if isinstance(couplings, Bonds) else couplings, float)
    pairs = couplings.pairs[numbers != 0] if isinstance(couplings, Bonds) else np.argwhere(numbers)
    return pairs, numbers[numbers != 0]


def symmetric(couplings: Couplings, units: int) -> Symmetric:
    """The symmetric matrix J, with zero diagonal, that couplings between units stand for."""
    if isinstance(couplings, Bonds):
        return SparseSymmetric.of(couplings, units)
    mirrored = jax.lax.optimization_barrier(couplings.T)  # on CPU, a fused transpose is slower
    return jnp.triu(couplings, 1) + jnp.tril(mirrored, -1)


def neighbour_field(x: States, couplings: Symmetric) -> States:
    """x·J: what each unit feels of the others."""
    return couplings.times(x) if isinstance(couplings, SparseSymmetric) else matmul(x, couplings)


def project(inputs: Float[Array, "... inputs"], couplings: Couplings, units: int) -> States:
    """u·W."""
    if not isinstance(couplings, Bonds):
        return matmul(inputs, couplings)
    sources, targets = couplings.pairs.T
    rows = inputs.reshape(int(np.prod(inputs.shape[:-1])), inputs.shape[-1])
    total = gather_sum(rows, sources, targets, couplings.strengths, units)
    return total.reshape(*inputs.shape[:-1], units)


def correlate(
    a: Float[Array, "rows first"], b: Float[Array, "rows second"], like: Couplings
) -> Array | Bonds:
    """Σ_rows a_i b_j for each coupling (i, j) of `like`."""
    if not isinstance(like, Bonds):
        return matmul(a.T, b)
    return like.with_strengths(jnp.sum(a.T[like.pairs[:, 0]] * b.T[like.pairs[:, 1]], axis=1))


def correlate_both_ways(
    a: Float[Array, "rows units"], b: Float[Array, "rows units"], like: Couplings
) -> Array | Bonds:
    """Σ_rows (a_i b_j + a_j b_i) for each bond between units."""
    if isinstance(like, Bonds):
        return jax.tree.map(jnp.add, correlate(a, b, like), correlate(b, a, like))
    pairs = matmul(a.T, b)
    return jnp.triu(pairs + pairs.T, 1)
