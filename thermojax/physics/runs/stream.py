"""A computer that is never reset: one input after another, each fading into the next."""

import math
from functools import partial
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Float
from numpy.typing import ArrayLike

from thermojax.physics.engine import divergence
from thermojax.physics.engine import parallel
from thermojax.physics.model.clock import Clock
from thermojax.physics.engine.noise import trajectory_seeds
from thermojax.physics.engine.plan import Plan, Save
from thermojax.physics.model.potential import Landscape, Params, Physics, aligned
from thermojax.physics.model.rescaling import run_faster
from thermojax.physics.shapes import Batch, Key, Seeds
from thermojax.physics.runs.simulate import check_runnable
from thermojax.physics.engine.loop import Driven, integrate, stage_times
from thermojax.physics.trees import cast, working_dtype

Fade: TypeAlias = tuple[tuple[float, float], ...]
SWITCH: Fade = ((0.0, 0.0), (0.0, 1.0), (1.0, 1.0))  # no fade at all
_SHORTEST_LANE, _MOST_LANES = 64, 128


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


def stream(
    key: Key,
    params: Params,
    inputs: ArrayLike,
    *,
    fade: ArrayLike = SWITCH,
    physics: Physics = Physics(),
    clock: Clock = Clock(),
    lanes: int | None = None,
    warm_up: int = 4,
    pace: ArrayLike | None = None,
    save: Save = "final",
    integrator: str | None = None,
    noise: str = "gaussian",
    mesh: Mesh | None = None,
) -> Driven:
    """Show the rows of `inputs` one after another, a period each, without resetting the units.

        u = (1 − share)·u_previous + share·u_new

    The rows form a ring: the last comes before the first. So the stream is steady, the energy
    that the units borrow is all paid back, and the mean `work` is all the work for an answer.

    Args:
        key: The source of all noise.
        params: Couplings and biases, which never change.
        inputs: `(rows, inputs)`, in the order in which they arrive.
        fade: Points `[fraction of the period, share of the new input]` from `[0, 0]` to `[1, 1]`,
            joined by straight lines. By default the input switches at once.
        physics: The units and the bath.
        clock: Its duration is the period.
        lanes: The ring is cut into this many stretches, which are simulated side by side. By
            default each has 64 rows or more. With 1 it is a single unbroken run.
        warm_up: How many of the rows before it a lane runs through, unrecorded, from x = 0.
        pace: `(rows,)`: each period lasts this many times the clock's duration.
        save: As in `simulate`, with times counted from the start of each period.
        integrator: As in `simulate`.
        noise: As in `simulate`.
        mesh: As in `simulate`.

    Returns:
        For each row, the state at the end of its period, and the work and heat of that period.

    >>> stream(jax.random.key(0), Params.zeros(3, 5), jnp.ones((8, 3))).work.shape
    (8,)
    """
    inputs, points = jnp.asarray(inputs), checked_fade(fade)
    check_runnable(params, inputs, physics)
    rows = jnp.atleast_2d(inputs)
    lanes = int(np.clip(len(rows) // _SHORTEST_LANE, 1, _MOST_LANES)) if lanes is None else lanes
    if not len(rows) or lanes < 1 or warm_up < 1:
        raise ValueError("a stream needs at least one row, one lane and one period of warm-up")
    if pace is not None and np.shape(pace) != (len(rows),):
        raise ValueError(f"pace needs a number for each of {len(rows)} rows: {np.shape(pace)}")
    plan = Plan.of(physics, clock, integrator, noise, save, mesh)._replace(check_start=False)
    paces = None if pace is None else jnp.asarray(pace)
    call = partial(_stream, key, params, rows, physics, paces, points, lanes, warm_up)
    run = call(plan)
    if (failed := divergence.failed_rows(run.heat)) is None:
        return run if inputs.ndim == 2 else jax.tree.map(lambda array: array[0], run)

    def diverges(finer: Clock) -> Array:
        return call(plan._replace(clock=finer, save="final", mesh=None)).diverged

    arguments = {"inputs": inputs, "pace": paces, **params._asdict()}
    raise divergence.diagnose(failed, arguments, clock, run.final.size, diverges)


def shares(fade: Fade, clock: Clock) -> Float[np.ndarray, " stages"]:
    """The share of the new input at each stage of a period."""
    between = np.interp(stage_times(clock)[1:-1] / clock.duration, *np.transpose(fade))
    return np.concatenate([[0], between, [1]])


@partial(jax.jit, static_argnames=("fade", "lanes", "warm_up", "plan"))
def _stream(
    key: Key,
    params: Params,
    inputs: Array,
    physics: Physics,
    pace: Array | None,
    fade: Fade,
    lanes: int,
    warm_up: int,
    plan: Plan,
) -> Driven:
    count = len(inputs)
    length = math.ceil(count / lanes)
    shown = np.arange(-warm_up - 1, length)[:, None] + np.arange(0, count, length)
    shown %= count  # (periods, lanes), with the row before the first period on top

    def run(
        key: Key, params: Params, inputs: Array, physics: Physics, pace: Array | None
    ) -> Driven:
        dtype = working_dtype(params, inputs)
        params, inputs, physics, pace = cast((params, inputs, physics, pace), dtype)
        landscape, share = (
            Landscape.of(params, inputs, physics),
            jnp.asarray(shares(fade, plan.clock), dtype),
        )
        fields, size = landscape.field[shown], shown[1:].size
        seeds = trajectory_seeds(key, size, parallel.first_row(key, inputs, size))

        def period(
            state: tuple[Batch, Batch | None], now: tuple[Seeds, Batch, Batch, Array | None]
        ) -> tuple[tuple[Batch, Batch | None], Driven]:
            seeds, old, new, pace = parallel.constrain(now, plan.mesh, split=True)
            (x, v), rate = state, 1 if pace is None else pace[:, None]
            own = physics if pace is None else run_faster(aligned(physics, x), rate)
            stage, change = landscape._replace(physics=own), new - old
            result = integrate(
                seeds,
                lambda k: stage._replace(field=old + share[k] * change),
                x,
                None if v is None else v * rate,
                plan,
            )
            if result.velocity is not None:
                result = result._replace(velocity=result.velocity / rate)
            return (result.final, result.velocity), result

        rest = parallel.vary_like(jnp.zeros_like(fields[0]), (seeds, landscape, pace))
        paces = None if pace is None else pace[shown[1:]]
        _, periods = jax.lax.scan(
            period,
            (rest, None if physics.mass is None else rest),
            (seeds.reshape(*shown[1:].shape, 2), fields[:-1], fields[1:], paces),
        )
        by_row = jax.tree.map(
            lambda a: a[warm_up:].swapaxes(0, 1).reshape(-1, *a.shape[2:])[:count], periods
        )
        return parallel.constrain(by_row, plan.mesh, split=False)

    return parallel.leave_sharding_to_compiler(run, key, params, inputs, physics, pace)
