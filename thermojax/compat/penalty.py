"""The fixed penalty that `Pathwise(heat_budget=...)` adds, and that the first recipes used."""

import jax
import jax.numpy as jnp

from thermojax.plumbing.shapes import Number, Scalar

_STEEPNESS = 40  # so that the corner is rounded over a few percent of the budget


def penalty(loss: Scalar, heat: Scalar, budget: Number) -> Scalar:
    """A softplus penalty on heat: near zero below the budget, and steep above it."""
    excess = jax.nn.softplus(_STEEPNESS * (heat / budget - 1)) / _STEEPNESS
    return jnp.maximum(jnp.abs(loss), 1) * excess
