"""A run in which parameters, inputs or physics change with time."""

import math
from dataclasses import replace
from functools import partial
from typing import Literal, Unpack, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Int, PyTree
from numpy.typing import ArrayLike

from thermojax.physics.engine import faults, stability
from thermojax.physics.engine.control import Control, Feedback
from thermojax.physics.engine.frames import frame_times
from thermojax.physics.engine.integrators import Integrator
from thermojax.physics.engine.loop import begin, integrate
from thermojax.physics.engine.noise import trajectory_seeds
from thermojax.physics.engine.plan import Plan, Save
from thermojax.physics.engine.results import Books, Driven
from thermojax.physics.engine.start import Start
from thermojax.physics.model import Clock, Landscape
from thermojax.physics.model.checking import by_name
from thermojax.physics.model.curves import is_curve
from thermojax.physics.model.functions import fingerprint
from thermojax.physics.model.potential import unit_count
from thermojax.physics.running import diagnosis
from thermojax.physics.running.declaring import Parts, compiled, declared, values_at
from thermojax.physics.running.options import RunOptions, Until
from thermojax.physics.running.protocols import Protocol
from thermojax.physics.running.simulate import without_gradient
from thermojax.plumbing import parallel
from thermojax.plumbing.shapes import Key
from thermojax.plumbing.trees import all_finite, working_dtype


class _Options(RunOptions, total=False):
    v0: ArrayLike | None
    until: Until | None


@overload
def drive(
    key: Key,
    protocol: Protocol,
    x0: ArrayLike | str = 0.0,
    *,
    books: Literal[False] = False,
    **options: Unpack[_Options],
) -> Driven: ...
@overload
def drive(
    key: Key,
    protocol: Protocol,
    x0: ArrayLike | str = 0.0,
    *,
    books: Literal[True],
    **options: Unpack[_Options],
) -> Books: ...
@overload
def drive(
    key: Key,
    protocol: Protocol,
    x0: ArrayLike | str = 0.0,
    *,
    books: bool,
    **options: Unpack[_Options],
) -> Driven | Books: ...
def drive(
    key: Key,
    protocol: Protocol,
    x0: ArrayLike | str = 0.0,
    *,
    clock: Clock = Clock(),
    v0: ArrayLike | None = None,
    save: Save = "final",
    integrator: str | Integrator | None = None,
    noise: str = "gaussian",
    mesh: Mesh | None = None,
    books: bool = False,
    until: Until | None = None,
) -> Driven | Books:
    """Run the computer while a protocol changes it, and count the work and the heat.

        work = ∫ ∂V/∂t dt,    work − heat = V(final, duration) − V(x0, 0)

    Each of the clock's K steps takes the protocol's values at the step's middle. Gradients reach
    all that the protocol holds. A constant protocol gives the same run as `simulate`. A batch of
    either initial states or inputs makes a batch of B runs.

    Args:
        key: The source of all noise. A row's noise depends only on the key and the row's index.
        protocol: Gives `(params, inputs, physics)` for 0 ≤ t ≤ `clock.duration`, with inputs
            `(inputs,)` or `(B, inputs)`. It is one of `thermojax.protocols`, or those three with
            protocols in place of the arrays that change, or any function of time, which is slower.
            With `protocols.feedback` in place of the inputs, they depend on measurements of the
            state.
        x0: The initial state: a number (by default 0), `(N,)` or `(B, N)`. Or `"thermal"`, for a
            draw from the Boltzmann distribution of the protocol at t = 0.
        clock: The duration of the run and its step. By default 0.2, in steps of 0.001.
        v0: With inertia, the initial velocities: a number, `(N,)` or `(B, N)`. By default zero, or
            Maxwell-distributed if `x0` is `"thermal"`.
        save: What the result's `path` holds: nothing (`"final"`, the default), all K + 1 states
            (`"path"`), or the states at a sequence of times, which are multiples of the step.
        integrator: `"euler"` (Euler-Maruyama, the default), `"heun"`, `"semi-implicit"`,
            `"leimkuhler-matthews"`, `"exact"` for linear units, or an `integrators.Integrator`.
            Units with inertia use `"baoab"`.
        noise: The distribution of the increments η: `"gaussian"` (the default), the cheaper and
            approximate `"fast-gaussian"`, or `"two-point"` for ±1.
        mesh: A `jax.sharding.Mesh` of devices, of one process or several, to share the batch. Each
            gets the whole result. By default the batch is not split.
        books: Whether to return `Books`, the energy accounting: the work, heat, entropy and
            velocities at the saved times. Off by default.
        until: `until(x)`, one truth value that says whether a state `(N,)` ends its trajectory,
            which then stays as it is. The result's `stopped_at` is the first-passage time. Such a
            run has no gradient. By default every trajectory runs to the end.

    Returns:
        A `Driven`, with the `final` state `(N,)`, the `work` and `heat` in the unit of kT's value,
            the `path` `(saved times, N)` and the final `velocity`. With `books=True`, the `Books`.
            For a batch, every array has a leading axis B.

    Raises:
        ValueError: If the protocol changes shape, is not finite or leaves V unbounded below; if
            shapes do not fit; if an option is unknown or does not suit the units; or if a thermal
            start is asked of a model that has no equilibrium.
        TypeError: If the protocol does not give `(params, inputs, physics)`, or a run with `until`
            is differentiated.
        DivergenceError: If a trajectory blows up; the message names a step that works. Under `jit`,
            `vmap` or `grad` nothing can be raised, so the trajectory is NaN and the result's
            `failure` says why.

    >>> from thermojax import Params, Physics
    >>> def pull(t):  # a force that grows to 4 on a cold, linear unit
    ...     return Params.zeros(1, 1)._replace(biases=-4 * t[None]), jnp.zeros(1), cold
    >>> cold = Physics(j4=0.0, kT=0.0)
    >>> run = drive(jax.random.key(0), pull, clock=Clock(1.0, 1e-3))
    >>> round(float(run.work), 2), round(float(run.heat), 2)
    (-1.73, 1.52)
    """
    protocol, feedback = _without_feedback(protocol)
    parts, (params, inputs, physics) = declared(protocol, clock)
    units, dtype = unit_count(params, physics), working_dtype(params, inputs)
    start = Start.of(x0, v0, physics)
    batches = [a.shape[:-1] for a in (inputs, *start.given.values()) if a.ndim == 2]
    batch = next(iter(batches), ())
    start.check((*batch, units))
    plan = Plan.of(physics, clock, save, integrator, noise, mesh, books)
    plan = plan.stopping(until, units, dtype)
    if feedback is not None:
        plan = replace(plan, revision=plan.revision + _checked_controller(feedback, units, dtype))
    given = start.given
    if start.x0 is None:
        params, inputs, physics = values_at(parts, jnp.asarray(0.0))
        start = start.drawn(key, params, inputs, physics, math.prod(batch), (params, inputs, start))
    call = partial(compiled(_drive, parts), parts, feedback, key, start, np.empty((*batch, 0)))

    def explain() -> None:
        seen = jax.device_get(compiled(_broken_rules, parts)(parts, plan))
        if found := [(at.argmax(), -why[0], why[1]) for why, at in seen.items() if at.any()]:
            frame, _, message = min(found)
            raise ValueError(f"in the protocol at t = {frame_times(clock)[frame]:g}, {message}")
        if feedback is not None and np.any(run.failure == faults.Failure.NOT_FINITE):
            raise ValueError("the controller set inputs that hold NaN or infinity")

    run = call(plan) if until is None else without_gradient(call(plan))
    return diagnosis.checked(run, given, clock, lambda finer, _: call(plan.retried(finer)), explain)


def _without_feedback(protocol: Protocol) -> tuple[Protocol, Feedback | None]:
    """The protocol with its first inputs in place of any feedback, and that feedback."""
    if isinstance(protocol, tuple) and len(protocol) == 3 and isinstance(protocol[1], Feedback):
        params, feedback, physics = protocol
        return (params, feedback.inputs, physics), feedback
    return protocol, None


def _checked_controller(feedback: Feedback, units: int, dtype: PyTree) -> str:
    """Check that the controller returns a row of inputs, and return its `fingerprint`."""
    shapes = (), (units,), feedback.inputs.shape[-1:]
    t, x, inputs = (jax.ShapeDtypeStruct(shape, dtype) for shape in shapes)
    key = jax.eval_shape(partial(jax.random.key, 0, impl="threefry2x32"))
    digest, returned = fingerprint(feedback.controller, key, t, x, inputs)
    if getattr(returned, "shape", None) != inputs.shape:
        raise ValueError(
            f"the controller must return a row of inputs, an array {inputs.shape}, not {returned}"
        )
    return digest


def _drive(
    parts: Parts, feedback: Feedback | None, key: Key, start: Start, rows: Array, plan: Plan
) -> Driven | Books:
    """The compiled run. `rows` holds no data: its shape is `(B, 0)` for a batch, else `(0,)`."""
    count, dt, landscape = len(jnp.atleast_2d(rows)), plan.clock.dt, Landscape.of(*parts)
    first, wide = landscape.at(0.0), count >= plan.tuning.wide
    seeds = trajectory_seeds(key, count, parallel.first_row(key, (first.rows, start), count))
    seeds, x0, v0 = parallel.constrain((seeds, *start.spread(count, first)), plan.mesh, split=True)

    def course_for(inputs: Array) -> Landscape:
        return Landscape.of(parts[0], inputs, parts[2]).arranged(wide)

    control = None if feedback is None else Control(feedback, course_for, seeds, plan.clock)
    course = landscape.arranged(wide)
    _, run = integrate(seeds, course, begin(seeds, course, x0, v0, plan, dt), plan, dt, control)
    run = start.blamed(run._failed(_failure_in_any_frame(landscape, run, plan)))
    run = parallel.constrain(run, plan.mesh, split=False)
    return run if rows.ndim == 2 else jax.tree.map(lambda array: array[0], run)


def _failure_in_any_frame(course: Landscape, run: PyTree, plan: Plan) -> Int[Array, " batch"]:
    """Each row's `Failure`, after checking the whole protocol. The loop checks only t = 0."""
    search, escaped = course.reshaped and plan.check_floor, run.diverged.any()

    def look(codes: Array, t: Array) -> tuple[Array, None]:
        now = course.at(t)
        rules = stability.broken_rules(now, search, escaped)
        rules[faults.Failure.NOT_FINITE, "shared"] = ~all_finite(now.with_rows(None))
        rules[faults.Failure.NOT_FINITE, "own"] = ~jnp.isfinite(now.rows).all(axis=-1)
        return faults.worst(codes, stability.failure_of(rules)), None

    def survey(codes: Array) -> Array:
        return jax.lax.scan(look, codes, jnp.asarray(frame_times(plan.clock)))[0]

    codes = parallel.vary_like(run.failure, (course, run))
    if search or is_curve(course.physics):  # these can be wrong without any row diverging
        return survey(codes)
    return jax.lax.cond(escaped, survey, lambda same: same, codes)


def _broken_rules(parts: Parts, plan: Plan) -> stability.Rules:
    """For each of `stability`'s rules, whether the protocol breaks it at each frame's time."""

    def broken(t: Array) -> stability.Rules:
        params, inputs, physics = values_at(parts, t)
        rules = stability.broken_rules(Landscape.of(params, inputs, physics), plan.until is None)
        return rules | stability.not_finite(by_name(params) | {"inputs": inputs})

    return jax.lax.map(broken, jnp.asarray(frame_times(plan.clock)))
