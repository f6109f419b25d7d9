"""Updates under a heat budget, with pauses to measure the real heat.

A run is cut into equal parts, called legs. Each ends in an audit: a measurement of the mean heat on
undistorted inputs and the computer's own clock, which corrects the training batches' estimate.
"""

from collections.abc import Callable
from functools import partial

import jax
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import PyTree

from thermojax.plumbing.parallel import leave_sharding_to_compiler
from thermojax.plumbing.shapes import Key, Scalar
from thermojax.training.fitting.budget import Budgeted
from thermojax.training.fitting.step import Problem, Progress, Rows, Update, step_keys


def advance_with_audits(
    advance: Callable[..., Progress],
    key: Key,
    first: int,
    count: int,
    rows: Rows,
    now: Progress,
    problem: Problem,
    optimizer: Update,
    mesh: Mesh | None,
) -> Progress:
    """`advance`, with an audit after each leg, at the parameters that its last batch ran with."""
    budget = problem.objective
    assert isinstance(budget, Budgeted)
    losses, done = [], 0
    while done < count:
        left_in_leg = budget.leg_length - (first + done) % budget.leg_length
        is_last_of_leg = left_in_leg == 1
        steps = 1 if is_last_of_leg else min(left_in_leg - 1, count - done)
        before, ahead = now.params, np.roll(rows, -done, axis=0)
        now = advance(key, first + done, steps, ahead, now, problem, optimizer, mesh)
        losses.append(np.asarray(now.losses)[:steps])
        dual = jax.device_get(now.dual)
        if is_last_of_leg:
            dual = budget.after_leg(dual, partial(_real_heat, key, first + done, before, problem))
        now, done = now._replace(losses=None, dual=dual), done + steps
    return now._replace(losses=np.concatenate(losses))


@jax.jit
def _real_heat(key: Key, step: int, params: PyTree, problem: Problem) -> Scalar:
    def audit(key: Key, params: PyTree, problem: PyTree) -> Scalar:
        return problem.objective.audit(key, problem.whole(params))

    point = params.fast if isinstance(params, optax.LookaheadParams) else params
    return leave_sharding_to_compiler(audit, step_keys(key, step, 1)[0, 1], point, problem)
