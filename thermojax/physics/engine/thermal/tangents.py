"""Identity functions with custom derivatives, which add a term, warn, or raise an error.

A call that asks for no derivative pays for none of them. Each derivative is under `jax.checkpoint`,
so in reverse mode it runs only if the result depends on it.
"""

import warnings
from collections.abc import Callable
from functools import partial
from typing import NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero
from jax.lax import stop_gradient
from jaxtyping import PyTree

from thermojax.plumbing.parallel import vary_like
from thermojax.plumbing.trees import is_float

_SECOND_DERIVATIVE = (
    "a second derivative through thermal draws is right only for linear units, and not by j3 or "
    "j4. `equilibrium.sample(...).mean(f)` has derivatives of every order, for any units, if all "
    "the draws have the same inputs and held positions"
)


def change_of(array: Array) -> Array:
    """Zero, with the derivatives of `array`."""
    return array - stop_gradient(array)


def moving(x: Array, rule: Callable[..., Array], varied: PyTree, *given: PyTree) -> Array:
    """`x`, whose derivative gains that of `rule(varied, *given)` with respect to `varied`.

    A second derivative that involves `varied` is refused. `rule` may close over no tracer.
    """
    leaves, structure = jax.tree.flatten(varied)
    same = jax.custom_jvp(lambda x, leaves, given: x)

    @jax.checkpoint
    def tangent(primals: PyTree, own: Array | None, changes: dict[int, Array]) -> Array:
        x, leaves, _ = primals
        one = _not_differentiable(primals if changes else leaves).astype(x.dtype)
        total = jnp.zeros_like(x) if own is None else own
        _, leaves, given = stop_gradient(primals)

        def result(changed: dict[int, Array]) -> Array:
            merged = [changed.get(i, leaf) for i, leaf in enumerate(leaves)]
            return rule(jax.tree.unflatten(structure, merged), *given)

        if changes:
            total += jax.jvp(result, ({i: leaves[i] for i in changes},), (changes,))[1]
        return vary_like(total * one, x)

    def derivative(primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
        own = tangents[0] if _changes(tangents[0]) else None
        changes = {i: change for i, change in enumerate(tangents[1]) if _changes(change)}
        return same(*primals), tangent(primals, own, changes)

    same.defjvp(derivative, symbolic_zeros=True)
    return same(x, leaves, given)


def moving_with(x: Array, other: Array) -> Array:
    """`x`, whose first derivative gains that of `other`. The compiler drops `other`'s value."""
    return moving(x, lambda other: other, other)


def _changes(tangent: PyTree) -> bool:
    return not isinstance(tangent, SymbolicZero) and is_float(tangent)


@jax.custom_jvp
def _not_differentiable(tree: PyTree) -> Array:
    """One, unless `tree` is being differentiated."""
    return jnp.ones((), jnp.float32)


@_not_differentiable.defjvp
def _refuse(primals: PyTree, tangents: PyTree) -> NoReturn:
    raise TypeError(_SECOND_DERIVATIVE)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def doubted(message: str, doubt: Array, value: Array) -> Array:
    """`value`, whose derivative comes with a warning if there is `doubt`."""
    return vary_like(value, doubt)


@doubted.defjvp
def _warn(message: str, primals: PyTree, tangents: PyTree) -> tuple[Array, Array]:
    tangent = jax.checkpoint(partial(warned, message))(primals[0], tangents[1])
    return doubted(message, *primals), tangent


def warned(message: str, doubt: Array, result: PyTree) -> PyTree:
    """`result`, with a warning if there is `doubt`. Compiled code can warn only on a CPU.

    It is for gradients, which have no field to carry a doubt in. It calls back into Python.
    """

    def warn(doubt: PyTree) -> PyTree:
        if np.asarray(doubt).any():  # a JAX operation here could deadlock with the caller's
            warnings.warn(message, stacklevel=2)
        return np.zeros(np.shape(doubt), bool)

    def call(doubt: Array) -> Array:
        return vary_like(jax.pure_callback(warn, doubt, doubt, vmap_method="broadcast_all"), doubt)

    never = jax.lax.platform_dependent(doubt, cpu=call, default=lambda doubt: doubt & False)
    return jax.tree.map(lambda a: jnp.where(never, 0, a), result)  # so that the call is kept
