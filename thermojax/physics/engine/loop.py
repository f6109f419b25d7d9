"""The one stepping loop, and its books of work and heat.

A run of K steps passes through K + 2 *stages*: the landscape at t = 0, at the middle of each step,
and at the end. Switching from one stage to the next while the units stand still is work. Moving
within a stage is heat. So the first law holds exactly, the scheme reads the same backwards, and a
constant run is the case in which switching changes nothing and costs no arithmetic.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, PyTree, UInt32

from thermojax.physics.engine import stability
from thermojax.physics.engine.integrators import baoab, kick_size
from thermojax.physics.engine.parallel import vary_like
from thermojax.physics.engine.plan import Plan
from thermojax.physics.model.clock import Clock
from thermojax.physics.model.potential import Landscape, Physics, aligned
from thermojax.physics.shapes import Batch, Seeds
from thermojax.physics.trees import identical

T = TypeVar("T")
Stages = Callable[[Int[Array, ""]], Landscape]  # from the index of a stage

_CHECKPOINT_STEPS = 64  # between the states that a gradient keeps on a long clock
_COMPENSATED_STEPS = 8192  # beyond this many, float32 rounding could swallow a step's move


class Driven(NamedTuple):
    """The result of `drive`, with a leading batch axis if there was a batch.

    Energies are in the unit of `kT`'s value. For each trajectory, work − heat is the change in
    the units' energy: V, and with inertia the kinetic energy too.

    Attributes:
        final: `(N,)`, the state at the end.
        work: Work done on the computer by changing its potential.
        heat: Heat given to the bath.
        path: `(saved times, N)`, or None if only the final state was asked for.
        velocity: `(N,)` at the end, or None for units without inertia.
    """

    final: Float[Array, "*batch units"]
    work: Float[Array, "*batch"]
    heat: Float[Array, "*batch"]
    path: Float[Array, "*batch times units"] | None = None
    velocity: Float[Array, "*batch units"] | None = None

    @property
    def diverged(self) -> Bool[Array, "*batch"]:
        """Which trajectories blew up. All their results are NaN."""
        return jnp.isnan(self.heat)


class _State(NamedTuple):
    x: Batch
    momentum: Batch | None
    work: Batch | None  # each unit's share; None if nothing is driven
    rounding: PyTree  # what sums have lost of x and work, on a long clock
    unstable: Bool[Array, " batch"] | None  # None unless couplings or physics change
    saved: Float[Array, "slots batch units"] | None


def stage_times(clock: Clock) -> Float[np.ndarray, " stages"]:
    """The time at which a protocol is read for each stage."""
    middles = (np.arange(clock.steps) + 0.5) * clock.dt
    return np.concatenate([[0], middles, [clock.duration]])


def integrate(seeds: Seeds, stages: Stages, x0: Batch, v0: Batch | None, plan: Plan) -> Driven:
    """Step a batch of trajectories through `stages`. Those that diverge come back as NaN."""
    steps, period = plan.clock.steps, plan.noise.period
    first, last = stages(jnp.int32(0)), stages(jnp.int32(steps + 1))
    reshaped = not identical((first.physics, first.couplings), (last.physics, last.couplings))
    chosen, order = np.unique(() if isinstance(plan.save, str) else plan.save, return_inverse=True)

    def step(state: _State, k: Array, eta: Batch) -> tuple[_State, Batch | None]:
        before, now = stages(k), stages(k + 1)
        state = _advance(state, before, now, eta, plan)
        if state.unstable is not None:
            state = state._replace(unstable=state.unstable | _is_faulty(now, state.x, plan))
        if state.saved is not None:  # a slot is overwritten until its time has come
            slot = jnp.sum(jnp.asarray(chosen, jnp.int32) <= k)
            state = state._replace(saved=state.saved.at[slot].set(state.x))
        return state, state.x if plan.save == "path" else None

    def block(state: _State, number: UInt32[Array, ""], length: int) -> tuple[_State, Array | None]:
        """The steps that share one refill of the noise."""
        store = plan.noise.store(seeds, number, x0.shape[1])

        def draw_and_step(state: _State, i: UInt32[Array, ""]) -> tuple[_State, Batch | None]:
            eta = plan.noise.read(store, i).astype(x0.dtype)
            return step(state, (number * period + i).astype(jnp.int32), eta)

        return lax.scan(draw_and_step, state, jnp.arange(length, dtype=jnp.uint32))

    work = None if identical(first, last) else jnp.zeros_like(x0)
    long = steps > _COMPENSATED_STEPS and x0.dtype == jnp.float32
    start = _State(
        x0,
        None if v0 is None else v0 * jnp.asarray(aligned(first.physics, x0).mass),
        work,
        jax.tree.map(jnp.zeros_like, (x0, work)) if long else None,
        jnp.zeros(len(x0), bool) if reshaped else None,
        jnp.tile(x0, (len(chosen) + 1, 1, 1)) if len(chosen) else None,
    )
    state, pieces = vary_like(start, (seeds, first)), [x0[None]]
    whole, rest = divmod(steps, period)
    if whole:
        numbers = jnp.arange(whole, dtype=jnp.uint32)
        state, blocks = _scan(partial(block, length=period), state, numbers, period)
        pieces += [] if blocks is None else [blocks.reshape(whole * period, *x0.shape)]
    if rest:
        state, tail = block(state, jnp.uint32(whole), rest)
        pieces += [] if tail is None else [tail]
    path = None if state.saved is None else state.saved[order]
    path = jnp.concatenate(pieces) if plan.save == "path" else path

    latest = stages(jnp.int32(steps))
    work = jnp.zeros(len(x0), x0.dtype)
    if state.work is not None:
        work = jnp.sum(state.work + _switching_work(latest, last, state), axis=-1)
    heat = work - (_energy(last, state) - _energy(first, start))  # Eq. 12 telescopes
    faulty = _is_faulty(latest, state.x, plan) | ~jnp.isfinite(heat)
    if plan.check_start:
        faulty |= _is_faulty(stages(jnp.int32(1)), x0, plan)
    if state.unstable is not None:
        faulty |= state.unstable
    velocity = None if v0 is None else state.momentum / aligned(last.physics, x0).mass  # type: ignore[operator]
    run = Driven(state.x, work, heat, None if path is None else path.swapaxes(0, 1), velocity)
    return nan_where(faulty, run)


def _advance(state: _State, before: Landscape, now: Landscape, eta: Batch, plan: Plan) -> _State:
    """Switch from one stage to the next, and take a step in it."""
    x, momentum, dt = state.x, state.momentum, plan.clock.dt
    work = None if state.work is None else _switching_work(before, now, state)
    if momentum is None:
        assert plan.integrator.move is not None
        move = plan.integrator.move(now, x, dt, kick_size(aligned(now.physics, x), dt) * eta)
    else:
        move, momentum = baoab(now, x, momentum, dt, eta)
    totals, changes = (x, state.work), (move, work)
    if state.rounding is not None:  # Kahan's summation
        changes = jax.tree.map(jnp.add, changes, state.rounding)
    x, work = sums = jax.tree.map(jnp.add, totals, changes)
    if state.rounding is not None:
        lost = jax.tree.map(lambda new, old, change: change - (new - old), sums, totals, changes)
        state = state._replace(rounding=lost)
    return state._replace(x=x, momentum=momentum, work=work)


def _kinetic_energy(physics: Physics, momentum: Batch) -> Batch:
    return momentum * (momentum / aligned(physics, momentum).mass) / 2  # type: ignore[operator]


def _energy(landscape: Landscape, state: _State) -> Float[Array, " batch"]:
    energy = landscape.energy(state.x)
    if state.momentum is not None:
        energy += _kinetic_energy(landscape.physics, state.momentum).sum(axis=-1)
    return energy


def _switching_work(before: Landscape, after: Landscape, state: _State) -> Batch:
    work = before.energy_change(after, state.x)
    if state.momentum is not None and after.physics.mass is not before.physics.mass:
        old, new = (_kinetic_energy(each.physics, state.momentum) for each in (before, after))
        work += new - old
    return work


def _is_faulty(landscape: Landscape, x: Batch, plan: Plan) -> Bool[Array, " batch"]:
    broken = jnp.any(jnp.stack(list(stability.constant_faults(landscape.physics).values())))
    return broken | stability.is_unstable(landscape, x, plan.clock.dt, plan.integrator)


def nan_where(faulty: Bool[Array, " batch"], results: T) -> T:
    """NaN in the `faulty` rows. It is a factor, so that their derivatives are NaN as well."""

    def mark(array: Array) -> Array:
        factor = jnp.sqrt(jnp.where(faulty, -1, 1).astype(array.dtype))  # no NaN in a healthy run
        return array * jnp.expand_dims(factor, range(1, array.ndim))

    return jax.tree.map(mark, results)


def _scan(
    body: Callable[[T, Array], tuple[T, PyTree]], carry: T, xs: Array, steps_each: int = 1
) -> tuple[T, PyTree]:
    """`lax.scan` whose gradient recomputes stretches of a long run, in logarithmic memory."""
    if len(xs) * steps_each <= 4 * _CHECKPOINT_STEPS:
        return lax.scan(body, carry, xs)
    size = _CHECKPOINT_STEPS // steps_each
    whole = len(xs) // size * size
    stretch = jax.checkpoint(partial(lax.scan, body), prevent_cse=False)
    carry, head = _scan(stretch, carry, xs[:whole].reshape(-1, size, *xs.shape[1:]))
    carry, tail = lax.scan(body, carry, xs[whole:])
    return carry, jax.tree.map(
        lambda a, b: jnp.concatenate([a.reshape(whole, *a.shape[2:]), b]), head, tail
    )
