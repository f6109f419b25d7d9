"""The part of a user's pytree that is trained, and the part that is carried along.

Only floats have a gradient. Indices, sizes, keys and activation functions do not, so gradients and
optimisers have `None` in their place, as in Equinox.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from thermojax.physics.model.potential import Physics, constants, unchecked
from thermojax.plumbing.static import Static, is_numeric
from thermojax.plumbing.trees import STATIC


def is_trainable(leaf: PyTree) -> bool:
    """Whether the leaf is a real or complex float, or an array of them."""
    dtype = getattr(leaf, "dtype", None) if is_numeric(leaf) else None
    return isinstance(leaf, float | complex) or (
        dtype is not None and jnp.issubdtype(dtype, jnp.inexact)
    )


def is_physics(node: object) -> bool:
    return isinstance(node, Physics)


def every_physics(*trees: PyTree) -> list[Physics]:
    """Each `Physics` within the pytrees."""
    return list(filter(is_physics, jax.tree.leaves(trees, is_physics)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Untrained:
    """All of a pytree but its floats, in a form that `jit` takes.

    Attributes:
        leaves: For each leaf of the pytree: an array, a `Static`, or `None` for a float.
        structure: The tree structure of the whole pytree.
    """

    leaves: list[PyTree]
    structure: PyTree = field(metadata=STATIC)

    def around(self, floats: PyTree) -> PyTree:
        """The whole pytree, with these floats."""
        given = iter(jax.tree.leaves(floats))
        leaves = (next(given) if leaf is None else leaf for leaf in self.leaves)
        return self.structure.unflatten(
            [leaf.value if isinstance(leaf, Static) else leaf for leaf in leaves]
        )

    def floats_of(self, tree: PyTree) -> PyTree:
        """Keep only the floats' entries of a gradient or a mask of the whole pytree."""
        pairs = zip(self.structure.flatten_up_to(tree), self.leaves, strict=True)
        return self.structure.unflatten([part if own is None else None for part, own in pairs])


def split(tree: PyTree) -> tuple[PyTree, Untrained]:
    """The pytree with only its floats, and the rest."""

    def carried(leaf: PyTree) -> PyTree:
        if is_trainable(leaf):
            return None
        return leaf if is_numeric(leaf) else Static(leaf)

    tree = with_float_constants(tree)
    leaves, structure = jax.tree.flatten(tree)
    untrained = Untrained(list(map(carried, leaves)), structure)
    return untrained.floats_of(tree), untrained


def with_float_constants(tree: PyTree) -> PyTree:
    """`tree`, with the constants of any `Physics` in it as floats, so that `kT=1` is trained."""

    def converted(node: PyTree) -> PyTree:
        if not is_physics(node):
            return node
        integers = {name: c for name, c in constants(node).items() if not is_trainable(c)}
        return unchecked(node, **{name: 1.0 * c for name, c in integers.items()})

    return jax.tree.map(converted, tree, is_leaf=is_physics)


def value_and_grad(function: Callable, params: PyTree, has_aux: bool = False) -> PyTree:
    """`jax.value_and_grad(function)(params)`, with respect to the floats alone."""
    floats, untrained = split(params)
    differentiated = jax.value_and_grad(lambda p: function(untrained.around(p)), has_aux=has_aux)
    value, gradient = differentiated(floats)
    return value, jax.tree.map(jnp.conj, gradient)  # for a complex number, uphill is the conjugate
