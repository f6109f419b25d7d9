"""Products with sparse couplings, in time proportional to the number of bonds.

On a lattice most bonds join units i and i + d for a few offsets d. Each such *band* is a shifted
multiplication, which vectorises as well as any elementwise step. The other bonds are gathered and
summed one by one, so a hub costs only as much as its own bonds.
"""

import functools
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from thermojax.physics.model.bonds import Bonds, Graph
from thermojax.physics.shapes import States
from thermojax.physics.trees import STATIC

_BAND_FILL = 0.25  # an offset becomes a band if this share of the units has such a bond


class _Layout(NamedTuple):
    offsets: list[int]
    bands: Int[np.ndarray, "bands units"]  # the bond from i to i + offset, or one past the last
    others: Int[np.ndarray, " ends"]  # each remaining bond twice, once in each direction
    sources: Int[np.ndarray, " ends"]
    targets: Int[np.ndarray, " ends"]


@functools.lru_cache(16)
def _layout(graph: Graph, units: int) -> _Layout:
    low, high = np.sort(graph.pairs, axis=1).T
    offsets = np.flatnonzero(np.bincount(high - low) >= max(_BAND_FILL * units, 8))
    banded = np.isin(high - low, offsets)
    bands = np.full((len(offsets), units), len(low), np.int32)
    bands[np.searchsorted(offsets, (high - low)[banded]), low[banded]] = np.flatnonzero(banded)
    rest = np.flatnonzero(~banded).astype(np.int32)
    sources, targets = np.append(low[rest], high[rest]), np.append(high[rest], low[rest])
    order = np.argsort(targets, kind="stable")
    return _Layout(offsets.tolist(), bands, np.tile(rest, 2)[order], sources[order], targets[order])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SparseSymmetric:
    """The symmetric matrix J that `Bonds` stand for, arranged for products."""

    up: Float[Array, "bands units"]  # J[i, i + offset]
    down: Float[Array, "bands units"]  # J[i, i − offset]
    others: Float[Array, " ends"]
    graph: Graph = field(metadata=STATIC)

    @classmethod
    def of(cls, bonds: Bonds, units: int) -> "SparseSymmetric":
        layout, strengths = _layout(bonds.graph, units), jnp.pad(bonds.strengths, (0, 1))
        up = strengths[layout.bands]
        down = [jnp.roll(band, offset) for band, offset in zip(up, layout.offsets, strict=True)]
        return cls(up, jnp.stack(down) if down else up, strengths[layout.others], bonds.graph)

    def times(self, x: States) -> States:
        """x·J."""
        units = x.shape[-1]
        layout, rows = _layout(self.graph, units), x.reshape(-1, units)
        total = jnp.zeros_like(rows)
        if layout.offsets:
            reach = layout.offsets[-1]
            # Fused into the sum, the padding would put a branch in its inner loop.
            padded = jax.lax.optimization_barrier(jnp.pad(rows, ((0, 0), (reach, reach))))
            for up, down, offset in zip(self.up, self.down, layout.offsets, strict=True):
                total += up[None] * padded[:, reach + offset :][:, :units]
                total += down[None] * padded[:, reach - offset :][:, :units]
        if len(layout.others):
            total += gather_sum(rows, layout.sources, layout.targets, self.others, units)
        return total.reshape(x.shape)


def gather_sum(
    rows: Float[Array, "batch width"],
    sources: Int[np.ndarray, " ends"],
    targets: Int[np.ndarray, " ends"],
    weights: Float[Array, " ends"],
    units: int,
) -> Float[Array, "batch units"]:
    """For each unit, Σ weight · rows[:, source] over the bonds whose target it is."""
    columns = jax.lax.optimization_barrier(rows.T)  # with the batch last, a bond moves a vector
    terms = weights[:, None] * columns.at[sources].get(mode="promise_in_bounds")
    sums = jax.ops.segment_sum(terms, targets, units, mode="promise_in_bounds")
    return jax.lax.optimization_barrier(sums).T
