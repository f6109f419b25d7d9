"""An average as a device takes it: over time, in one long run."""

import math
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from thermojax.equilibrium.estimate import Estimate
from thermojax.equilibrium.series import ENOUGH, summary
from thermojax.physics.engine.faults import Doubt, blanked, code
from thermojax.physics.engine.integrators import Integrator
from thermojax.physics.engine.legs import Leg, mean_over_legs
from thermojax.physics.engine.loop import Motion, begin
from thermojax.physics.engine.noise import trajectory_seeds
from thermojax.physics.engine.plan import Plan
from thermojax.physics.engine.results import Run
from thermojax.physics.engine.start import Start
from thermojax.physics.model import Clock, Landscape, Physics
from thermojax.physics.model.checking import by_name
from thermojax.physics.model.functions import as_pytree, fingerprint
from thermojax.physics.model.network import cycle_work
from thermojax.physics.model.potential import is_linear, is_network, unit_count
from thermojax.physics.running import diagnosis
from thermojax.physics.running.simulate import check_runnable, with_bounds_checked
from thermojax.plumbing.shapes import Key
from thermojax.plumbing.trees import working_dtype

# The most block means that are kept, and the most steps whose states are in memory at once.
_BLOCKS, _LONGEST_LEG = 2048, 256


def average(
    key: Key,
    function: Callable[[Array], ArrayLike],
    params: PyTree,
    inputs: ArrayLike,
    *,
    physics: Physics = Physics(),
    clock: Clock = Clock(1000.0, 0.01),
    x0: ArrayLike = 0.0,
    integrator: str | Integrator | None = None,
) -> Estimate:
    """The time average of `function(x)` over one run, in memory that does not grow with it.

        ⟨f⟩ ≈ ∫ f(x(t)) dt / (T − t₀),    from the end t₀ of the burn-in to the end T of the run

    The burn-in is thrown away as far as that lowers the error (White's marginal standard error
    rule). The error comes from the autocorrelation. If the run is too short for either, it warns
    and sets `Doubt.SHORT_RUN`. It cannot know of a basin that the run never reaches. Unequal baths
    or a non-conservative force give the average in a non-equilibrium steady state.

    Args:
        key: The source of the noise.
        function: The observable f. It takes one state `(N,)`, and returns an array of any shape.
        params: The network's `Params`, or any pytree for `physics.energy`.
        inputs: One row, `(inputs,)`.
        physics: The model and the bath. By default the paper's quartic units at kT = 1.
        clock: The length of the run, and its step. By default 1,000, in steps of 0.01.
        x0: The initial state: a number (by default 0) or `(N,)`. Any velocities start at zero.
        integrator: `"euler"`, `"heun"`, `"semi-implicit"`, `"leimkuhler-matthews"`, `"exact"`,
            `"baoab"` or an `integrators.Integrator`. By default `"baoab"` with inertia, `"exact"`
            for up to 2,048 linear units, and otherwise `"leimkuhler-matthews"`.

    Returns:
        An `Estimate`, whose `value` and standard `error` have the shape of the function's result.
            Its `time` is the length of the run, `settling` that of the burn-in, and `work` the cost
            of switching the network on and off.

    Raises:
        ValueError: If the inputs are not one row, shapes do not fit, the clock has fewer than 30
            steps, the integrator does not suit the units, V is not bounded below, or an argument or
            the function's result is not finite.
        TypeError: If `function` is not callable, or the network's `params` are not `Params`.
        DivergenceError: If a trajectory blows up; the message names a step that works. Under `jit`,
            `vmap` or `grad` nothing can be raised, so the trajectory is NaN and the result's
            `failure` says why.

    >>> from thermojax import Params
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
    params, physics = check_runnable(params, row, physics)
    units = unit_count(params, physics)
    start.check((units,))
    if integrator is None and physics.mass is None:
        integrator = "exact" if is_linear(physics) and units <= _BLOCKS else "leimkuhler-matthews"
    observable = as_pytree(function, "function")
    state = jax.ShapeDtypeStruct((units,), working_dtype(params, row))
    plan = with_bounds_checked(Plan.of(physics, clock, "path", integrator), params, physics)
    plan = replace(plan, revision=fingerprint(observable, state)[0])

    def run_on(clock: Clock) -> tuple[Run, Estimate]:
        return _run(key, observable, params, row, physics, start, replace(plan, clock=clock))

    run, estimate = run_on(clock)
    arguments = {"inputs": row, **start.given, **by_name(params)}
    diagnosis.checked(run, arguments, clock, lambda finer, _: run_on(finer)[0])
    if diagnosis.can_be_seen(estimate.value) and not np.isfinite(estimate.value).all():
        raise ValueError("the function gave NaN or infinity for some of the run's states")
    diagnosis.warn_of(estimate.doubts)
    return estimate


@jax.jit
def _run(
    key: Key,
    function: Callable,
    params: PyTree,
    row: Array,
    physics: Physics,
    start: Start,
    plan: Plan,
) -> tuple[Run, Estimate]:
    """The run is cut into blocks, whose means are kept, and each block into legs."""
    steps, dt = plan.clock.steps, plan.clock.dt
    length = min(math.ceil(steps / _BLOCKS), _LONGEST_LEG)
    legs = math.ceil(steps / (length * _BLOCKS))
    blocks, short = steps // (length * legs), replace(plan, clock=Clock(length * dt, dt))
    landscape = Landscape.of(params, row[None], physics)
    x0, v0 = start.spread(1, landscape)
    course, (first, rest) = landscape.arranged(False), jax.random.split(key)

    def mean_of_leg(_: Array, states: Array) -> Array:
        return jax.vmap(lambda x: jnp.asarray(function(x), x.dtype))(states[0]).mean(axis=0)

    def one_block(motion: Motion, key: Key) -> tuple[Motion, Array]:
        def leg_of(number: Array) -> Leg:
            return Leg(trajectory_seeds(jax.random.fold_in(key, number + 1), 1), course, dt)

        return mean_over_legs(motion, legs, leg_of, short, mean_of_leg)

    motion = begin(trajectory_seeds(first, 1), course, x0, v0, short, dt)
    motion, means = lax.scan(one_block, motion, jax.random.split(rest, blocks))
    final, failure = motion.x.ravel(), motion.failure[0]
    value, error, dropped, too_short = summary(means.reshape(blocks, -1))
    value, error = (blanked(failure > 0, a.reshape(means.shape[1:])) for a in (value, error))
    block_time = length * legs * dt
    estimate = Estimate(
        value,
        error,
        time=blocks * block_time,
        settling=dropped.astype(final.dtype) * block_time,
        work=cycle_work(params, row, x0[0], final) if is_network(physics) else None,
        failure=failure.astype(final.dtype),
        doubts=code(Doubt.SHORT_RUN, too_short).astype(final.dtype),
    )
    return Run(final, final[0], failure=failure), estimate
