"""Keeping a run's records at the times that were asked for."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from thermojax.physics.engine.plan import Plan


def empty_slots(plan: Plan, opening: PyTree) -> PyTree:
    """For chosen times, a slot for each and a spare one, all filled with the record at t = 0."""
    if not isinstance(count := plan.save, int):
        return None
    return jax.tree.map(lambda a: jnp.repeat(a[None], count + 1, axis=0), opening)


def put(plan: Plan, slots: PyTree, record: PyTree, steps: Array) -> PyTree:
    """The record after so many steps overwrites the first slot whose time is not over yet."""
    if slots is None:
        return None
    overwrite = partial(lax.dynamic_update_index_in_dim, index=plan.slots[steps], axis=0)
    return jax.tree.map(overwrite, slots, record)


def collected(plan: Plan, opening: PyTree, slots: PyTree, pieces: list[PyTree]) -> PyTree:
    """The records, with a leading axis of time, or None if only the final state is wanted."""
    if slots is not None:
        return jax.tree.map(lambda a: a[:-1] if plan.order is None else a[plan.order], slots)
    if plan.save == "path":
        return jax.tree.map(lambda first, *rest: jnp.vstack([first[None], *rest]), opening, *pieces)
    return None
