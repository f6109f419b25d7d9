"""Sparse couplings: a list of pairs, and a strength for each."""

import functools
import hashlib
from collections.abc import Iterable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int, PyTree, Shaped
from numpy.typing import ArrayLike

from thermojax.plumbing.trees import is_concrete


class Graph:
    """The pairs of a `Bonds`. Equal graphs hash alike, so they share compiled programs."""

    def __init__(self, pairs: ArrayLike, inputs: int | None) -> None:
        if not is_concrete(pairs):
            raise ValueError(
                "the pairs of Bonds are fixed at compile time: give them as a NumPy array, "
                "or build the Bonds outside jit and pass it in whole"
            )
        given = np.asarray(pairs) if np.size(pairs) else np.zeros((0, 2), int)
        if given.ndim != 2 or given.shape[1] != 2 or given.dtype.kind not in "iu":
            raise ValueError(
                f"pairs must be integers of shape (bonds, 2), not {given.dtype} {given.shape}"
            )
        _refuse(given, ((given < 0) | (given >= 2**31)).any(axis=1), "has an index out of range")
        _refuse(given, _repeated(given[:, 0], given[:, 1]), "is repeated: list each bond once")
        self.pairs, self.inputs = given.astype(np.int32, order="C"), inputs
        self.pairs.flags.writeable = False
        self._digest = hashlib.blake2b(self.pairs.tobytes()).digest(), inputs

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Graph) and self._digest == other._digest

    def __repr__(self) -> str:
        return f"<{len(self.pairs):,} pairs {self._digest[0].hex()[:8]}>"


@jax.tree_util.register_pytree_node_class
class Bonds:
    """Sparse couplings, given as a list of edges. It stands in `Params` wherever a matrix does.

    Time and memory then grow with the number of bonds. It is a pytree whose one leaf is
    `strengths`, so gradients and optimisers see only those; the pairs are fixed at compile time.

    Args:
        pairs: `(bonds, 2)` integers. As `couplings`, two different units in either order, each bond
            once. As `input_couplings`, an input and then a unit.
        strengths: `(bonds,)`, the coupling of each pair.
        inputs: For input couplings, how many inputs there are, if some have no bond. By default it
            is inferred.

    Attributes:
        strengths: `(bonds,)`, as a JAX array.
        graph: The pairs and the number of inputs, in the hashable form that `jit` needs.

    Raises:
        ValueError: If the pairs are not `(bonds, 2)` integers, are negative, repeated or traced, or
            the strengths are not one for each pair.

    >>> Bonds([[0, 1], [2, 1]], [3.0, -1.0]).strengths.tolist()
    [3.0, -1.0]
    """

    graph: Graph
    strengths: Shaped[Array, " bonds"]

    def __init__(
        self, pairs: ArrayLike, strengths: ArrayLike, *, inputs: int | None = None
    ) -> None:
        self.graph, self.strengths = Graph(pairs, inputs), jnp.asarray(strengths)
        if self.strengths.shape != (len(self.pairs),):
            raise ValueError(
                f"{len(self.pairs)} pairs need as many strengths, not shape {self.strengths.shape}"
            )

    @property
    def pairs(self) -> Int[np.ndarray, "bonds 2"]:
        """The two ends of each bond, as a read-only NumPy array `(bonds, 2)` of integers."""
        return self.graph.pairs

    def with_strengths(self, strengths: PyTree) -> "Bonds":
        """The same pairs with other strengths.

        Args:
            strengths: `(bonds,)`, in the order of `pairs`. The shape is not checked.

        Returns:
            New `Bonds`, which share compiled programs with these.
        """
        return self.tree_unflatten(self.graph, [strengths])

    def __repr__(self) -> str:
        return f"Bonds({self.graph}, {self.strengths!r})"

    def tree_flatten(self) -> tuple[list[PyTree], Graph]:
        return [self.strengths], self.graph

    @classmethod
    def tree_unflatten(cls, graph: Graph, leaves: Iterable[PyTree]) -> "Bonds":
        bonds = object.__new__(cls)
        bonds.graph, (bonds.strengths,) = graph, leaves
        return bonds


@functools.lru_cache(64)
def check_between_units(graph: Graph, units: int) -> None:
    """Raise an error that names the first pair that is no bond between two of `units` units."""
    low, high = np.sort(graph.pairs, axis=1).T
    _refuse(graph.pairs, high >= units, f"has an index out of range for {units} units")
    _refuse(graph.pairs, low == high, "joins a unit to itself: that term is Physics.j2")
    _refuse(graph.pairs, _repeated(low, high), "is repeated in the other order: list it once")


@functools.lru_cache(64)
def check_from_inputs(graph: Graph, inputs: int, units: int) -> None:
    """Raise an error that names the first pair that is not an input and a unit."""
    beyond = (graph.pairs >= [inputs, units]).any(axis=1)
    _refuse(graph.pairs, beyond, f"is out of range for {inputs} inputs and {units} units")


def _repeated(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    repeated = np.ones(len(first), bool)
    codes = first.astype(np.int64) << 32 | second.astype(np.int64)
    repeated[np.unique(codes, return_index=True)[1]] = False
    return repeated


def _refuse(pairs: np.ndarray, wrong: np.ndarray | np.bool, problem: str) -> None:
    if wrong.any():
        raise ValueError(f"the pair {tuple(pairs[wrong.argmax()].tolist())} {problem}")
