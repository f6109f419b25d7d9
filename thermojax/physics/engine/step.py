"""One step of a run: measure, move within a frame, record, and switch to the next frame."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, PyTree

from thermojax.physics.engine import accounting, saving, stability
from thermojax.physics.engine.control import Control, Setting
from thermojax.physics.engine.frames import Frames
from thermojax.physics.engine.integrators.base import guarded
from thermojax.physics.engine.plan import Plan
from thermojax.physics.engine.sums import Sums
from thermojax.physics.model import Landscape
from thermojax.plumbing.parallel import vary_like
from thermojax.plumbing.shapes import States


class Stop(NamedTuple):
    """The time at which each row met `until`, infinite if it has not yet, and its energy then."""

    time: Float[Array, " batch"]
    energy: PyTree  # only if the landscape changes afterwards


class Carry(NamedTuple):
    """What one step hands to the next. The units lie along the landscape's axis."""

    sums: Sums
    v: States | None  # only if it is needed at every step
    state: PyTree  # the integrator's own state
    unstable: Bool[Array, " batch"]
    slots: PyTree = None
    stop: Stop | None = None
    setting: Setting | None = None


@dataclass(frozen=True)
class Stepper:
    """What stays the same from step to step. Calling it takes one step."""

    course: Landscape
    plan: Plan
    dt: PyTree
    control: Control | None = None

    def __call__(self, carry: Carry, k: Array, eta: States) -> tuple[Carry, PyTree]:
        carry = self._measured(carry, k)
        frames = self.frames(carry)
        now = frames.during(k)
        carry = self._moved(carry, now, eta)
        record = self.record(carry, frames, now, k + 1)
        carry = self.switched(carry, frames, now, k + 1)
        carry = self._checked(carry, now, k)
        carry = carry._replace(slots=saving.put(self.plan, carry.slots, record, k + 1))
        return carry, record if self.plan.save == "path" else None

    def frames(self, carry: Carry) -> Frames:
        if self.control is None or carry.setting is None:
            return Frames(self.course, self.plan.clock)
        return Frames(self.control.course_for(carry.setting.inputs), self.plan.clock)

    def record(self, carry: Carry, frames: Frames, now: Landscape, steps: Array | int) -> PyTree:
        """What is saved after so many steps: what a run would report that ended there."""
        sums, axis = carry.sums, self.course.axis
        if not self.plan.books:
            return sums.x
        closing, v = self._switch(carry, now, frames.after(steps))
        work = jnp.sum(sums.work + closing, axis, keepdims=True)
        return Sums(sums.x, work, sums.heat, sums.entropy.sum(axis, keepdims=True)), v

    def switched(self, carry: Carry, frames: Frames, now: Landscape, steps: Array | int) -> Carry:
        """Switch to the next step's frame, and add the work. A row that meets `until` ends here."""
        work, v = self._switch(carry, now, frames.during(steps))
        stop = carry.stop
        if stop is not None:
            arrived = jnp.isinf(stop.time) & self._meets_until(carry.sums.x)
            stop = stop._replace(time=jnp.where(arrived, steps * self.dt, stop.time))
            if frames.driven:
                last = frames.after(steps)
                closing = self._switch(carry, now, last)
                energy = accounting.total_energy(last, carry.sums.x, closing[1])
                stop = stop._replace(energy=jnp.where(arrived, energy, stop.energy))
                work, v = where_rows(arrived, closing, (work, v), self.course.axis)
        return carry._replace(sums=carry.sums.plus(work=work), v=v, stop=stop)

    def _measured(self, carry: Carry, k: Array) -> Carry:
        """If a measurement is due, the controller changes the inputs, which takes work."""
        control, setting, x = self.control, carry.setting, carry.sums.x
        if control is None or setting is None:
            return carry

        def act() -> tuple[Array, States, Array]:
            inputs = control.decide(setting, jnp.moveaxis(x, self.course.axis, -1))
            if carry.stop is not None:
                inputs = where_rows(jnp.isinf(carry.stop.time), inputs, setting.inputs, -1)
            changed = carry._replace(setting=setting._replace(inputs=inputs))
            before, after = (self.frames(each).during(k) for each in (carry, changed))
            faulty = jnp.isfinite(x).all(self.course.axis) & ~jnp.isfinite(inputs).all(axis=1)
            return vary_like((inputs, before.switching_work(after, x), faulty), x)

        def wait() -> tuple[Array, States, Array]:
            return vary_like((setting.inputs, jnp.zeros_like(x), setting.faulty), x)

        due = control.is_due(setting, k)
        inputs, work, faulty = lax.cond(due, act, wait)
        sums = carry.sums.plus(work=work)
        return carry._replace(sums=sums, setting=control.noted(setting, inputs, due, faulty))

    def _moved(self, carry: Carry, now: Landscape, eta: States) -> Carry:
        scheme, x, dt, state = self.plan.integrator, carry.sums.x, self.dt, carry.state
        if self.course.reshaped and scheme.prepared:
            state = scheme.init(now, x, carry.v, dt, eta)
        move, state = scheme.step(now, x, state, dt, eta)
        move = self._unless_stopped(carry, guarded(scheme, now, x, dt, move), jnp.zeros_like(x))
        if not scheme.prepared:
            state = self._unless_stopped(carry, state, carry.state)
        v = None
        if carry.v is not None:
            v = self._unless_stopped(carry, scheme.velocity(now, x + move, state, dt), carry.v)
        sums = carry.sums.plus(x=move, work=now.driving_work(x, move))
        if self.plan.books:
            heat = accounting.bath_heat(now, x, move, carry.v, v)
            sums = sums.plus(heat=heat, entropy=accounting.bath_entropy(now, heat))
        return carry._replace(sums=sums, v=v, state=state)

    def _switch(self, carry: Carry, now: Landscape, later: Landscape) -> tuple[States, PyTree]:
        x = carry.sums.x
        switched = accounting.switch(now, later, x, carry.v)
        return self._unless_stopped(carry, switched, (jnp.zeros_like(x), carry.v))

    def _checked(self, carry: Carry, now: Landscape, k: Array) -> Carry:
        """Notes the rows whose step is unstable, as often as the model needs."""
        every = self.course.steps_between_checks
        if every is None:
            return carry

        def look(unstable: Array) -> Array:
            found = stability.is_unstable(now, carry.sums.x, self.dt, self.plan.integrator)
            return unstable | (found if carry.stop is None else found & jnp.isinf(carry.stop.time))

        if every == 1:
            return carry._replace(unstable=look(carry.unstable))
        due = (k + 1) % every == 0
        return carry._replace(unstable=lax.cond(due, look, lambda same: same, carry.unstable))

    def _meets_until(self, x: States) -> Bool[Array, " batch"]:
        return jax.vmap(self.plan.until, 1 if self.course.axis == 0 else 0)(x)

    def _unless_stopped(self, carry: Carry, new: PyTree, old: PyTree) -> PyTree:
        if carry.stop is None:
            return new
        running = jnp.isinf(carry.stop.time)
        return held_back(running, new, old, carry.sums.x, self.course.axis)


def where_rows(chosen: Bool[Array, " batch"], new: PyTree, old: PyTree, axis: int) -> PyTree:
    """`new` in the chosen rows and `old` in the others, of arrays with their units along `axis`."""
    mask = jnp.expand_dims(chosen, axis)
    return jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(mask, a.shape), a, b), new, old)


def held_back(
    running: Bool[Array, " batch"], new: PyTree, old: PyTree, x: States, axis: int
) -> PyTree:
    """`where_rows` for an integrator's state. Leaves not shaped like x always take `new`."""

    def choose(new: Array, old: Array) -> Array:
        return where_rows(running, new, old, axis) if jnp.shape(new)[-2:] == x.shape else new

    return jax.tree.map(choose, new, old)
