"""Names for the arrays that recur, so that a signature shows their shapes."""

from typing import TypeAlias

import numpy as np
from jax import Array
from jaxtyping import Float, PyTree, Real, UInt32

Key: TypeAlias = Array  # from jax.random.key, or the older jax.random.PRNGKey
Number: TypeAlias = float | np.number | Real[Array | np.ndarray, ""]  # perhaps traced
Scalar: TypeAlias = Float[Array, ""]
States: TypeAlias = Float[Array, "... units"]  # one value for each unit, of one row or many
Batch: TypeAlias = Float[Array, "batch units"]
Inputs: TypeAlias = Float[Array | np.ndarray, "batch inputs"]  # preprocessed
Seeds: TypeAlias = UInt32[Array, "batch 2"]  # a cipher key for each trajectory
Move: TypeAlias = tuple[
    States, PyTree
]  # how far a step moves the units, and the integrator's state
