"""Stopping a run and going on: a long run as a sequence of *legs*, which share one plan.

A `Motion` goes from each leg to the next with the integrator's state, so the legs add up to an
unbroken run. Streams, recordings and time averages are all made of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, PyTree

from thermojax.physics.engine.loop import Motion, integrate
from thermojax.physics.engine.plan import Plan
from thermojax.physics.engine.results import Books, Driven
from thermojax.physics.engine.step import held_back, where_rows
from thermojax.physics.engine.stepping import checkpointed_scan
from thermojax.physics.model import Landscape
from thermojax.plumbing.parallel import vary_like
from thermojax.plumbing.shapes import Seeds


class Leg(NamedTuple):
    """What differs from one leg to the next.

    Attributes:
        seeds: The seeds of the leg's noise, one for each row.
        course: The leg's landscape, already `arranged`. Its time starts from 0.
        dt: The step, perhaps one for each row.
        running: If given, which rows move. The others hold still, and a leg in which no row moves
            is skipped.
    """

    seeds: Seeds
    course: Landscape
    dt: PyTree
    running: Bool[Array, " batch"] | None = None


def go_on(motion: Motion, leg: Leg, plan: Plan) -> tuple[Motion, PyTree]:
    """One more leg. Returns the new motion, and the leg's own `Driven` or `Books`."""
    if (running := leg.running) is None:
        return integrate(leg.seeds, leg.course, motion, plan, leg.dt)
    axis = leg.course.axis

    def wait() -> tuple[Motion, PyTree]:
        return motion, vary_like(_standing_still(motion, axis, plan), motion)

    def run() -> tuple[Motion, PyTree]:
        later, result = integrate(leg.seeds, leg.course, motion, plan, leg.dt)
        x, v = where_rows(running, (later.x, later.v), (motion.x, motion.v), axis)
        state = later.state
        if not plan.integrator.prepared:
            state = held_back(running, state, motion.state, x, axis)
        failure = jnp.where(running, later.failure, motion.failure)

        def choose(moving: Array, still: Array) -> Array:
            return jnp.where(jnp.expand_dims(running, range(1, moving.ndim)), moving, still)

        return Motion(x, v, state, failure), jax.tree.map(choose, result, wait()[1])

    return lax.cond(running.any(), run, wait)


def run_legs(
    motion: Motion,
    numbers: Array,
    leg_of: Callable[[Array], Leg],
    plan: Plan,
    keep: Callable[[PyTree], PyTree] = lambda run: run,
    recompute: bool = False,
) -> tuple[Motion, PyTree]:
    """A leg for each of the `numbers`. Returns the last motion, and what is kept of each result.

    With `recompute`, a gradient runs each leg again, and its memory grows only logarithmically.
    """

    def one(motion: Motion, number: Array) -> tuple[Motion, PyTree]:
        motion, run = go_on(motion, leg_of(number), plan)
        return motion, keep(run)

    if recompute:
        return checkpointed_scan(jax.checkpoint(one, prevent_cse=False), motion, numbers)
    return lax.scan(one, motion, numbers)


def mean_over_legs(
    motion: Motion,
    count: int | Array,
    leg_of: Callable[[Array], Leg],
    plan: Plan,
    statistic: Callable[[Array, Array], Array],
) -> tuple[Motion, Array]:
    """Like `run_legs`, in constant memory: the mean of `statistic(number, states)` over the legs.

    The states are those after each step, `(batch, steps, N)`, so the plan must save the path.
    """

    def one(number: Array, carry: tuple[Motion, Array]) -> tuple[Motion, Array]:
        motion, mean = carry
        motion, run = go_on(motion, leg_of(number), plan)
        found = statistic(number, run.path[:, 1:])
        return motion, mean + (found - mean) / (number + 1).astype(mean.dtype)

    states = _standing_still(motion, leg_of(jnp.int32(0)).course.axis, plan).path
    like = jax.eval_shape(lambda: statistic(jnp.int32(0), states[:, 1:]))  # type: ignore[index]
    empty = vary_like(jnp.zeros(like.shape, like.dtype), motion)
    return lax.fori_loop(0, count, one, (motion, empty))


def _standing_still(motion: Motion, axis: int, plan: Plan) -> Driven | Books:
    """The result of a leg in which nothing moves."""
    x, v = jax.tree.map(lambda a: jnp.moveaxis(a, axis, -1), (motion.x, motion.v))
    nothing, times = jnp.zeros(len(x), x.dtype), plan.saved_times
    status: PyTree = {"failure": motion.failure.astype(x.dtype), "doubts": nothing}
    path, velocities = jax.tree.map(lambda a: jnp.repeat(a[:, None], times, axis=1), (x, v))
    if not plan.books:
        return Driven(x, nothing, nothing, path if times else None, v, **status)
    none = jnp.zeros((len(x), times), x.dtype)
    return Books(x, none, none, path, velocities, jnp.zeros_like(path), none, **status)
