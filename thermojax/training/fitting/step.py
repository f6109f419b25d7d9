"""One update, and a stretch of them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Int, PyTree

from thermojax.physics.model.bounded import keep_bounded
from thermojax.physics.model.potential import Physics
from thermojax.plumbing import backend
from thermojax.plumbing.parallel import constrain, leave_sharding_to_compiler
from thermojax.plumbing.shapes import Key, Number, Scalar
from thermojax.plumbing.static import Static
from thermojax.plumbing.trees import STATIC
from thermojax.training.fitting import masks
from thermojax.training.fitting.budget import Budgeted, Dual
from thermojax.training.fitting.interfaces import Objective, Transform
from thermojax.training.trainable import Untrained

Rows = Int[Array | np.ndarray, "steps batch"]


class Problem(NamedTuple):
    """The parts of a run that go into the compiled program as arguments."""

    objective: Objective | Budgeted
    transform: Transform | None
    data: PyTree
    mask: PyTree
    linear: Physics | None  # set for linear units, whose potential must be kept bounded below
    untrained: Untrained | None = None  # set if the optimiser has only a part of the parameters
    revision: Static | None = None  # of the user's functions, so that no stale program is reused

    def whole(self, trained: PyTree) -> PyTree:
        """The parameters as the user knows them."""
        return trained if self.untrained is None else self.untrained.around(trained)

    def trained(self, gradient: PyTree) -> PyTree:
        """The part of a gradient that the optimiser takes."""
        return gradient if self.untrained is None else self.untrained.floats_of(gradient)


class Progress(NamedTuple):
    """Where a stretch of updates has got to."""

    params: PyTree
    optimizer_state: PyTree
    losses: PyTree
    dual: PyTree = None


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


def batch_at(
    key: Key, rows: Int[Array | np.ndarray, " batch"], problem: Problem, mesh: Mesh | None
) -> PyTree:
    """These rows of the data, as the objective gets them."""
    batch = constrain(jax.tree.map(lambda array: array[rows], problem.data), mesh, split=True)
    return batch if problem.transform is None else problem.transform(key, batch)


def _update(
    keys: Array,
    rows: Int[Array | np.ndarray, " batch"],
    now: Progress,
    problem: Problem,
    optimizer: Update,
    mesh: Mesh | None,
) -> tuple[PyTree, PyTree, Number, Dual | None]:
    params, state, dual, objective = now.params, now.optimizer_state, now.dual, problem.objective
    batch = batch_at(keys[0], rows, problem, mesh)
    lookahead = isinstance(params, optax.LookaheadParams)
    evaluated, moved = partial(evaluate, keys[1], batch, problem, dual), partial(_moved, problem)
    loss_at = jax.custom_jvp(lambda point: evaluated(point)[0])  # for line searches: same noise
    loss_at.defjvp(lambda primals, tangents: _slope(*evaluated(primals[0])[:2], tangents[0]))
    point = params.fast if lookahead else params
    loss, gradient, heat = evaluated(point)
    if isinstance(objective, Budgeted):
        dual = objective.steer(dual, heat)
    extras = {"value": loss, "grad": gradient, "free": problem.mask}
    updates, new_state = optimizer(
        gradient, state, params, value_fn=lambda point, free=None: loss_at(point), **extras
    )
    new = type(params)(*map(moved, params, updates)) if lookahead else moved(params, updates)
    new_state = jax.tree.map(_same_type, new_state, state)
    return constrain((new, new_state, loss, dual), mesh, split=False)


def _masked(mask: PyTree, changes: PyTree) -> PyTree:
    return masks.where(mask, changes, optax.tree.zeros_like(changes))


def evaluate(
    key: Key, batch: PyTree, problem: Problem, dual: PyTree, point: PyTree
) -> tuple[Number, PyTree, PyTree]:
    """The loss, the gradient, and the heat if it has a budget."""
    objective, params = problem.objective, problem.whole(point)
    loss: Number
    if isinstance(objective, Budgeted):
        loss, gradient, heat = objective.loss_and_gradient(key, params, batch, dual)
    else:
        (loss, gradient), heat = objective(key, params, batch), None
    return loss, _masked(problem.mask, problem.trained(gradient)), heat


def _slope(loss: Number, gradient: PyTree, direction: PyTree) -> tuple[Number, Scalar]:
    return loss, optax.tree.vdot(gradient, direction).astype(jnp.result_type(loss))


def _moved(problem: Problem, old: PyTree, updates: PyTree) -> PyTree:
    new = optax.apply_updates(old, _masked(problem.mask, updates))
    if problem.linear is not None:
        new = masks.where(problem.mask, keep_bounded(new, problem.linear), old)
    return new


def _same_type(new: Array, old: Array) -> Array:
    """With 64 bits on, a float64 loss or schedule would widen a float32 state."""
    return new if jnp.result_type(new) == jnp.result_type(old) else new.astype(jnp.result_type(old))


def step_keys(key: Key, first: int | Array, count: int) -> Array:
    """For each step, the key of its batch's transform and the key of its objective."""
    numbers = first + jnp.arange(count)
    return jax.vmap(lambda n: jax.random.split(jax.random.fold_in(key, n)))(numbers)


@cache
def compiled(small: bool) -> Callable[..., Progress]:
    """`advance` as one program, which is compiled in its own way if it is `small`."""
    options = backend.small_program_options() if small else None
    return jax.jit(advance, static_argnames="mesh", compiler_options=options)


def is_small(params: PyTree, problem: Problem, batch_size: int, mesh: Mesh | None) -> bool:
    """Whether an update is known to be too little work to share between cores."""
    if mesh is not None or problem.revision != Static(""):  # a user's model may be of any size
        return False
    parameters = sum(np.size(array) for array in jax.tree.leaves(params))
    row = sum(math.prod(array.shape[1:]) for array in jax.tree.leaves(problem.data))
    return batch_size * parameters <= backend.tuning().small_update and row <= parameters


def advance(
    key: Key,
    first: int | Array,
    count: int | Array,
    rows: Rows,
    start: Progress,
    problem: Problem,
    optimizer: Update,
    mesh: Mesh | None,
) -> Progress:
    """Take `count` steps. The count is a run-time value, so a new one needs no recompilation."""

    def run(keys: Array, count: Array, rows: Rows, start: Progress, problem: Problem) -> Progress:
        def body(i: Array, now: Progress) -> Progress:
            params, state, loss, dual = _update(keys[i], rows[i], now, problem, optimizer, mesh)
            return Progress(params, state, now.losses.at[i].set(loss), dual)

        return constrain(jax.lax.fori_loop(0, count, body, start), mesh, split=False)

    keys, start = step_keys(key, first, len(rows)), start._replace(losses=jnp.zeros(len(rows)))
    return leave_sharding_to_compiler(run, keys, count, jnp.asarray(rows), start, problem)


def advance_in_python(
    key: Key,
    first: int,
    count: int,
    rows: Rows,
    now: Progress,
    problem: Problem,
    optimizer: Update,
    mesh: Mesh | None,
) -> Progress:
    """`advance` for an objective that JAX cannot trace."""
    losses = []
    for i, keys in enumerate(step_keys(key, first, count)):
        params, state, loss, dual = _update(keys, rows[i], now, problem, optimizer, mesh)
        now = Progress(params, state, now.losses, dual)
        losses.append(loss)
    return now._replace(losses=jnp.asarray(losses))
