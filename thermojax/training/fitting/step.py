"""One update, and a stretch of them."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float, Int, PyTree

from thermojax.physics.engine import stability
from thermojax.physics.model.potential import Physics
from thermojax.plumbing.parallel import constrain, leave_sharding_to_compiler
from thermojax.plumbing.shapes import Key, Number, Scalar
from thermojax.plumbing.trees import STATIC
from thermojax.training.fitting import masks
from thermojax.training.fitting.interfaces import Objective, Transform

Rows = Int[Array | np.ndarray, "steps batch"]


class Problem(NamedTuple):
    """The parts of a run that go into the compiled program as arguments."""

    objective: Objective
    transform: Transform | None
    data: PyTree
    mask: PyTree
    linear: Physics | None  # set if the couplings could take the floor from the potential


class Progress(NamedTuple):
    """Where a stretch of updates has got to."""

    params: PyTree
    optimizer_state: PyTree
    losses: Float[Array, " steps"]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Update:
    """An optimiser's `update` as an argument of the compiled program."""

    function: Callable[..., PyTree]
    takes_extras: bool = field(metadata=STATIC)

    def __call__(self, gradient: PyTree, state: PyTree, params: PyTree, **extras: PyTree) -> PyTree:
        return self.function(gradient, state, params, **(extras if self.takes_extras else {}))


def _is_lookahead(node: object) -> bool:
    return isinstance(node, optax.LookaheadState | optax.LookaheadParams)


def begin(optimizer: optax.GradientTransformation, params: PyTree) -> tuple[PyTree, PyTree]:
    """The parameters as the optimiser trains them, and its first state."""
    state = optimizer.init(params)
    if not _is_lookahead(params) and any(map(_is_lookahead, jax.tree.leaves(state, _is_lookahead))):
        params = optax.LookaheadParams.init_synced(params)
        state = optimizer.init(params)
    return params, state


def to_evaluate(params: PyTree, state: PyTree, mask: PyTree) -> PyTree:
    """The parameters to use, which lookahead and schedule-free optimisers keep apart."""
    if isinstance(params, optax.LookaheadParams):
        return params.slow

    def is_schedule_free(node: object) -> bool:
        return isinstance(node, optax.contrib.ScheduleFreeState)

    found = list(filter(is_schedule_free, jax.tree.leaves(state, is_schedule_free)))
    if not found:
        return params
    if len({jax.tree.structure(tree) for tree in (found[0].z, params)}) > 1 or len(found) > 1:
        raise ValueError("a schedule-free optimiser must cover all the parameters, not a part")
    return masks.where(mask, optax.contrib.schedule_free_eval_params(found[0], params), params)


def _update(
    keys: Array,
    rows: Int[Array | np.ndarray, " batch"],
    params: PyTree,
    state: PyTree,
    problem: Problem,
    optimizer: Update,
    mesh: Mesh | None,
) -> tuple[PyTree, PyTree, Number]:
    batch = constrain(jax.tree.map(lambda array: array[rows], problem.data), mesh, split=True)
    if problem.transform is not None:
        batch = problem.transform(keys[0], batch)
    lookahead = isinstance(params, optax.LookaheadParams)

    def masked(changes: PyTree) -> PyTree:
        return masks.where(problem.mask, changes, optax.tree.zeros_like(changes))

    def loss_and_gradient(point: PyTree) -> tuple[Number, PyTree]:
        loss, gradient = problem.objective(keys[1], point, batch)
        return loss, masked(gradient)

    @jax.custom_jvp
    def loss_at(point: PyTree) -> Number:  # for line searches: the same batch and noise
        return loss_and_gradient(point)[0]

    @loss_at.defjvp
    def _(primals: tuple[PyTree], tangents: tuple[PyTree]) -> tuple[Number, Scalar]:
        loss, gradient = loss_and_gradient(primals[0])
        return loss, optax.tree.vdot(gradient, tangents[0]).astype(jnp.result_type(loss))

    def moved(old: PyTree, updates: PyTree) -> PyTree:
        new = optax.apply_updates(old, masked(updates))
        if problem.linear is not None:
            new = masks.where(problem.mask, stability.keep_bounded(new, problem.linear), old)
        return new

    loss, gradient = loss_and_gradient(params.fast if lookahead else params)
    extras = {"value": loss, "grad": gradient, "free": problem.mask}
    updates, new_state = optimizer(
        gradient, state, params, value_fn=lambda point, free=None: loss_at(point), **extras
    )
    new = type(params)(*map(moved, params, updates)) if lookahead else moved(params, updates)
    new_state = jax.tree.map(_same_type, new_state, state)
    return constrain((new, new_state, loss), mesh, split=False)


def _same_type(new: Array, old: Array) -> Array:
    """With 64 bits on, a float64 loss or schedule would widen a float32 state."""
    return new if jnp.result_type(new) == jnp.result_type(old) else new.astype(jnp.result_type(old))


def _step_keys(key: Key, first: int | Array, count: int) -> Array:
    numbers = first + jnp.arange(count)
    return jax.vmap(lambda n: jax.random.split(jax.random.fold_in(key, n)))(numbers)


@partial(jax.jit, static_argnames="mesh")
def advance(
    key: Key,
    first: int | Array,
    count: int | Array,
    rows: Rows,
    params: PyTree,
    state: PyTree,
    problem: Problem,
    optimizer: Update,
    mesh: Mesh | None,
) -> Progress:
    """Take `count` steps. The count is a run-time value, so a short last leg is no new program."""

    def run(keys: Array, count: Array, rows: Rows, start: Progress, problem: Problem) -> Progress:
        def body(i: Array, now: Progress) -> Progress:
            params, state, loss = _update(
                keys[i], rows[i], now.params, now.optimizer_state, problem, optimizer, mesh
            )
            return Progress(params, state, now.losses.at[i].set(loss))

        return constrain(jax.lax.fori_loop(0, count, body, start), mesh, split=False)

    keys, start = _step_keys(key, first, len(rows)), Progress(params, state, jnp.zeros(len(rows)))
    return leave_sharding_to_compiler(run, keys, count, rows, start, problem)


def advance_in_python(
    key: Key,
    first: int,
    count: int,
    rows: Rows,
    params: PyTree,
    state: PyTree,
    problem: Problem,
    optimizer: Update,
    mesh: Mesh | None,
) -> Progress:
    """`advance` for an objective that JAX cannot trace."""
    losses = []
    for keys, batch in zip(_step_keys(key, first, count), rows, strict=False):
        params, state, loss = _update(keys, batch, params, state, problem, optimizer, mesh)
        losses.append(loss)
    return Progress(params, state, jnp.asarray(losses))
