"""Pytrees: their float type, whether their values can be seen, and dataclasses that check them."""

from collections.abc import Iterable
from dataclasses import fields
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import DTypeLike
from jaxtyping import PyTree

T = TypeVar("T", bound=type)
STATIC = {"static": True}  # the metadata of a dataclass field that is fixed at compile time


def is_concrete(*trees: PyTree) -> bool:
    """Whether the values can be inspected, which they cannot under `jit`, `vmap` or `grad`."""
    unseen = jax.core.Tracer, jax.ShapeDtypeStruct
    return not any(isinstance(leaf, unseen) for leaf in jax.tree.leaves(trees))


def working_dtype(*trees: PyTree) -> DTypeLike:
    """The widest float type among the arrays, and at least float32."""
    wide = any(getattr(leaf, "dtype", None) == np.float64 for leaf in jax.tree.leaves(trees))
    return jax.dtypes.canonicalize_dtype(np.float64 if wide else np.float32)


def cast(tree: PyTree, dtype: DTypeLike) -> PyTree:
    """Every leaf as an array of `dtype`."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def is_float(leaf: object) -> bool:
    dtype = getattr(leaf, "dtype", None)
    return isinstance(leaf, float) or (dtype is not None and jnp.issubdtype(dtype, jnp.floating))


def cast_floats(tree: PyTree, dtype: DTypeLike) -> PyTree:
    """Like `cast`, for a user's pytree, whose integers may be indices and whose keys are keys."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype) if is_float(leaf) else leaf, tree)


def all_finite(tree: PyTree) -> jax.Array:
    floats = filter(is_float, jax.tree.leaves(tree))
    return jnp.array([jnp.isfinite(leaf).all() for leaf in floats], bool).all()


def same(*trees: PyTree) -> bool:
    """Whether pytrees are known to be equal. Traced arrays count only if they are one object."""
    outlines: PyTree = map(jax.tree.flatten, trees)
    (first, structure), *others = outlines
    return all(
        other == structure
        and all(
            a is b or (is_concrete(a, b) and np.array_equal(a, b))
            for a, b in zip(first, leaves, strict=True)
        )
        for leaves, other in others
    )


def register_checked(cls: T) -> T:
    """`jax.tree_util.register_dataclass` for a class that validates itself in `__post_init__`.

    What JAX rebuilds is not validated: a gradient with respect to j4 may well be negative.
    """
    static = [field.name for field in fields(cls) if field.metadata.get("static")]
    traced = [field.name for field in fields(cls) if field.name not in static]

    def flatten(tree: object) -> tuple[list[PyTree], tuple[object, ...]]:
        children = [(jax.tree_util.GetAttrKey(name), getattr(tree, name)) for name in traced]
        return children, tuple(getattr(tree, name) for name in static)

    def unflatten(fixed: tuple[object, ...], children: Iterable[PyTree]) -> object:
        tree: object = object.__new__(cls)
        vars(tree).update(zip(static + traced, (*fixed, *children), strict=True))
        return tree

    jax.tree_util.register_pytree_with_keys(cls, flatten, unflatten)
    return cls
