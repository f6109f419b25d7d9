"""The one stepping loop: `begin` a motion, and `integrate` it through a landscape."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Int, PyTree

from thermojax.physics.engine import accounting, faults, noise, saving, stability
from thermojax.physics.engine.control import Control
from thermojax.physics.engine.faults import Doubt, Failure
from thermojax.physics.engine.integrators.exact import blurs_baths
from thermojax.physics.engine.plan import Plan
from thermojax.physics.engine.results import Books, Driven
from thermojax.physics.engine.step import Carry, Stepper, Stop, where_rows
from thermojax.physics.engine.stepping import all_steps
from thermojax.physics.engine.sums import Sums
from thermojax.physics.model import Landscape
from thermojax.physics.model.curves import is_curve
from thermojax.plumbing.parallel import vary_like
from thermojax.plumbing.shapes import Batch, Seeds, States

_FIRST_KICK_BLOCK = -5  # the `noise.words` block for the noise that `Integrator.init` gets


class Motion(NamedTuple):
    """What one run hands to the next, with the units along an arranged landscape's axis."""

    x: States
    v: States | None
    state: PyTree  # the integrator's own state
    failure: Int[Array, " batch"]  # a row's first `Failure` stays


def begin(
    seeds: Seeds,
    course: Landscape,
    x0: Batch,
    v0: Batch | None,
    plan: Plan,
    dt: PyTree,
    failure: Array | int = 0,
) -> Motion:
    """Start the integrator, from positions and velocities that have a row for each trajectory.

    `failure` is any `Failure` that the rows already have, such as from non-finite inputs.
    """
    x, v = jax.tree.map(lambda a: jnp.moveaxis(a, -1, course.axis), (x0, v0))
    words = noise.words(seeds, _FIRST_KICK_BLOCK, x0.shape[1], course.axis)
    eta = noise.box_muller(*words).real.astype(x.dtype)
    state = plan.integrator.init(course.at(0.0), x, v, dt, eta)
    failures = jnp.broadcast_to(jnp.asarray(failure, jnp.int32), len(seeds))
    return vary_like(Motion(x, v, state, failures), (seeds, course, dt))


def integrate(
    seeds: Seeds,
    course: Landscape,
    start: Motion,
    plan: Plan,
    dt: PyTree,
    control: Control | None = None,
) -> tuple[Motion, PyTree]:
    """Step through an arranged landscape. Returns the last `Motion`, and `Driven` or `Books`."""
    stepper = Stepper(course, plan, dt, control)
    carry, opening = _opened(stepper, start)
    carry = vary_like(carry._replace(setting=None), (seeds, course))._replace(setting=carry.setting)
    may_end_early = plan.until is not None and plan.save == "final" and control is None
    finished = _all_stopped if may_end_early else None
    carry, pieces = all_steps(stepper, carry, seeds, start.x, course.axis, plan, finished)

    v = _last_velocity(stepper, start, carry)
    work, heat, first_energy = _work_and_heat(stepper, start, carry, v)
    failure = _failure(stepper, start, carry, heat, first_energy)
    records = saving.collected(plan, opening, carry.slots, pieces)
    run = _result(stepper, carry, v, work, heat, records)._failed(failure)
    if plan.books:
        coarse = blurs_baths(plan.integrator, course.at(0.0), dt)
        run = run._doubted(faults.code(Doubt.COARSE_BATH_HEAT, coarse))
    return Motion(jnp.moveaxis(run.final, -1, course.axis), v, carry.state, failure), run


def _opened(stepper: Stepper, start: Motion) -> tuple[Carry, PyTree]:
    """The carry before the first step, with only what this run needs; and the record at t = 0."""
    plan, course, x0, rows = stepper.plan, stepper.course, start.x, len(start.failure)
    setting = None if stepper.control is None else stepper.control.first_setting(x0)
    carry = Carry(Sums(x0, None, None, None), start.v, start.state, jnp.zeros(rows, bool))
    frames = stepper.frames(carry := carry._replace(setting=setting))
    first = frames.after(0)

    zero = jnp.zeros_like(x0)
    worked_on = frames.driven or setting is not None or first.physics.force is not None
    work = zero if plan.books or worked_on else None
    heat = zero if plan.books else None
    carry = carry._replace(sums=Sums(x0, work, heat, heat).for_run_of(plan.clock.steps))
    if plan.until is not None:
        never = jnp.full(rows, jnp.inf, x0.dtype)
        carry = carry._replace(stop=Stop(never, jnp.zeros_like(never) if frames.driven else None))

    opening = stepper.record(carry, frames, first, 0)
    carry = stepper.switched(carry, frames, first, 0)
    stops_mid_course = plan.until is not None and (frames.driven or plan.integrator.prepared)
    prepared_again = plan.integrator.prepared and course.reshaped
    needs_v = plan.books or is_curve(course.physics) or stops_mid_course or prepared_again
    slots = saving.empty_slots(plan, opening)
    return carry._replace(v=carry.v if needs_v else None, slots=slots), opening


def _all_stopped(carry: Carry) -> Array:
    assert carry.stop is not None
    return jnp.isfinite(carry.stop.time).all()


def _last_velocity(stepper: Stepper, start: Motion, end: Carry) -> States | None:
    if start.v is None or end.v is not None:
        return end.v
    latest = stepper.frames(end).during(stepper.plan.clock.steps - 1)
    v = stepper.plan.integrator.velocity(latest, end.sums.x, end.state, stepper.dt)
    return v if end.stop is None else where_rows(end.stop.time > 0, v, start.v, latest.axis)


def _work_and_heat(
    stepper: Stepper, start: Motion, end: Carry, v: States | None
) -> tuple[Array, Array, Array]:
    """Each row's work, heat and initial energy.

    The heat follows from the first law, since the sum in Eq. 12 telescopes.
    """
    before = accounting.total_energy(stepper.course.at(0.0), start.x, start.v)
    after = accounting.total_energy(
        stepper.frames(end).after(stepper.plan.clock.steps), end.sums.x, v
    )
    if end.stop is not None and end.stop.energy is not None:
        after = jnp.where(jnp.isfinite(end.stop.time), end.stop.energy, after)
    shares = end.sums.work
    work = jnp.zeros_like(before) if shares is None else shares.sum(stepper.course.axis)
    return work, work - (after - before), before


def _failure(
    stepper: Stepper, start: Motion, end: Carry, heat: Array, first_energy: Array
) -> Int[Array, " batch"]:
    plan, dt, frames = stepper.plan, stepper.dt, stepper.frames(end)
    latest = frames.during(plan.clock.steps - 1)
    unstable = stability.is_unstable(latest, end.sums.x, dt, plan.integrator)
    if end.stop is not None and frames.driven:  # a row that has stopped never met this frame
        unstable &= jnp.isinf(end.stop.time)
    failed = end.unstable | unstable | ~jnp.isfinite(heat) | ~_finite_rows(end.sums.x, latest.axis)
    given = jnp.isfinite(first_energy + jnp.log(dt).ravel()) & _finite_rows(start.x, latest.axis)
    if plan.check_start:
        failed |= stability.is_unstable(frames.during(0), start.x, dt, plan.integrator)
        given &= ~jnp.isnan(stepper.course.at(0.0).force(start.x)).any(latest.axis)
    if end.setting is not None:
        given &= ~end.setting.faulty
    rules = stability.broken_rules(stepper.course.at(0.0), plan.check_floor, failed.any())
    failure = faults.worst(
        faults.code(Failure.STEP_TOO_LONG, failed),
        faults.code(Failure.NOT_FINITE, ~given),
        stability.failure_of(rules),
    )
    return jnp.where(start.failure > 0, start.failure, failure)


def _finite_rows(x: States, axis: int) -> Array:
    """Which rows have finite positions. The energy would miss a unit that it does not read."""
    return jnp.isfinite(x).all(axis)


def _result(
    stepper: Stepper, end: Carry, v: States | None, work: Array, heat: Array, records: PyTree
) -> Driven | Books:
    """The run's `Driven` or `Books`, with the trajectories along the leading axis."""

    def by_row(array: Array) -> Array:
        return jnp.moveaxis(array, -2 if stepper.course.axis else -1, 0)

    final, velocity, records = jax.tree.map(by_row, (end.sums.x, v, records))
    status: PyTree = {
        "failure": jnp.zeros_like(heat),
        "doubts": jnp.zeros_like(heat),
        "stopped_at": None if end.stop is None else end.stop.time,
        "measurements": None if end.setting is None else end.setting.history.swapaxes(0, 1),
    }
    if not stepper.plan.books:
        return Driven(final, work, heat, records, velocity, **status)
    sums, velocities = records
    work, heat, entropy = sums.work[..., 0], sums.heat.sum(-1), sums.entropy[..., 0]
    return Books(final, work, heat, sums.x, velocities, sums.heat, entropy, **status)
