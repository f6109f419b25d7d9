"""Products with sparse couplings, in time proportional to the number of bonds.

Each unit's first few bonds stand in a table, whose rows are gathered and summed in one pass. The
rest are added one by one, so a hub costs only as much as its own bonds (the hybrid ELL format).
"""

import functools
import math
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree

from thermojax.physics.model.bonds import Bonds, Graph
from thermojax.plumbing.parallel import vary_like
from thermojax.plumbing.trees import STATIC

_FILL, _MOST_ROWS = 0.2, 32  # a row of the table must serve this share of the units


@functools.lru_cache(16)
def _layout(graph: Graph, units: int, mutual: bool) -> tuple[np.ndarray, np.ndarray]:
    """The table's bonds and sources `(2, rows, units)`; the rest's bonds, sources and targets."""
    ends = np.c_[np.arange(len(graph.pairs), dtype=np.int32), graph.pairs]
    ends = np.r_[ends, ends[:, [0, 2, 1]]] if mutual else ends
    ends = ends[np.argsort(ends[:, 2], kind="stable")]
    degrees = np.bincount(ends[:, 2], minlength=units)
    rank = np.arange(len(ends)) - (np.cumsum(degrees) - degrees)[ends[:, 2]]
    rows = min(int(np.sum(np.bincount(rank) >= _FILL * units)), _MOST_ROWS)
    table = np.zeros((2, rows, units), np.int32)
    table[0] = len(graph.pairs)  # one past the last bond, whose strength is zero
    listed = rank < rows
    listed[-2:] = False  # XLA gathers the table in one pass only if a scatter follows it
    table[:, rank[listed], ends[listed, 2]] = ends[listed, :2].T
    return table, ends[~listed].T


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Sparse:
    """The matrix that `Bonds` stand for, arranged for products. `mutual` ones are symmetric."""

    strengths: Float[Array, " bonds"]
    table: Float[Array, "rows units"]  # the same numbers again
    graph: Graph = field(metadata=STATIC)
    mutual: bool = field(metadata=STATIC)

    @classmethod
    def of(cls, bonds: Bonds, units: int, mutual: bool) -> "Sparse":
        table = jnp.pad(bonds.strengths, (0, 1))[_layout(bonds.graph, units, mutual)[0][0]]
        return cls(bonds.strengths, table, bonds.graph, mutual)

    def times(self, x: Float[Array, "..."], axis: int) -> Float[Array, "..."]:
        """x·J, along `axis`. With the units first, each bond moves a whole vector."""
        x = jnp.moveaxis(x, axis, 0)
        sums = _product(*vary_like((self, x.reshape(len(x), math.prod(x.shape[1:]))), ()))
        return jnp.moveaxis(sums.reshape(len(sums), *x.shape[1:]), 0, axis)


def _rows(x: Array, indices: np.ndarray) -> Array:
    return x.at[indices].get(mode="promise_in_bounds")


def _gathered(matrix: Sparse, x: Array) -> Array:
    units = matrix.table.shape[1]
    (_, neighbours), (bonds, sources, targets) = _layout(matrix.graph, units, matrix.mutual)
    total = jnp.zeros_like(x, shape=(units, x.shape[1]))
    for weights, row in zip(matrix.table, neighbours, strict=True):
        total += weights[:, None] * _rows(x, row)
    if len(bonds):
        terms = matrix.strengths[bonds][:, None] * _rows(x, sources)
        total = total.at[targets].add(terms, mode="promise_in_bounds", indices_are_sorted=True)
    return total


_product = jax.custom_jvp(_gathered)


@_product.defjvp
def _(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    """The product's derivative, defined as the transpose of its backward pass.

    A gradient then gathers where it would otherwise scatter.
    """
    (matrix, x), (i, j) = primals, primals[0].graph.pairs.T

    def backwards(y: Array) -> tuple[Array, Array]:
        products = _rows(x, i) * _rows(y, j)
        if matrix.mutual:
            products, pulled = products + _rows(x, j) * _rows(y, i), _gathered(matrix, y)
        else:
            pulled = jax.ops.segment_sum(matrix.strengths[:, None] * _rows(y, j), i, len(x))
        return jax.lax.optimization_barrier(products).sum(axis=1), pulled

    y = _product(matrix, x)
    return y, jax.linear_transpose(backwards, y)((tangents[0].strengths, tangents[1]))[0]
