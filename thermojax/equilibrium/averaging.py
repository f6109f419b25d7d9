"""An average as a device takes it: over time, in one long run."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from thermojax.equilibrium.estimate import Estimate
from thermojax.equilibrium.series import ENOUGH, summary
from thermojax.physics.engine import faults
from thermojax.physics.engine.books import Run
from thermojax.physics.engine.integrators import Integrator
from thermojax.physics.engine.loop import Motion, begin, integrate
from thermojax.physics.engine.noise import trajectory_seeds
from thermojax.physics.engine.plan import Plan
from thermojax.physics.engine.start import Start
from thermojax.physics.model import Clock, Landscape, Params, Physics
from thermojax.physics.model.landscape import cycle_work
from thermojax.physics.model.potential import is_linear
from thermojax.physics.running import diagnosis
from thermojax.physics.running.simulate import checked_plan
from thermojax.plumbing.shapes import Key

_BLOCKS, _LONGEST_LEG = 2048, 256  # means that are kept, and steps whose states are held at once
_TOO_SHORT = (
    f"the run is too short for an error bar: it had not settled, or holds fewer than {ENOUGH} "
    "independent stretches. Lengthen the clock"
)


def average(
    key: Key,
    function: Callable[[Array], ArrayLike],
    params: Params,
    inputs: ArrayLike,
    *,
    physics: Physics = Physics(),
    clock: Clock = Clock(1000.0, 0.01),
    x0: ArrayLike = 0.0,
    integrator: str | Integrator | None = None,
) -> Estimate:
    """The time average of `function(x)` over one run, in memory that does not grow with it.

    The start of the run is thrown away, as far as lowers the error (White's rule). The error comes
    from the autocorrelation. It warns if the run is too short for either. It cannot know
    of a valley that the run never reaches. Unequal baths are allowed, and give a steady state.

    Args:
        key: The source of the noise.
        function: Of one state `(N,)`, giving an array of any shape.
        params: Couplings and biases.
        inputs: One row, `(inputs,)`.
        physics: The units and their baths.
        clock: The length of the run, and its step.
        x0: Where it starts.
        integrator: By default `"exact"` for linear units, and otherwise one of second order.

    >>> spring = Params.zeros(inputs=0, units=1)
    >>> options = {"physics": Physics(j4=0.0), "clock": Clock(50_000.0, 0.5)}
    >>> found = average(jax.random.key(0), jnp.square, spring, [], **options)
    >>> bool(abs(found.value[0] - 0.5) < 4 * found.error[0] < 0.02)
    True
    """
    row, start = jnp.asarray(inputs), Start.of(jnp.asarray(x0), None, physics)
    if row.ndim != 1:
        raise ValueError(f"one run takes one row of inputs, not {row.shape}: use vmap for more")
    if clock.steps < ENOUGH:
        raise ValueError(f"an average needs at least {ENOUGH} steps, not {clock.steps}")
    if integrator is None and physics.mass is None:
        small = np.size(params.biases) <= _BLOCKS
        integrator = "exact" if is_linear(physics) and small else "leimkuhler-matthews"
    plan = checked_plan(Plan.of(physics, clock, "path", integrator), params, row, physics)
    start.check(np.shape(params.biases))

    def run_on(clock: Clock) -> tuple[Run, PyTree]:
        return _run(key, function, params, row, physics, start, replace(plan, clock=clock))

    run, (estimate, short) = run_on(clock)
    arguments = {"inputs": row, "x0": start.x0, **params._asdict()}
    diagnosis.checked(run, arguments, clock, lambda finer, _: run_on(finer)[0])
    if diagnosis.can_be_seen(estimate.value) and not np.isfinite(estimate.value).all():
        raise ValueError("the function gave NaN or infinity for some of the run's states")
    return estimate._replace(value=faults.doubted(short, _TOO_SHORT, estimate.value))


def leg(key: Key, course: Landscape, motion: Motion, plan: Plan, dt: PyTree) -> PyTree:
    """Go on for `plan`'s steps. Returns the `Motion`, and the states `(rows, steps, N)`."""
    seeds = trajectory_seeds(key, motion.x.shape[0 if course.axis else 1])
    motion, run = integrate(seeds, course, motion, plan, dt)
    return motion, run.path[:, 1:]


@partial(jax.jit, static_argnames="function")
def _run(
    key: Key,
    function: Callable,
    params: Params,
    row: Array,
    physics: Physics,
    start: Start,
    plan: Plan,
) -> tuple[Run, PyTree]:
    steps, dt = plan.clock.steps, plan.clock.dt
    length = min(-(-steps // _BLOCKS), _LONGEST_LEG)
    legs = -(-steps // (length * _BLOCKS))
    blocks, short = steps // (length * legs), replace(plan, clock=Clock(length * dt, dt))
    landscape = Landscape.of(params, row[None], physics)
    x0, v0 = start.spread(1, landscape)
    course, (first, rest) = landscape.arranged(False), jax.random.split(key)

    def one_leg(carry: PyTree, key: Key) -> PyTree:
        motion, path = leg(key, course, carry[0], short, dt)
        seen = jax.vmap(lambda x: jnp.asarray(function(x), x.dtype))(path[0])
        return motion, carry[1] + (seen.mean(axis=0) - carry[1]) / carry[2], carry[2] + 1

    def one_block(motion: Motion, key: Key) -> tuple[Motion, Array]:
        empty = jnp.zeros(
            np.shape(jax.eval_shape(lambda x: jnp.asarray(function(x)), x0[0])), x0.dtype
        )
        motion, mean, _ = lax.scan(
            lambda carry, _: (one_leg(carry, jax.random.fold_in(key, carry[2].astype(int))), None),
            (motion, empty, jnp.ones((), x0.dtype)),
            length=legs,
        )[0]
        return motion, mean

    motion = begin(trajectory_seeds(first, 1), course, x0, v0, short, dt)
    motion, means = lax.scan(one_block, motion, jax.random.split(rest, blocks))
    final = motion.x.ravel()
    value, error, dropped, doubt = summary(means.reshape(blocks, -1))
    each, shape = length * legs * dt, means.shape[1:]
    work = cycle_work(params, row, x0[0], final)
    costs = blocks * each, dropped.astype(final.dtype) * each, work
    estimate = Estimate(value.reshape(shape), error.reshape(shape), *costs)
    return Run(final, final[0]), (estimate, doubt)
