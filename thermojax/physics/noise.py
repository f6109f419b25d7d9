"""Thermal noise of zero mean and unit variance, built to fuse with the time step.

Noise, not force, is the cost of a simulation, so no random bit is wasted. One call of the
standard 20-round Threefry-2x32 cipher on the counter (block, unit) gives a unit 64 bits. That is
two Gaussian increments; two-point noise takes 32 increments from the first word. The cipher is
spelled out because JAX's own is a loop on CPU, which XLA cannot fuse with what follows.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)


@jax.jit  # so that its hundred operations are traced once
def threefry(seed: Array, x0: Array, x1: Array) -> tuple[Array, Array]:
    """Encrypt the counters `(x0, x1)` with the two words of `seed` (Salmon et al., 2011)."""
    keys = (seed[0], seed[1], seed[0] ^ seed[1] ^ _PARITY)
    x0, x1 = x0 + keys[0], x1 + keys[1]
    for group in range(1, 6):
        for bits in _ROTATIONS[(group - 1) % 2]:
            x0 = x0 + x1
            x1 = x0 ^ ((x1 << bits) | (x1 >> (32 - bits)))
        x0, x1 = x0 + keys[group % 3], x1 + (keys[(group + 1) % 3] + group)
    return x0, x1


@jax.jit
def box_muller(a: Array, b: Array) -> Array:
    """Two independent standard normals from two words, as one complex64.

    The radius has 31 bits, which reach 6.66 standard deviations. The angle covers a half turn,
    where short Taylor series are exact to float32 and, unlike `jnp.sin`, vectorise on CPU; the
    radius's spare bit picks the half. The complex type makes XLA compute the pair in one pass.
    """
    uniform = ((a >> 1).astype(jnp.int32).astype(jnp.float32) + 0.5) * 2.0**-31
    radius = jnp.sqrt(-2 * jnp.log(uniform))
    angle = lax.bitcast_convert_type(b, jnp.int32).astype(jnp.float32) * (math.pi * 2.0**-32)
    cos = sin = jnp.ones_like(angle)
    for n in range(12, 0, -2):
        cos = 1 - cos * (angle**2 * (1 / (n * (n - 1))))
        sin = 1 - sin * (angle**2 * (1 / (n * (n + 1))))
    return lax.complex(jnp.where(a & 1, radius, -radius) * cos, radius * angle * sin)


class Noise(NamedTuple):
    """A source that is refilled once every `period` steps and read at each one."""

    period: int
    refill: Callable[[Array, Array], Array]  # two random words → store
    read: Callable[[Array, Array], Array]  # store, step within the period → increment

    def store(self, seed: Array, step: Array, units: int) -> Array:
        """What a trajectory's `units` draw on during the period that holds `step`."""
        block = jnp.full(units, step // self.period, jnp.uint32)
        return self.refill(*threefry(seed, block, jnp.arange(units, dtype=jnp.uint32)))

    def draw(self, seed: Array, step: Array, store: Array) -> tuple[Array, Array]:
        """The increment for `step`, and the store to pass in at the next one."""
        phase = step % self.period
        store = lax.cond(
            phase == 0, lambda _: self.store(seed, step, len(store)), lambda s: s, store
        )
        return self.read(store, phase), store


NOISES = {
    "gaussian": Noise(2, box_muller, lambda pair, i: jnp.where(i == 0, pair.real, pair.imag)),
    "two-point": Noise(32, lambda a, _: a, lambda word, i: jnp.where((word >> i) & 1, 1.0, -1.0)),
}


def trajectory_seeds(key: Array, count: int) -> Array:
    """Cipher keys `(count, 2)`. Row i does not depend on `count`, nor on how rows are split up."""
    rows = jnp.arange(count, dtype=jnp.uint32)
    root = jax.random.bits(key, (2,), jnp.uint32)
    return jnp.stack(threefry(root, jnp.zeros_like(rows), rows), axis=-1)
