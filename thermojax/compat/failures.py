"""Pickled results from before `failure` was a field, which hold it in the bits of a NaN."""

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int

_FIRST_BIT, _SIX_BITS = 16, 0x3F


def cause_in(heat: Array, unknown: int) -> Int[Array, "..."]:
    """The code of each row's failure, or `unknown` for a NaN that holds none."""
    bits = jax.lax.bitcast_convert_type(heat.astype(jnp.float32), jnp.int32)
    cause = (bits >> _FIRST_BIT) & _SIX_BITS
    return jnp.where(jnp.isnan(heat), jnp.where((cause > 0) & (cause < unknown), cause, unknown), 0)
