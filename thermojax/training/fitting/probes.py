"""How a checkpoint knows a user's potential, energy and force: by their values at a few states.

Unlike a digest of their code, these stay the same under another version of JAX.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from thermojax.physics.model import potential
from thermojax.physics.model.potential import Physics
from thermojax.plumbing.shapes import Key
from thermojax.plumbing.trees import is_float, working_dtype
from thermojax.training.fitting.step import Problem, batch_at
from thermojax.training.objectives.action import is_pair

_STATES = 8  # so that some lie on either side of a wall or a barrier
_SHIFT = 0.3  # of each array's size. Parameters that start at zero would hide the terms they scale


def model_values(
    key: Key, objective: PyTree, learned: PyTree, problem: Problem, rows: np.ndarray
) -> dict[str, np.ndarray]:
    """The values of the user's functions, by name, with these rows of the data as their inputs.

    There are none if the objective does not say what its physics is, or if it makes the energy's
    arguments in a way of its own.
    """
    params, physics = (
        learned if is_pair(learned) else (learned, getattr(objective, "physics", None))
    )
    if not isinstance(physics, Physics) or not potential.functions(physics):
        return {}
    batch = batch_at(key, rows, problem, None)
    inputs = batch[0] if isinstance(batch, tuple | list) else np.zeros((len(rows), 0), np.float32)
    try:
        return _values_near(params, inputs, physics)
    except Exception:  # these are not its arguments. Any other error will come again in training
        return {}


def _values_near(params: PyTree, inputs: PyTree, physics: Physics) -> dict[str, np.ndarray]:
    rng = np.random.RandomState(0)  # whose stream NumPy never changes
    dtype = working_dtype(params, inputs)
    states = rng.randn(_STATES, potential.unit_count(params, physics)).astype(dtype)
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
