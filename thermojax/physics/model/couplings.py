"""All that depends on whether couplings are a matrix or `Bonds`."""

from collections.abc import Callable
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.ad_checkpoint import checkpoint_name
from jax.typing import ArrayLike
from jaxtyping import Float, Int, PyTree, Shaped

from thermojax.physics.model import bonds
from thermojax.physics.model.bonds import Bonds
from thermojax.physics.model.sparse import Sparse
from thermojax.plumbing.shapes import States

Couplings: TypeAlias = Shaped[Array | np.ndarray, "_ _"] | Bonds
Symmetric: TypeAlias = Float[Array, "units units"] | Sparse


def is_sparse(node: object) -> bool:
    return isinstance(node, Bonds | Sparse)


def matmul(a: Array, b: Array | np.ndarray) -> Array:
    """`a @ b` at full precision; accelerators otherwise round the factors to 8-11 bits."""
    return jnp.matmul(a, b, precision="highest")


def values(couplings: ArrayLike | Bonds) -> Array:
    """The numbers in either kind: the matrix, or the strengths."""
    return couplings.strengths if isinstance(couplings, Bonds) else jnp.asarray(couplings)


def with_values(couplings: ArrayLike | Bonds, new: Array) -> Array | Bonds:
    return couplings.with_strengths(new) if isinstance(couplings, Bonds) else new


def count_inputs(couplings: Couplings) -> int:
    """`Bonds` that do not say how many inputs there are take all that they mention."""
    if isinstance(couplings, Bonds):
        return couplings.graph.inputs or int(couplings.pairs[:, 0].max(initial=-1)) + 1
    return len(couplings)


def check(w: PyTree, j: PyTree, b: PyTree, width: int | None) -> int:
    """Raise an error unless these fit together. Returns how many inputs they take."""
    units = np.size(b)
    shapes = ["Bonds" if isinstance(array, Bonds) else np.shape(array) for array in (w, j, b)]
    fits = isinstance(w, Bonds) or np.shape(w)[1:] == (units,)
    if not fits or np.ndim(b) != 1 or shapes[1] not in ("Bonds", (units, units)):
        raise ValueError(
            f"Params must have shapes (inputs, N), (N, N), (N,), not {', '.join(map(str, shapes))}"
        )
    if isinstance(j, Bonds):
        bonds.check_between_units(j.graph, units)
    if not isinstance(w, Bonds):
        return len(w)
    count = w.graph.inputs or (count_inputs(w) if width is None else width)
    bonds.check_from_inputs(w.graph, count, units)
    return count


def each_bond_once(couplings: Couplings) -> Couplings:
    """Couplings between units, with the ignored entries zeroed: a matrix's upper triangle."""
    if isinstance(couplings, Bonds):
        return couplings
    return np.triu(couplings, 1) if isinstance(couplings, np.ndarray) else jnp.triu(couplings, 1)


def mirrored(couplings: Couplings) -> Array | Bonds:
    """Couplings between units in a form that either end can read: a matrix gets both triangles."""
    if isinstance(couplings, Bonds):
        return couplings
    flipped = jax.lax.optimization_barrier(couplings.T)  # on CPU, a fused transpose is slower
    return jnp.triu(couplings, 1) + jnp.tril(flipped, -1)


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


def fan_in(couplings: Couplings) -> float:
    """How many inputs a unit that has any is wired to, on average."""
    if isinstance(couplings, Bonds):
        return max(len(couplings.pairs), 1) / max(len(np.unique(couplings.pairs[:, 1])), 1)
    return len(couplings)


def as_matrix(couplings: Couplings, shape: tuple[int, int], mutual: bool) -> np.ndarray:
    """Either kind as a matrix. `mutual` couplings go into its upper triangle."""
    if not isinstance(couplings, Bonds):
        return np.triu(couplings, 1) if mutual else np.asarray(couplings)
    matrix = np.zeros(shape, couplings.strengths.dtype)
    matrix[_ends(couplings, mutual)] = couplings.strengths
    return matrix


def from_matrix(matrix: Array, like: Couplings, mutual: bool) -> Array | Bonds:
    """The way back from `as_matrix`."""
    return like.with_strengths(matrix[_ends(like, mutual)]) if isinstance(like, Bonds) else matrix


def _ends(couplings: Bonds, mutual: bool) -> tuple[np.ndarray, ...]:
    return tuple((np.sort(couplings.pairs) if mutual else couplings.pairs).T)


def with_inputs_to_last(couplings: Couplings, inputs: int, gains: Array, units: int) -> Couplings:
    """Input couplings with one more input for each of the last units, wired to that unit alone."""
    new = np.arange(len(gains))
    if not isinstance(couplings, Bonds):
        return jnp.vstack([couplings, jnp.pad(jnp.diag(gains), ((0, 0), (units - len(new), 0)))])
    pairs = np.vstack([couplings.pairs, np.c_[inputs + new, units - len(new) + new]])
    return Bonds(pairs, jnp.concatenate([couplings.strengths, gains]), inputs=inputs + len(new))


def as_mask(allowed: PyTree, like: Couplings, units: int, mutual: bool) -> PyTree:
    """A mask of either kind, for couplings stored as `like`. `mutual` ones have no direction."""
    if not isinstance(like, Bonds):
        if not isinstance(allowed, Bonds):
            return allowed
        matrix = np.zeros(np.shape(like), bool)
        matrix[tuple(allowed.pairs.T)] = allowed.strengths
        return matrix | matrix.T if mutual else matrix
    if isinstance(allowed, Bonds):
        if not np.array_equal(allowed.pairs, like.pairs):
            raise ValueError("the mask's Bonds must have the same pairs as the parameters'")
        return allowed.strengths
    fits = np.shape(allowed) == (units if mutual else count_inputs(like), units)
    return np.asarray(allowed)[_ends(like, mutual)] if fits else allowed


def to_arrays(couplings: PyTree, name: str = "") -> dict[str, np.ndarray]:
    """All that makes the couplings what they are, as plain arrays under their names in a file."""
    if isinstance(couplings, Bonds):
        return {f"{name}_pairs": couplings.pairs} | to_arrays(
            values(couplings), f"{name}_strengths"
        )
    return {} if couplings is None else {name: np.asarray(couplings)}


def from_arrays(
    arrays: dict[str, np.ndarray], name: str, numbers: Callable[[str], Array], inputs: int | None
) -> Couplings:
    """The way back from `to_arrays`. `numbers` reads and checks an array of values."""
    if f"{name}_pairs" not in arrays:
        return numbers(name)
    return Bonds(arrays[f"{name}_pairs"], numbers(f"{name}_strengths"), inputs=inputs)


def symmetric(couplings: Couplings, units: int) -> Symmetric:
    """The symmetric matrix J, with zero diagonal, that couplings between units stand for."""
    both = mirrored(couplings)
    return Sparse.of(both, units, True) if isinstance(both, Bonds) else both


def neighbour_field(x: Float[Array, "..."], couplings: Symmetric, axis: int = -1) -> Array:
    """x·J, the couplings' part of ∂V/∂x.

    The result is named for `jax.checkpoint`, so that a step's gradient stores only it and x.
    """
    if isinstance(couplings, Sparse):
        return checkpoint_name(couplings.times(x, axis), "neighbours")
    return checkpoint_name(matmul(x, couplings) if axis else matmul(couplings, x), "neighbours")


def total_strength(couplings: Symmetric, units: int) -> Float[Array, " units"]:
    """Σ_j |J_ij|, which bounds what the couplings can add to a unit's stiffness."""
    sizes = jax.tree.map(jnp.abs, couplings)
    return neighbour_field(jnp.ones(units, jax.tree.leaves(sizes)[0].dtype), sizes)


def stiffness_matrix(couplings: Symmetric, springs: Array, units: int) -> Float[Array, "n n"]:
    """J as a matrix, with the units' own `springs` on its diagonal."""
    own = jnp.diag(jnp.broadcast_to(jnp.ravel(springs), units))
    if isinstance(couplings, Sparse):
        return own + couplings.times(jnp.eye(units, dtype=own.dtype), 0)
    return own + couplings


def project(inputs: Float[Array, "... inputs"], couplings: Couplings, units: int) -> States:
    """u·W: the field that the inputs put on each unit."""
    if not isinstance(couplings, Bonds):
        return matmul(inputs, couplings)
    return Sparse.of(couplings, units, False).times(inputs, -1)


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
