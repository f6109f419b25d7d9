"""Pytrees that hold more than numbers, as Equinox modules do: `jit` takes only their numbers."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import numpy as np
from jax.tree_util import Partial
from jaxtyping import PyTree


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False)
class Static:
    """A leaf that JAX does not see, and that is fixed at compile time."""

    value: object

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash(self._identity())

    def _identity(self) -> tuple[object, ...]:
        try:
            hash(self.value)
        except TypeError:
            return (id(self.value),)
        return type(self.value), self.value  # so that 1 is not True


def is_numeric(leaf: object) -> bool:
    """Whether a leaf is an array or a float. A Python integer may be a size, so is not traced."""
    return isinstance(leaf, jax.Array | np.ndarray | np.generic | jax.ShapeDtypeStruct | float)


def frozen(tree: PyTree, skip: Callable[[object], bool] = lambda node: False) -> PyTree:
    """`tree`, with what is not numeric made `Static`, except within the nodes to `skip`."""

    def stays(leaf: object) -> bool:
        return is_numeric(leaf) or skip(leaf)

    if all(map(stays, jax.tree.leaves(tree, skip))):
        return tree  # not a copy, which would miss later changes in place
    return jax.tree.map(lambda leaf: leaf if stays(leaf) else Static(leaf), tree, is_leaf=skip)


def thawed(tree: PyTree) -> PyTree:
    """The way back from `frozen`."""

    def is_static(node: object) -> bool:
        return isinstance(node, Static)

    return jax.tree.map(lambda n: n.value if is_static(n) else n, tree, is_leaf=is_static)


def as_argument(function: PyTree) -> PyTree:
    """The callable as a pytree, so that it can be an argument of a jitted function."""
    return Partial(function) if jax.tree_util.all_leaves([function]) else function


def is_module(node: object) -> bool:
    """Whether a node is a pytree that can be called, as the layers of Equinox and flax are."""
    return callable(node) and not isinstance(node, Partial) and not jax.tree_util.all_leaves([node])
