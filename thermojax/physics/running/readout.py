"""Read-out noise: the Gaussian error that an instrument adds to each position that it reads."""

import jax
from jax import Array

from thermojax.physics.engine.results import Result
from thermojax.plumbing.shapes import Key, Number


def read_out(key: Key, positions: Array, deviation: Number | None) -> Array:
    """The positions as read, which are the true ones if there is no `deviation`."""
    if deviation is None:
        return positions
    return positions + deviation * jax.random.normal(key, positions.shape, positions.dtype)


def with_readout_noise(key: Key, run: Result, deviation: Number | None) -> Result:
    """The run, with its final state as read."""
    return run._replace(final=read_out(key, run.final, deviation))  # type: ignore[return-value]
