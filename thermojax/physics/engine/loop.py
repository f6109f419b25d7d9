"""The one stepping loop.

A run of K steps passes through K + 2 *frames*: the landscape at t = 0, at the middle of each step,
and at the end. Switching from one frame to the next while the units stand still is work. Moving
within a frame is heat. So the first law holds exactly, the scheme reads the same backwards, and a
constant run is the case in which switching changes nothing and costs no arithmetic.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from thermojax.physics.engine import books, faults, noise, stability
from thermojax.physics.engine.books import Books, Driven
from thermojax.physics.engine.faults import Failure
from thermojax.physics.engine.integrators.base import guarded
from thermojax.physics.engine.plan import Plan
from thermojax.physics.model import Landscape
from thermojax.physics.model.curves import curves_in, is_curve
from thermojax.plumbing.parallel import vary_like
from thermojax.plumbing.shapes import Batch, Seeds, States

_KEEP = jax.checkpoint_policies.save_only_these_names("neighbours")
_CHECKPOINT_STEPS = 64  # between the states that a gradient keeps on a long clock
_COMPENSATED_STEPS = 8192  # beyond this many, float32 rounding could swallow a step's move


class Motion(NamedTuple):
    """What one run hands to the next, with the units along an arranged landscape's axis."""

    x: States
    v: States | None
    state: PyTree  # the integrator's


class _Sums(NamedTuple):
    """What the steps add up, for each unit. Those that nobody needs are None."""

    x: States
    work: PyTree
    heat: PyTree
    entropy: PyTree


class _Carry(NamedTuple):
    sums: _Sums
    rounding: _Sums | None  # what they have lost, on a long clock
    v: States | None  # only if it is needed at every step
    state: PyTree
    unstable: Array
    saved: PyTree


def begin(seeds: Seeds, course: Landscape, x0: Batch, v0: PyTree, plan: Plan, dt: PyTree) -> Motion:
    """Start the integrator, from positions and velocities that have a row for each trajectory."""
    x, v = jax.tree.map(lambda a: jnp.moveaxis(a, -1, course.axis), (x0, v0))
    eta = noise.box_muller(*noise.words(seeds, -5, x0.shape[1], course.axis)).real.astype(x.dtype)
    state = plan.integrator.init(course.at(0.0), x, v, dt, eta)
    return vary_like(Motion(x, v, state), (seeds, course, dt))


def run_from(seeds: Seeds, landscape: Landscape, x0: Batch, v0: PyTree, plan: Plan) -> PyTree:
    """A whole run through a landscape, whose parts may be curves."""
    course, dt = landscape.arranged(len(seeds) >= plan.tuning.wide), plan.clock.dt
    return integrate(seeds, course, begin(seeds, course, x0, v0, plan, dt), plan, dt)[1]


def integrate(seeds: Seeds, course: Landscape, start: Motion, plan: Plan, dt: PyTree) -> PyTree:
    """Step through an arranged landscape. Returns the last `Motion`, and `Driven` or `Books`."""
    scheme, steps, axis, (x0, v0, _) = plan.integrator, plan.clock.steps, course.axis, start
    times = jnp.asarray(plan.clock.half_steps() if curves_in(course) else 0)
    reshaped = is_curve(course.physics) or is_curve(course.couplings)

    def frame(half_steps: Array | int) -> Landscape:
        return course.at(times[half_steps]) if curves_in(course) else course

    def seen(sums: _Sums, v: PyTree, now: Landscape, k: Array | int) -> PyTree:
        """What is saved after k steps: what a run would report that ended there."""
        if not plan.books:
            return sums.x
        work, v = books.switch(now, frame(2 * k), sums.x, v)
        work, entropy = (a.sum(axis, keepdims=True) for a in (sums.work + work, sums.entropy))
        return _Sums(sums.x, work, sums.heat, entropy), v

    def step(carry: _Carry, k: Array, eta: States) -> tuple[_Carry, PyTree]:
        """Move within a frame, and then switch to the next."""
        sums, rounding, v, state, unstable, saved = carry
        now, x, heat, entropy = frame(2 * k + 1), sums.x, None, None
        if reshaped and scheme.prepared:
            state = scheme.init(now, x, v, dt, eta)
        move, state = scheme.step(now, x, state, dt, eta)
        move = guarded(scheme, now, x, dt, move)
        moving = None if v is None else scheme.velocity(now, x + move, state, dt)
        if plan.books:
            heat, kT = books.bath_heat(now, x, move, v, moving), now.physics.noise_kT
            entropy = jnp.where(kT > 0, heat / jnp.where(kT > 0, kT, 1), jnp.inf)
        sums, rounding = _added(sums, rounding, x=move, heat=heat, entropy=entropy)
        record = seen(sums, moving, now, k + 1)
        work, v = books.switch(now, frame(jnp.minimum(2 * k + 3, 2 * steps)), sums.x, moving)
        sums, rounding = _added(sums, rounding, work=work)
        if reshaped:
            unstable |= stability.is_unstable(now, sums.x, dt, scheme)
        if saved is not None:  # a slot is overwritten until its time has come
            put = partial(lax.dynamic_update_index_in_dim, index=plan.slots[k + 1], axis=0)
            saved = jax.tree.map(put, saved, record)
        carry = _Carry(sums, rounding, v, state, unstable, saved)
        return carry, record if plan.save == "path" else None

    first, latest, last = frame(0), frame(2 * steps - 1), frame(2 * steps)
    zero = jnp.zeros_like(x0) if plan.books else None
    opening, saved = seen(_Sums(x0, zero, zero, zero), v0, first, 0), None
    opening = jax.tree.map(lambda a: a[None], opening)
    if isinstance(slots := plan.save, int):
        saved = jax.tree.map(lambda a: jnp.repeat(a, slots + 1, axis=0), opening)
    work, v = books.switch(first, frame(1), x0, v0)
    sums = _Sums(x0, work if plan.books or curves_in(course) else None, zero, zero)
    long = steps > _COMPENSATED_STEPS and x0.dtype == jnp.float32
    rounding = jax.tree.map(jnp.zeros_like, sums) if long else None
    v = v if plan.books or is_curve(course.physics) else None
    carry = _Carry(sums, rounding, v, start.state, jnp.zeros(len(seeds), bool), saved)
    carry, path = _all_steps(step, vary_like(carry, (seeds, course)), opening, seeds, axis, plan)

    (x, work, _, _), _, v, state, failed, saved = carry
    if v is None and v0 is not None:
        v = scheme.velocity(latest, x, state, dt)
    if saved is not None:
        path = jax.tree.map(lambda a: a[:-1] if plan.order is None else a[plan.order], saved)
    work = jnp.zeros(len(seeds), x.dtype) if work is None else work.sum(axis)
    before, after = books.total_energy(first, x0, v0), books.total_energy(last, x, v)
    heat = work - (after - before)  # Eq. 12 telescopes

    failed |= ~jnp.isfinite(heat) | stability.is_unstable(latest, x, dt, scheme)
    if plan.check_start:
        failed |= stability.is_unstable(frame(1), x0, dt, scheme)
    codes = faults.worst(
        faults.code(Failure.STEP_TOO_LONG, failed),
        faults.code(Failure.NOT_FINITE, ~jnp.isfinite(before + jnp.log(dt).ravel())),
        stability.failure_of(stability.broken_rules(first, plan.check_floor, failed.any())),
    )
    earlier = faults.failure_in(jnp.take(x0, 0, axis), Failure.NONE)  # of the run that x0 is from

    def by_row(array: Array) -> Array:
        return jnp.moveaxis(array, -2 if axis else -1, 0)

    final, velocity, path = jax.tree.map(by_row, (x, v, path))
    run: PyTree = Driven(final, work, heat, path, velocity)
    if plan.books:
        (x, work, shares, entropy), velocity = path
        run = Books(final, work[..., 0], shares.sum(-1), x, velocity, shares, entropy[..., 0])
    run = faults.marked(jnp.where(earlier > 0, earlier, codes), run)
    return Motion(jnp.moveaxis(run.final, -1, axis), v, state), run


def _added(sums: _Sums, rounding: PyTree, **changes: PyTree) -> tuple[_Sums, PyTree]:
    """Add to those of the sums that are kept, by Kahan's summation if `rounding` is."""
    for name, change in changes.items():
        if (old := getattr(sums, name)) is not None:
            change = change if rounding is None else change + getattr(rounding, name)
            sums = sums._replace(**{name: (new := old + change)})
            if rounding is not None:  # an infinite entropy stays so
                rounding = rounding._replace(**{name: jnp.nan_to_num(change - (new - old))})
    return sums, rounding


def _all_steps(
    step: Callable, carry: _Carry, opening: PyTree, seeds: Seeds, axis: int, plan: Plan
) -> tuple[_Carry, PyTree]:
    """Run `step` with each step's noise. Returns the path as well, if it is saved."""
    source, like, steps = plan.noise, carry.sums.x, plan.clock.steps
    most = min(plan.tuning.noise_states // max(like.size, 1), _CHECKPOINT_STEPS // source.period)
    refills = max(n for n in range(1, max(most, 1) + 1) if max(steps // source.period, 1) % n == 0)
    period, draw = refills * source.period, partial(noise.words, seeds, axis=axis)

    def block(carry: _Carry, number: Array, length: int = period) -> tuple[_Carry, PyTree]:
        """The steps whose noise is made at once."""
        blocks = number * refills + jnp.arange(refills, dtype=jnp.uint32)
        fusable = length > 1  # XLA inlines a loop of one step, so all of it would join the cipher
        words = jax.vmap(partial(draw, units=like.shape[axis], fusable=fusable))(blocks)
        store = source.refill(*words)

        @partial(jax.checkpoint, prevent_cse=False, policy=_KEEP)
        def draw_and_step(carry: _Carry, i: Array) -> tuple[_Carry, PyTree]:
            own = jax.tree.map(lambda a: a[i // source.period if refills > 1 else 0], store)
            eta = source.read(own, i % source.period).astype(like.dtype)
            return step(carry, (number * period + i).astype(jnp.int32), eta)

        indices = jnp.arange(length, dtype=jnp.uint32)
        return lax.scan(draw_and_step, carry, indices, unroll=plan.tuning.unroll)

    (whole, rest), pieces = divmod(steps, period), [opening]
    if whole:
        carry, blocks = checkpointed_scan(block, carry, jnp.arange(whole, dtype=jnp.uint32), period)
        pieces.append(jax.tree.map(lambda a: a.reshape(whole * period, *a.shape[2:]), blocks))
    if rest:
        carry, tail = block(carry, jnp.uint32(whole), rest)
        pieces.append(tail)
    return carry, jax.tree.map(lambda *a: jnp.vstack(a), *pieces) if plan.save == "path" else None


def checkpointed_scan(
    body: Callable, carry: PyTree, xs: Array, steps_each: int = 1
) -> tuple[PyTree, PyTree]:
    """`lax.scan` whose gradient recomputes stretches of a long run, in logarithmic memory."""
    if len(xs) * steps_each <= 4 * _CHECKPOINT_STEPS:
        return lax.scan(body, carry, xs)
    size = _CHECKPOINT_STEPS // steps_each
    whole = len(xs) // size * size
    stretch = jax.checkpoint(partial(lax.scan, body), prevent_cse=False)
    carry, head = checkpointed_scan(stretch, carry, xs[:whole].reshape(-1, size, *xs.shape[1:]))
    carry, tail = lax.scan(body, carry, xs[whole:])
    return carry, jax.tree.map(
        lambda a, b: jnp.concatenate([a.reshape(whole, *a.shape[2:]), b]), head, tail
    )
