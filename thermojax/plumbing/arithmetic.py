"""Arithmetic that stays within float32's range for SI values."""

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike
from jaxtyping import PyTree


def divide(numerator: ArrayLike, denominator: ArrayLike) -> Array:
    """A quotient whose derivative never squares the denominator: (4e-21 J)² would underflow."""
    dtype = jnp.result_type(numerator, denominator, float)
    return _divide(jnp.asarray(numerator, dtype), jnp.asarray(denominator, dtype))


@jax.custom_jvp
def _divide(numerator: Array, denominator: Array) -> Array:
    return numerator / denominator


def _divide_jvp(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    quotient = _divide(*primals)
    of_numerator, of_denominator = tangents
    change = jnp.zeros_like(quotient)
    if not isinstance(of_numerator, SymbolicZero):
        change += of_numerator
    if not isinstance(of_denominator, SymbolicZero):
        change -= quotient * of_denominator
    return quotient, change / primals[1]


_divide.defjvp(_divide_jvp, symbolic_zeros=True)
