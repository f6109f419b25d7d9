"""A computer that is never reset: one input after another, each fading into the next."""

import math
import warnings
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Literal, TypeAlias, Unpack, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from thermojax.physics.engine.faults import Doubt, code
from thermojax.physics.engine.integrators import Integrator
from thermojax.physics.engine.legs import Leg, run_legs
from thermojax.physics.engine.loop import begin
from thermojax.physics.engine.noise import trajectory_seeds
from thermojax.physics.engine.plan import Plan, Save
from thermojax.physics.engine.results import Books, Driven
from thermojax.physics.model import Clock, Landscape, Physics
from thermojax.physics.model.checking import by_name
from thermojax.physics.model.curves import Curve, Faded, is_curve
from thermojax.physics.running import diagnosis, protocols
from thermojax.physics.running.declaring import compiled
from thermojax.physics.running.options import RunOptions
from thermojax.physics.running.simulate import as_inputs, check_runnable, with_bounds_checked
from thermojax.plumbing import parallel
from thermojax.plumbing.shapes import Key
from thermojax.plumbing.trees import STATIC, is_concrete

Fade: TypeAlias = tuple[tuple[float, float], ...]
SWITCH: Fade = ((0.0, 0.0), (0.0, 1.0), (1.0, 1.0))  # no fade at all
_SHORTEST_LANE = 64
_FORGOTTEN = 0.05  # of a unit's size: what a lane's start may still move it by after the warm-up


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Ring:
    """A stream's own options: `fade`, `lanes`, `warm_up` and `pace` are `stream`'s arguments.

    If `doubt` is False, the warm-up is taken to be long enough and is not tested.
    """

    fade: PyTree
    lanes: int = field(metadata=STATIC)
    warm_up: int = field(metadata=STATIC)
    doubt: bool = field(default=True, metadata=STATIC)
    pace: PyTree = None


def checked_fade(points: ArrayLike) -> Fade:
    """The points `[fraction of the period, share of the new input]`, or an error."""
    try:
        fade = np.asarray(points, float)
    except (TypeError, ValueError):
        fade = np.zeros(0)
    if fade.ndim != 2 or fade.shape[1] != 2 or len(fade) < 2:
        raise ValueError(f"a fade is two or more points [time, share], not {points!r}")
    for i, (time, share) in enumerate(fade):
        where = f"its point at time {time:g} of the period"
        if not (np.isfinite(time) and np.isfinite(share)):
            raise ValueError(f"a fade must be finite, but {where} has the share {share:g}")
        if i and time < fade[i - 1, 0]:
            raise ValueError(f"a fade cannot go back in time, but {where} follows a later one")
        if (i == 0 and (time, share) != (0, 0)) or (i == len(fade) - 1 and (time, share) != (1, 1)):
            raise ValueError(
                f"a fade must run from [0, 0] to [1, 1], but it {'ends' if i else 'starts'} with "
                f"{where}, whose share is {share:g}"
            )
    return tuple((time, share) for time, share in fade.tolist())


def fade_end(fade: Fade) -> float:
    """The fraction of the period by which the new input is all there."""
    return next(time for time, share in fade if share >= 1)


class _Options(RunOptions, total=False):
    fade: ArrayLike | Curve
    physics: Physics
    lanes: int | None
    warm_up: int
    pace: ArrayLike | None


@overload
def stream(
    key: Key,
    params: PyTree,
    inputs: ArrayLike,
    *,
    books: Literal[False] = False,
    **options: Unpack[_Options],
) -> Driven: ...
@overload
def stream(
    key: Key,
    params: PyTree,
    inputs: ArrayLike,
    *,
    books: Literal[True],
    **options: Unpack[_Options],
) -> Books: ...
@overload
def stream(
    key: Key, params: PyTree, inputs: ArrayLike, *, books: bool, **options: Unpack[_Options]
) -> Driven | Books: ...
def stream(
    key: Key,
    params: PyTree,
    inputs: ArrayLike,
    *,
    fade: ArrayLike | Curve = SWITCH,
    physics: Physics = Physics(),
    clock: Clock = Clock(),
    lanes: int | None = None,
    warm_up: int = 4,
    pace: ArrayLike | None = None,
    save: Save = "final",
    integrator: str | Integrator | None = None,
    noise: str = "gaussian",
    mesh: Mesh | None = None,
    books: bool = False,
) -> Driven | Books:
    """Show the rows of `inputs` one after another, a period each, without resetting the units.

    Within a period, the input u fades from the previous row to the new one:

        u = (1 − share)·u_previous + share·u_new

    The rows form a ring: the last comes before the first. So the stream is in a steady state, the
    energy stored in the units does not drift, and the mean `work` is the units' cost of an answer.

    Args:
        key: The source of all noise.
        params: The network's `Params`, or any pytree for `physics.energy`.
        inputs: `(rows, inputs)`, in the order in which they arrive. One row `(inputs,)` gives a
            result with no axis of rows.
        fade: Points `[fraction of the period, share of the new input]` from `[0, 0]` to `[1, 1]`,
            joined by straight lines; or one of `thermojax.protocols`, from the fraction to the
            share. By default the input switches at once, at the start of the period.
        physics: The model and the bath. By default the paper's quartic units at kT = 1.
        clock: Its duration is the period, of K steps. By default 0.2, in steps of 0.001.
        lanes: How many stretches the ring is cut into, to be simulated side by side. With 1 it is a
            single unbroken run. By default each stretch has 64 rows or more.
        warm_up: How many of the rows before it each lane first runs through, unrecorded, from
            x = 0. By default 4. If the units still remember that start, the result has
            `Doubt.SHORT_WARM_UP`, and outside `jit` there is a warning.
        pace: `(rows,)`, positive factors on each row's period and step. By default all are 1. The
            integrator `"exact"` takes no pace.
        save: What the result's `path` holds of each period: nothing (`"final"`, the default), all
            K + 1 states (`"path"`), or the states at a sequence of times. Those are multiples of
            the clock's step, counted from the period's start, before any `pace`.
        integrator: `"euler"` (Euler-Maruyama, the default), `"heun"`, `"semi-implicit"`,
            `"leimkuhler-matthews"`, `"exact"` for linear units, or an `integrators.Integrator`.
            Units with inertia use `"baoab"`.
        noise: The distribution of the increments η: `"gaussian"` (the default), the cheaper and
            approximate `"fast-gaussian"`, or `"two-point"` for ±1.
        mesh: A `jax.sharding.Mesh` of devices to share the lanes. Each gets the whole result. By
            default the lanes are not shared out.
        books: Whether to return `Books`, the energy accounting: the work, heat, entropy and
            velocities at the saved times of each period. Off by default.

    Returns:
        A `Driven`, whose `final` `(rows, N)` is the state at the end of each period, and whose
            `work` and `heat` `(rows,)` are those of that period, in the unit of kT's value. Its
            `path` is `(rows, saved times, N)`. With `books=True`, the `Books` of each period.

    Raises:
        ValueError: If shapes do not fit; there is no row, lane or warm-up; the fade or the pace is
            invalid; an argument is not finite; an option is unknown or does not suit the units; or
            V is not bounded below.
        TypeError: If the network's `params` are not `Params`, or an argument is a protocol.
        DivergenceError: If a trajectory blows up; the message names a step that works. Under `jit`,
            `vmap` or `grad` nothing can be raised, so the trajectory is NaN and the result's
            `failure` says why.

    >>> from thermojax import Params
    >>> stream(jax.random.key(0), Params.zeros(3, 5), jnp.ones((8, 3))).work.shape
    (8,)
    """
    plan = Plan.of(physics, clock, save, integrator, noise, mesh, books)
    if lanes is None:
        lanes = int(
            np.clip(math.prod(np.shape(inputs)[:-1]) // _SHORTEST_LANE, 1, plan.tuning.lanes)
        )
    ring = Ring(fade, lanes, warm_up, pace=None if pace is None else jnp.asarray(pace))
    return stream_by(plan, ring, key, params, inputs, physics)


def stream_by(
    plan: Plan, ring: Ring, key: Key, params: PyTree, inputs: Any, physics: Physics
) -> Any:
    """`stream`, for a caller that has already gathered its options into a `Plan` and a `Ring`."""
    inputs = as_inputs(inputs)
    params, physics = check_runnable(params, inputs, physics)
    plan = replace(with_bounds_checked(plan, params, physics), check_start=False)
    rows, pace = jnp.atleast_2d(inputs), ring.pace
    if not len(rows) or ring.lanes < 1 or ring.warm_up < 1:
        raise ValueError("a stream needs at least one row, one lane and one period of warm-up")
    stopped = pace is not None and is_concrete(pace) and np.any(np.asarray(pace) <= 0)
    if stopped or (pace is not None and pace.shape != (len(rows),)):
        raise ValueError(f"pace needs a positive number for each of {len(rows)} rows: {pace}")
    ring = replace(ring, fade=_as_curve(ring.fade))
    call = partial(compiled(_stream, ring), ring, key, params, rows, physics)
    run, memory = call(plan)
    arguments = {"inputs": inputs, "fade": ring.fade, "pace": pace, **by_name(params)}
    diagnosis.checked(run, arguments, plan.clock, lambda finer, _: call(plan.retried(finer))[0])
    if ring.doubt and diagnosis.can_be_seen(memory) and memory > _FORGOTTEN:
        warnings.warn(
            f"the warm-up is too short: after warm_up={ring.warm_up} periods, a unit is still "
            f"{memory:.0%} of its size away from where a longer one would leave it, so the first "
            "rows of each lane are not those of a steady stream. Raise warm_up, "
            "unless a unit runs on for ever, as a driven angle does",
            stacklevel=3,
        )
    return run if inputs.ndim == 2 else jax.tree.map(lambda array: array[0], run)


def _as_curve(fade: Any) -> Curve:
    """The share of the new input, against the fraction of the period."""
    if not is_curve(fade):
        points = np.array(checked_fade(fade)) if is_concrete(fade) else jnp.asarray(fade)
        return protocols.piecewise(*points.T)
    with jax.ensure_compile_time_eval():
        if is_concrete(ends := [fade(0.0), fade(1.0)]):
            checked_fade([(t, np.round(share, 6)) for t, share in enumerate(ends)])
    return fade


def _stream(
    ring: Ring, key: Key, params: PyTree, inputs: Array, physics: Physics, plan: Plan
) -> Any:
    """The run, and the most that a unit remembers of its start after the warm-up.

    To find that, each lane goes on to repeat its warm-up with the same noise, from where it ended.
    """
    count, warm_up, landscape = len(inputs), ring.warm_up, Landscape.of(params, inputs, physics)
    length, fields = math.ceil(count / ring.lanes), landscape.rows
    shown = np.arange(-warm_up, length)[:, None] + np.arange(0, count, length)  # (periods, lanes)
    seeds = trajectory_seeds(key, shown.size, parallel.first_row(key, inputs, shown.size))
    lanes = shown.shape[1]
    spare = -lanes % plan.tuning.vector if lanes >= plan.tuning.wide else 0
    order = np.ix_(np.r_[: len(shown), : warm_up * ring.doubt], np.arange(lanes + spare) % lanes)
    seeds, shown = seeds.reshape(*shown.shape, 2)[order], shown[order]

    def leg_of(period: Array | int) -> Leg:
        rows = jnp.asarray(shown)[period]
        needed = seeds[period], fields[(rows - 1) % count], fields[rows % count]
        own_seeds, old, new = parallel.constrain(needed, plan.mesh, split=True)
        fading = landscape.with_rows(Faded(old, new - old, ring.fade, plan.clock.duration))
        course = fading.arranged(len(rows) >= plan.tuning.wide)
        dt: PyTree = plan.clock.dt
        if ring.pace is not None:
            dt *= jnp.expand_dims(ring.pace[rows % count], course.axis).astype(old.dtype)
        return Leg(own_seeds, course, dt)

    first, x0 = leg_of(0), jnp.zeros((shown.shape[1], landscape.units), fields.dtype)
    v0 = None if physics.mass is None else x0
    motion = begin(first.seeds, first.course, x0, v0, plan, first.dt)
    _, periods = run_legs(motion, jnp.arange(len(shown)), leg_of, plan)
    run = jax.tree.map(lambda a: a[warm_up:][:length].swapaxes(0, 1), periods)
    run = jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], run)
    gap = jnp.abs(periods.final[-1] - periods.final[warm_up - 1]).mean(axis=0)
    size = jnp.abs(periods.final).mean(axis=(0, 1))
    # An input that never changes may leave a few units in either of two wells, for any warm-up.
    memory = (jnp.max if count > 1 else jnp.median)(gap / jnp.where(size > 0, size, jnp.inf))
    if ring.doubt:
        run = run._doubted(code(Doubt.SHORT_WARM_UP, memory > _FORGOTTEN))
    return parallel.constrain((run, memory), plan.mesh, split=False)
