"""What the resonators and the slow units need to know of their own potential."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from thermojax.physics.model import Physics
from thermojax.physics.model.potential import onsite_curvature, onsite_slope

_LEAST = 1.0  # stands for the stiffness of a flat or unstable place, where a scale is needed
_SEARCHED = np.linspace(0, 4, 81, dtype=np.float32)  # thermal lengths


def stiffness(physics: Physics, position: ArrayLike) -> Array:
    """The curvature U″, and at least 1. It is 2 + 12x² for the paper's units."""
    curvature = onsite_curvature(physics, jnp.atleast_1d(position)).reshape(np.shape(position))
    return jnp.maximum(curvature, _LEAST)


def holding_bias(physics: Physics, position: Array) -> Array:
    """The bias that keeps an uncoupled unit at `position`."""
    return -onsite_slope(physics, position)


def nearest_firm_place(physics: Physics) -> float:
    """The least |x| at which a unit can rest: zero, unless it is bistable."""
    right, left = (onsite_curvature(physics, jnp.asarray(x)) for x in (_SEARCHED, -_SEARCHED))
    is_firm = np.minimum(right, left) >= _LEAST
    return float(_SEARCHED[np.argmax(is_firm)])
