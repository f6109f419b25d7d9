"""The fixed penalty that `Pathwise(heat_budget=...)` adds, and that the first recipes used."""

import jax
import jax.numpy as jnp

from thermojax.plumbing.shapes import Number, Scalar

_STEEPNESS = 40  # so that the corner is rounded over a few percent of the budget


def penalty(loss: Scalar, heat: Scalar, budget: Number) -> Scalar:
    """Zero below the budget, then steep enough to outweigh what more heat would gain."""
    excess = jax.nn.softplus(_STEEPNESS * (heat / budget - 1)) / _STEEPNESS
    return jnp.maximum(jnp.abs(loss), 1) * excess
