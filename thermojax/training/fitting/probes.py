"""How a checkpoint knows the user's functions that an objective runs."""

import numpy as np
from jaxtyping import PyTree

from thermojax.physics.model import potential
from thermojax.physics.model.potential import Physics
from thermojax.physics.model.probing import values_near
from thermojax.plumbing.shapes import Key
from thermojax.training.fitting.step import Problem, batch_at
from thermojax.training.objectives.action import is_pair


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
        return values_near(params, inputs, physics)
    except Exception:  # these are not its arguments. Any other error will come again in training
        return {}
