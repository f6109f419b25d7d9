"""Thermal noise of zero mean and unit variance, built to fuse with the time step.

Noise, not force, is the cost of a simulation, so no random bit is wasted. One call of the
standard 20-round Threefry-2x32 cipher on the counter (block, unit) gives a unit 64 bits. That is
two Gaussian increments; two-point noise takes 32 increments from the first word; fast Gaussian
noise stretches the two words over 32 increments with a cheap hash. The cipher is
spelled out because JAX's own is a loop on CPU, which XLA cannot fuse with what follows.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike
from jaxtyping import Complex, Float, PyTree, UInt32

from thermojax.plumbing.parallel import vary_like
from thermojax.plumbing.shapes import Key, Seeds

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_GOLDEN = np.uint32(0x9E3779B9)  # 2³² over the golden ratio: its multiples spread evenly
_STRETCH = (0.3474073, 9.212646e-05, 3.226984e-07)  # of y, y³, y⁵: fitted to the normal quantiles


@partial(jax.jit, static_argnames="fusable")  # so that its hundred operations are traced once
def threefry(
    seed: UInt32[Array, "2 ..."], x0: Array, x1: Array, fusable: bool = False
) -> tuple[Array, Array]:
    """Encrypt the counters `(x0, x1)` with the two words of `seed` (Salmon et al., 2011).

    The rounds are a loop, unless they are `fusable` with the arithmetic that follows. That is
    faster, but only safe for elementwise arithmetic: fused into a reduction or an update in place,
    the rounds can take LLVM exponential time to analyse, and the program never finishes compiling.
    """
    keys = (seed[0], seed[1], seed[0] ^ seed[1] ^ _PARITY)
    pair = x0 + keys[0], x1 + keys[1]
    schedule = [
        (_ROTATIONS[(group - 1) % 2], keys[group % 3], keys[(group + 1) % 3] + group)
        for group in range(1, 6)
    ]
    if fusable:
        return reduce(_four_rounds, schedule, pair)
    stacked = jax.tree.map(lambda *column: jnp.array(column, jnp.uint32), *schedule)
    pair = vary_like(tuple(jnp.broadcast_arrays(*pair)), seed)
    return lax.scan(lambda pair, group: (_four_rounds(pair, group), None), pair, stacked)[0]


def _four_rounds(pair: tuple[Array, Array], group: PyTree) -> tuple[Array, Array]:
    (x0, x1), (rotations, key0, key1) = pair, group
    for bits in rotations:
        x0 = x0 + x1
        x1 = x0 ^ ((x1 << bits) | (x1 >> (32 - bits)))
    return x0 + key0, x1 + key1


@jax.jit
def box_muller(a: UInt32[Array, "*shape"], b: UInt32[Array, "*shape"]) -> Complex[Array, "*shape"]:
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


def uniform(word: UInt32[Array, "*shape"], dtype: DTypeLike) -> Float[Array, "*shape"]:
    """A uniform random number strictly between 0 and 1, from one word."""
    return ((word >> 9).astype(dtype) + 0.5) * 2.0**-23


def _real_then_imaginary(pair: Array, step: Array) -> Array:
    """The pair's real part at step 0, and its imaginary part at step 1.

    It is picked by a rotation: were the parts taken separately, XLA would compute the pair twice.
    """
    return (pair * jnp.where(step == 0, 1, -1j).astype(pair.dtype)).real


def counted_normal(
    a: UInt32[Array, "*shape"], b: UInt32[Array, "*shape"]
) -> Float[Array, "*shape"]:
    """A standard normal from two words, with no logarithm, root or sine.

    The count of ones in `a` is binomial, and so nearly normal. The two halves of `b` are uniform,
    and their difference fills the gaps between counts. A polynomial then stretches the tails.
    """
    halves = (b >> 16).astype(jnp.int32) - (b & 0xFFFF).astype(jnp.int32)
    count = lax.population_count(a).astype(jnp.int32) - 16
    y = ((count << 16) + halves).astype(jnp.float32) * 2.0**-16
    return y * (_STRETCH[0] + y**2 * (_STRETCH[1] + y**2 * _STRETCH[2]))


def _hashed_normal(words: tuple[Array, Array], step: Array) -> Array:
    """Multiply-and-shift rounds on a counter, with a cipher word going into each."""
    a = words[0] + step * _GOLDEN
    a = (a ^ (a >> 16)) * np.uint32(0x7FEB352D) + words[1]
    a = (a ^ (a >> 15)) * np.uint32(0x846CA68B)
    a ^= a >> 16
    b = (a + words[0]) * np.uint32(0x7FEB352D)
    return counted_normal(a, b ^ (b >> 15))


class Noise(NamedTuple):
    """A source that is refilled once every `period` steps and read at each one."""

    period: int
    refill: Callable[[Array, Array], PyTree]  # two random words → store
    read: Callable[[PyTree, Array], Array]  # store, step within the period → increment


def words(
    seeds: Seeds, block: int | Array, units: int, axis: int = -1, fusable: bool = False
) -> tuple[Array, Array]:
    """64 bits for each trajectory and unit, with the units along `axis`.

    A run counts its blocks up from 0. Its start counts down from −1, where no clock reaches.
    """
    shape = (units, len(seeds)) if axis == 0 else (len(seeds), units)
    counters = lax.broadcasted_iota(jnp.uint32, shape, axis % 2)
    number = jnp.full_like(counters, np.uint32(block % 2**32) if isinstance(block, int) else block)
    return threefry(jnp.expand_dims(seeds.T, 1 + axis % 2), number, counters, fusable)


NOISES = {
    "gaussian": Noise(2, box_muller, _real_then_imaginary),
    "fast-gaussian": Noise(32, lambda a, b: (a, b), _hashed_normal),
    "two-point": Noise(32, lambda a, _: a, lambda word, i: jnp.where((word >> i) & 1, 1.0, -1.0)),
}


def trajectory_seeds(key: Key, count: int, first: int | Array = 0) -> Seeds:
    """Cipher keys for rows `first` on. A row's depends on nothing but `key` and its index."""
    rows = jnp.arange(count, dtype=jnp.uint32) + jnp.asarray(first, jnp.uint32)
    root = jax.random.bits(key, (2,), jnp.uint32)
    return jnp.stack(threefry(root, jnp.zeros_like(rows), rows), axis=-1)
