"""Which parameters training may change."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from thermojax.physics.model.couplings import as_mask, each_bond_once, is_sparse
from thermojax.physics.model.potential import Params
from thermojax.training.trainable import is_trainable


def full_mask(params: PyTree, mask: PyTree, *, network: bool = True) -> PyTree:
    """A boolean for every parameter, from a mask in which one may stand for a whole branch.

    In the paper's `network`, couplings outside a matrix's upper triangle are never free.
    """

    def expand(allowed: PyTree, array: Array) -> np.ndarray:
        if np.shape(allowed) not in ((), np.shape(array)):
            raise ValueError(f"a mask of shape {np.shape(allowed)} does not fit {np.shape(array)}")
        return np.full(np.shape(array), allowed, bool)

    def fill(allowed: PyTree, branch: PyTree) -> PyTree:
        if allowed is None and any(map(is_trainable, jax.tree.leaves(branch))):
            raise ValueError("a mask needs True or False for every float, but has None for some")
        if isinstance(allowed, Params) and isinstance(branch, Params):
            w, j = (as_mask(allowed[i], branch[i], len(branch.biases), bool(i)) for i in (0, 1))
            return Params(*map(fill, (w, j, allowed.biases), branch))
        if is_sparse(allowed):  # couplings that stand alone
            allowed = as_mask(allowed, branch, 0, False)
        return jax.tree.map(lambda array: expand(allowed, array), branch)

    def upper(node: PyTree) -> PyTree:
        if isinstance(node, Params):
            return node._replace(couplings=each_bond_once(node.couplings))
        return node

    def is_whole(node: PyTree) -> bool:
        return isinstance(node, Params) or is_sparse(node)

    mask = True if mask is None else mask
    whole = jax.tree.map(fill, mask, params, is_leaf=lambda node: node is None or is_whole(node))
    return jax.tree.map(upper, whole, is_leaf=is_whole) if network else whole


def where(mask: PyTree, new: PyTree, old: PyTree) -> PyTree:
    """`new` where the mask is True, or is None for a whole array; elsewhere `old`."""
    return jax.tree.map(lambda a, b, m: a if m is None else jnp.where(m, a, b), new, old, mask)
