"""A result's status: why a trajectory failed, and what is doubtful in one that did not.

Compiled code can neither raise nor warn, so both are arrays in the result.
"""

import functools
from enum import IntEnum, IntFlag

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int, PyTree


class DivergenceError(FloatingPointError):
    """A simulation or a training run blew up. The message says why, and what to change.

    Attributes:
        params: If training blew up, the last good parameters. Otherwise None.
        computer: If a recipe blew up, the whole computer with those parameters. Otherwise None.
    """

    params: PyTree = None
    computer: PyTree = None


class Failure(IntEnum):
    """The codes in a result's `failure`. Where several causes apply, it is the last of them here.

    Attributes:
        NONE: The trajectory is sound. This code is 0, and the others count up from it.
        STEP_TOO_LONG: The units overshot or overflowed: shorten the clock's `dt`.
        NO_FLOOR: The potential is unbounded from below, or too flat to have an equilibrium.
        NO_EQUILIBRIUM: A thermal start was asked of coupled units in unequal baths.
        BAD_CONSTANT: A kT or a mass is negative, or a mobility is not positive.
        NOT_FINITE: An input, a parameter, a constant or the start holds NaN or infinity.
        UNKNOWN: The result was put together by hand, from a heat that is NaN.
    """

    NONE = 0
    STEP_TOO_LONG = 1
    NO_FLOOR = 2
    NO_EQUILIBRIUM = 3
    BAD_CONSTANT = 4
    NOT_FINITE = 5
    UNKNOWN = 6


class Doubt(IntFlag):
    """The bits of a result's `doubts`. Outside `jit`, each is a warning too.

    A doubt leaves the numbers in place, but says that they may be wrong. To test a single
    trajectory, use `Doubt.SHORT_RUN in Doubt(int(result.doubts))`.

    Attributes:
        NONE: Nothing is known to be wrong.
        NOT_IN_EQUILIBRIUM: The sampler of a thermal start, or of `equilibrium.sample`, could not
            tell that it converged.
        SHORT_WARM_UP: A stream's units still remember their start.
        COARSE_BATH_HEAT: The step is too long to tell which bath took the heat.
        SHORT_RUN: The run is too short for its error bar, or for the tolerance.
        LITTLE_OVERLAP: Forward and reverse work hardly overlap.
        INCONSISTENT_WORK: Forward and reverse work break the second law, or Crooks's relation.
    """

    NONE = 0
    NOT_IN_EQUILIBRIUM = 1
    SHORT_WARM_UP = 2
    COARSE_BATH_HEAT = 4
    SHORT_RUN = 8
    LITTLE_OVERLAP = 16
    INCONSISTENT_WORK = 32


def code(cause: Failure | Doubt, applies: Array | bool) -> Int[Array, "..."]:
    """The integer of `cause` where it `applies`, and 0 elsewhere."""
    return jnp.where(applies, jnp.int32(cause), jnp.int32(0))


def worst(*codes: Array) -> Int[Array, "..."]:
    return functools.reduce(jnp.maximum, codes)


def blanked(failed: Array, results: PyTree) -> PyTree:
    """`results` with NaN in the rows that `failed`, and in those rows' derivatives."""
    quiet_nan, one = 0x7FC00000, 0x3F800000  # as bits, so that `jax_debug_nans` passes a sound run
    bits = jnp.where(failed, jnp.int32(quiet_nan), jnp.int32(one))
    factor = jax.lax.bitcast_convert_type(bits, jnp.float32)

    def blank(array: Array) -> Array:
        return array * jnp.expand_dims(factor.astype(array.dtype), range(factor.ndim, array.ndim))

    return jax.tree.map(blank, results)
