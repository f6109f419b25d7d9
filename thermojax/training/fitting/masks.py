"""Which parameters training may change."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from thermojax.physics.model.bonds import Bonds
from thermojax.physics.model.potential import Params


def full_mask(params: PyTree, mask: PyTree) -> PyTree:
    """A boolean for every parameter, from a mask in which one may stand for a whole branch.

    Couplings outside a matrix's upper triangle are never free.
    """

    def expand(allowed: PyTree, array: Array) -> np.ndarray:
        if np.shape(allowed) not in ((), np.shape(array)):
            raise ValueError(f"a mask of shape {np.shape(allowed)} does not fit {np.shape(array)}")
        return np.full(np.shape(array), allowed, bool)

    def fill(allowed: PyTree, branch: PyTree) -> PyTree:
        if isinstance(allowed, Bonds) and not isinstance(branch, Bonds):
            matrix = np.zeros(np.shape(branch), bool)
            matrix[tuple(allowed.pairs.T)] = allowed.strengths
            return matrix if allowed.graph.inputs else matrix | matrix.T
        if isinstance(allowed, Bonds):
            if allowed.graph != branch.graph:
                raise ValueError("the mask's Bonds must have the same pairs as the parameters'")
            allowed = allowed.strengths
        return jax.tree.map(lambda array: expand(allowed, array), branch)

    def upper(node: PyTree) -> PyTree:
        if isinstance(node, Params) and not isinstance(node.couplings, Bonds):
            return node._replace(couplings=np.triu(node.couplings, 1))
        return node

    mask = True if mask is None else mask
    whole = jax.tree.map(fill, mask, params, is_leaf=lambda node: isinstance(node, Bonds))
    return jax.tree.map(upper, whole, is_leaf=lambda node: isinstance(node, Params))


def where(mask: PyTree, new: PyTree, old: PyTree) -> PyTree:
    """`new` where the mask is True, or is None for a whole array; elsewhere `old`."""
    return jax.tree.map(lambda a, b, m: a if m is None else jnp.where(m, a, b), new, old, mask)
