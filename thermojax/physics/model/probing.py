"""Recognising a user's potential, energy and force by their values at a few states.

Unlike a digest of their code, these stay the same under another version of JAX.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from thermojax.physics.model import potential
from thermojax.physics.model.potential import Physics
from thermojax.plumbing.trees import is_float, working_dtype

_STATES = 8  # enough probe states that some lie on either side of a wall or a barrier
_SHIFT = 0.3  # of each array's size. Parameters that start at zero would hide the terms they scale


def values_near(
    params: PyTree, inputs: PyTree, physics: Physics, length: float = 1.0
) -> dict[str, np.ndarray]:
    """Each function's values, by name: near `params`, for these rows, with x of about `length`."""
    rng = np.random.RandomState(0)  # whose stream NumPy never changes
    dtype = working_dtype(params, inputs)
    states = (length * rng.randn(_STATES, potential.unit_count(params, physics))).astype(dtype)
    rows = np.resize(np.asarray(inputs, dtype), (_STATES, np.shape(inputs)[-1]))

    def shifted(leaf: PyTree) -> PyTree:
        if not is_float(leaf):
            return leaf
        size = np.max(np.abs(np.asarray(leaf, float)), initial=0) or 1
        return jnp.asarray(leaf + _SHIFT * size * rng.random_sample(np.shape(leaf)), dtype)

    near = jax.tree.map(shifted, params)
    found = {}
    for name, function in potential.functions(physics).items():
        if name == "potential":
            values = function(jnp.asarray(states))
        else:
            values = jax.vmap(lambda x, row, f=function: f(near, x, row))(states, rows)
        found[name] = np.nan_to_num(np.asarray(values, float), posinf=0, neginf=0)
    return found
