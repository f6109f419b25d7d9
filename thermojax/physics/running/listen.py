"""Playing recordings of unequal length into a computer. Each period is one `Leg` of the run."""

import math
from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int, PyTree
from numpy.typing import ArrayLike

from thermojax.physics.engine import noise
from thermojax.physics.engine.faults import Failure, code
from thermojax.physics.engine.legs import Leg, run_legs
from thermojax.physics.engine.loop import Motion, begin
from thermojax.physics.engine.plan import Plan
from thermojax.physics.engine.results import Books, Driven
from thermojax.physics.engine.start import Start
from thermojax.physics.model import Clock, Landscape, Physics
from thermojax.physics.model.checking import by_name
from thermojax.physics.model.couplings import matmul
from thermojax.physics.model.potential import unit_count
from thermojax.physics.running import diagnosis
from thermojax.physics.running.protocols import sampled
from thermojax.physics.running.simulate import check_runnable, with_bounds_checked
from thermojax.plumbing import parallel
from thermojax.plumbing.shapes import Batch, Key, Seeds
from thermojax.plumbing.trees import working_dtype

Signals = Float[Array, "batch time inputs"]
_ROWS = 32  # recordings that run together, sorted by length so that few steps go on padding
_SAVES = ("final", "path", "means")


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Playback:
    """`listen`'s own options."""

    period: int
    tail: int
    save: str


def listen(
    key: Key,
    params: PyTree,
    signals: ArrayLike,
    *,
    x0: ArrayLike,
    period: int,
    tail: int,
    physics: Physics,
    clock: Clock,
    save: str = "final",
    **options: PyTree,
) -> PyTree:
    """Drive the units from `x0` with straight lines through each recording's samples.

    `signals` is `(time, inputs)` or a batch, with NaN before a recording begins. The clock's
    duration holds `period` samples. Each recording is followed by `tail` zeros, and has as many
    before it as make a whole number of periods, and one more. `save` may be `"means"`, for the
    positions at each period's end, smoothed by a triangle two periods wide. The `options` are
    `drive`'s integrator, noise, mesh and books, and the result is `Driven` or `Books`.

    A recording's noise depends only on the key and on its place in the batch.
    """
    rows, x0 = jnp.asarray(signals), jnp.asarray(x0)
    if not (isinstance(save, str) and save in _SAVES):
        raise ValueError(f"a computer that listens saves one of {_SAVES}, not {save!r}")
    if save == "means" and options.get("books"):
        raise ValueError("books are kept at moments, so save 'final' or 'path', not 'means'")
    if rows.ndim not in (2, 3) or not rows.size:
        raise ValueError(f"signals must be (time, inputs), or a batch of them, not {rows.shape}")
    batch = rows if rows.ndim == 3 else rows[None]
    params, physics = check_runnable(params, batch[:, 0], physics)
    if x0.shape not in ((), (unit_count(params, physics),)):
        raise ValueError(f"x0 must be a number or one per unit, not {x0.shape}")
    if clock.steps < period:
        raise ValueError(
            f"dt = {clock.dt:g} skips samples: use {clock.duration / period:g} or less"
        )
    plan = Plan.of(physics, clock, "final" if save == "final" else "path", **options)
    plan, playback = with_bounds_checked(plan, params, physics), _Playback(period, tail, save)

    def rerun(finer: Clock, _: object) -> Driven:
        final_only = replace(playback, save="final")
        return _listen(key, params, batch, x0, physics, plan.retried(finer), final_only)

    run = _listen(key, params, batch, x0, physics, plan, playback)
    run = diagnosis.checked(run, {"x0": x0, **by_name(params)}, clock, rerun)
    return run if rows.ndim == 3 else jax.tree.map(lambda array: array[0], run)


@jax.jit
def _listen(*arguments: PyTree) -> PyTree:
    return parallel.leave_sharding_to_compiler(_in_order_of_length, *arguments)


def _in_order_of_length(
    key: Key,
    params: PyTree,
    signals: Signals,
    x0: Array,
    physics: Physics,
    plan: Plan,
    playback: _Playback,
) -> Driven | Books:
    count = len(signals)
    seeds = noise.trajectory_seeds(key, count, parallel.first_row(key, signals, count))
    signals, periods = _padded(signals.astype(working_dtype(params, signals)), playback)

    def chunk(seeds: Seeds, signals: Signals, periods: Array) -> Driven | Books:
        return _play(seeds, params, signals, periods, x0, physics, plan, playback)

    order = jnp.argsort(periods)
    rows = seeds[order], signals[order], periods[order]
    runs = parallel.map_chunks(chunk, rows, _ROWS, plan.mesh)
    return jax.tree.map(lambda array: array[jnp.argsort(order)], runs)


def _padded(signals: Signals, playback: _Playback) -> tuple[Array, Int[Array, " batch"]]:
    """The signals with zeros before and after, and how many of the last periods each needs."""
    samples, period, tail = signals.shape[1], playback.period, playback.tail
    begun = jnp.cumsum(~jnp.isnan(signals).all(axis=2), axis=1) > 0  # a later NaN is a fault
    needed = (begun.sum(axis=1) + tail + period - 1) // period
    before = math.ceil((samples + tail) / period) * period + 1 - samples - tail
    silenced = jnp.where(begun[..., None], signals, 0)
    return jnp.pad(silenced, ((0, 0), (before, tail), (0, 0))), needed


def _play(
    seeds: Seeds,
    params: PyTree,
    signals: Signals,
    needed: Array,
    x0: Array,
    physics: Physics,
    plan: Plan,
    playback: _Playback,
) -> Driven | Books:
    """Run one chunk of recordings. They end together, so periods are numbered by those left."""
    period, dt = playback.period, plan.clock.dt
    periods = signals.shape[1] // period

    def leg_of(left: Array) -> Leg:
        part = lax.dynamic_slice_in_dim(signals, (periods - left) * period, period + 1, axis=1)
        inputs = sampled(part, plan.clock.duration / period, axis=1).value
        course = Landscape.of(params, inputs, physics).arranged(len(seeds) >= plan.tuning.wide)
        own_seeds = jnp.concatenate(noise.words(seeds, left.astype(jnp.uint32), 1), axis=1)
        return Leg(own_seeds, course, dt, running=needed >= left)

    countdown = jnp.arange(periods, 0, -1)
    x, v = Start(x0, None).spread(len(seeds), Landscape.of(params, signals[:, 0], physics))
    gap = code(Failure.NOT_FINITE, ~jnp.isfinite(signals).all(axis=(1, 2)))
    motion = begin(seeds, (course := leg_of(countdown[0]).course), x, v, plan, dt, gap)

    def keep(run: PyTree) -> PyTree:
        """What to store of a leg. Its final state is dropped, as the last `Motion` has it."""
        if playback.save == "means":
            run = run._replace(path=_halves_of_triangles(run.path[:, 1:] - x[:, None]))
        return run._replace(final=None, **{} if plan.books else {"velocity": None})

    motion, legs = run_legs(motion, countdown, leg_of, plan, keep, recompute=True)
    return _joined(legs, motion, course.axis, x, playback.save)._failed(motion.failure)


def _halves_of_triangles(path: Float[Array, "batch steps units"]) -> Float[Array, "batch 2 units"]:
    """A period's share of the smoothed positions at its start, and at its end."""
    steps = path.shape[1]
    rising = (jnp.arange(steps, dtype=path.dtype) + 1) / steps
    return matmul(jnp.stack([1 - rising, rising])[None] / steps, path)


def _joined(legs: PyTree, end: Motion, axis: int, x0: Batch, save: str) -> Driven | Books:
    """One result, from what was kept of each leg."""
    final, velocity = jax.tree.map(lambda a: jnp.moveaxis(a, axis, -1), (end.x, end.v))
    status: PyTree = {"doubts": vars(legs)["doubts"][-1]}

    def states(array: Array) -> Array:
        """Join `(legs, batch, times, ...)` along time, without each leg's repeated first state."""
        if save == "final":
            return array[-1]
        later = array[:, :, 1:].swapaxes(0, 1).reshape(array.shape[1], -1, *array.shape[3:])
        return jnp.concatenate([array[0, :, :1], later], axis=1)

    def totals(array: Array) -> Array:
        """Join sums that each leg counts from zero into running totals."""
        so_far = jnp.cumsum(array[:, :, -1:], axis=0)
        return states(array + jnp.concatenate([jnp.zeros_like(so_far[:1]), so_far[:-1]]))

    if isinstance(legs, Books):
        work, heat, bath_heat, entropy = map(
            totals, (legs.work, legs.heat, legs.bath_heat, legs.entropy)
        )
        path, velocities = jax.tree.map(states, (legs.path, legs.velocity))
        return Books(final, work, heat, path, velocities, bath_heat, entropy, **status)
    path = states(legs.path) if save == "path" else None
    if save == "means":
        later = jnp.concatenate([legs.path[1:, :, 0], (final - x0)[None] / 2])
        path = (legs.path[:, :, 1] + later).swapaxes(0, 1) + x0[:, None]
    return Driven(final, legs.work.sum(axis=0), legs.heat.sum(axis=0), path, velocity, **status)
