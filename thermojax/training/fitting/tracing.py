"""What `fit` finds out about an objective by tracing it, which runs and compiles nothing."""

from functools import partial

import jax
import numpy as np
from jaxtyping import PyTree

from thermojax.physics.model.potential import functions
from thermojax.plumbing.digest import digest_of
from thermojax.plumbing.parallel import leave_sharding_to_compiler
from thermojax.plumbing.shapes import Key
from thermojax.plumbing.static import is_numeric
from thermojax.training.fitting.budget import Budgeted
from thermojax.training.fitting.interfaces import is_traceable
from thermojax.training.fitting.step import Problem, batch_at, evaluate
from thermojax.training.trainable import every_physics, is_trainable


def differentiates_integers(key: Key, params: PyTree, problem: Problem, batch_size: int) -> bool:
    """Whether the objective takes every leaf as an array, and has a gradient even for integers."""
    others = [leaf for leaf in jax.tree.leaves(params) if not is_trainable(leaf)]
    if isinstance(problem.objective, Budgeted) or not all(map(_is_integer, others)):
        return False
    if not is_traceable(problem.objective):
        return True  # asking would take a run of the device

    def gradient(key: Key, params: PyTree, problem: PyTree) -> PyTree:
        batch = batch_at(key, np.zeros(batch_size, int), problem, None)
        return problem.objective(key, params, batch)[1]

    try:
        found = jax.eval_shape(partial(leave_sharding_to_compiler, gradient), key, params, problem)
    except Exception:  # it needs an integer as a size. Any other error will come again in training
        return False
    complete = len({jax.tree.structure(tree) for tree in (found, params)}) == 1
    return complete and all(leaf.dtype != jax.dtypes.float0 for leaf in jax.tree.leaves(found))


def _is_integer(leaf: PyTree) -> bool:
    if is_numeric(leaf):
        return not jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return isinstance(leaf, int)


def revision(key: Key, params: PyTree, dual: PyTree, problem: Problem, batch_size: int) -> str:
    """A digest of what the objective computes now, if it may call a user's model.

    The engine sees a change in what an energy reads, but only when it is traced. So the objective
    is traced for each run, and its compiled program is kept under this digest.
    """
    if not is_traceable(problem.objective) or not _may_call_users_model(problem.objective, params):
        return ""

    def once(key: Key, params: PyTree, dual: PyTree, problem: Problem) -> PyTree:
        batch = batch_at(key, np.zeros(batch_size, int), problem, None)
        return evaluate(key, batch, problem, dual, params)

    program = jax.make_jaxpr(partial(leave_sharding_to_compiler, once))(key, params, dual, problem)
    return digest_of(program)


def _may_call_users_model(objective: PyTree, params: PyTree) -> bool:
    """A user's own objective may. Ours do only if a `Physics` holds a function."""
    if isinstance(objective, jax.tree_util.Partial):
        return _may_call_users_model(objective.func, params)
    if not type(objective).__module__.startswith("thermojax."):
        return True
    if hasattr(objective, "objective"):  # as a heat budget has
        return _may_call_users_model(objective.objective, params)
    return any(map(functions, every_physics(getattr(objective, "physics", None), params)))
