"""The paper's network (Eq. 2): on-site potentials, bilinear couplings and a field."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, PyTree

from thermojax.physics.model import bounded, potential
from thermojax.physics.model.couplings import is_sparse, neighbour_field, project, symmetric
from thermojax.physics.model.curves import Sum, curves_in, is_curve, mapped
from thermojax.physics.model.landscape import STABILITY_LIMIT, Landscape, read
from thermojax.physics.model.potential import Params, Physics
from thermojax.plumbing.shapes import Batch, Number, States
from thermojax.plumbing.trees import STATIC, cast, working_dtype


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Network(Landscape):
    """The network's landscape, with its force (Eq. 10), curvature and work in closed form.

    The inputs are multiplied into `field` once, and not at every step.

    Attributes:
        couplings: The symmetric J.
        field: u·W + b.
    """

    physics: PyTree
    couplings: PyTree
    field: PyTree
    axis: int = field(default=-1, metadata=STATIC)

    @classmethod
    def build(
        cls, params: Params, inputs: PyTree, physics: PyTree, units: int, dtype: DTypeLike
    ) -> "Network":
        """Form J and the field u·W + b. Each is a curve if an array that it comes from is one."""

        def convert(array: PyTree) -> PyTree:
            return cast(array, dtype) if is_sparse(array) else jnp.asarray(array, dtype)

        batch_axes = range(read(mapped(convert, inputs), 0.0).ndim - 1)
        sources = inputs, params.input_couplings
        fed = mapped(lambda uw: project(convert(uw[0]), convert(uw[1]), units), sources)
        terms = fed, mapped(lambda b: jnp.expand_dims(convert(b), batch_axes), params.biases)
        couplings = mapped(lambda j: symmetric(convert(j), units), params.couplings)
        return cls(physics, couplings, Sum(terms) if curves_in(terms) else jnp.add(*terms))

    @classmethod
    def fixed(cls, params: Params, inputs: PyTree, physics: Physics) -> "Network":
        """`Landscape.of`, for what is known to be a network in which nothing changes."""
        dtype = working_dtype(params, inputs)
        physics = potential.converted(physics, dtype)
        return cls.build(params, inputs, physics, len(params.biases), dtype)

    @property
    def units(self) -> int:
        return read(self.field, 0.0).shape[self.axis]

    @property
    def rows(self) -> PyTree:
        return self.field

    def with_rows(self, rows: PyTree) -> Self:
        return replace(self, field=rows)

    def arranged(self, wide: bool) -> Self:
        now = self.at(0.0)
        axis = 0 if (wide or is_sparse(now.couplings)) and not now.physics.potential else -1
        like = jnp.atleast_2d(now.field)
        physics = mapped(lambda p: potential.aligned(p, like, axis), self.physics)
        field = mapped(lambda f: jnp.moveaxis(jnp.atleast_2d(f), -1, axis), self.field)
        return replace(self, physics=physics, field=field, axis=axis)

    def at(self, t: Number) -> Self:
        parts = self.physics, self.couplings, self.field
        physics, couplings, field = (read(part, t) for part in parts)
        return replace(self, physics=physics, couplings=couplings, field=field)

    @property
    def reshaped(self) -> bool:
        return is_curve(self.physics) or is_curve(self.couplings)

    def neighbours(self, x: States) -> States:
        """x·J."""
        return neighbour_field(x, self.couplings, self.axis)

    def force(self, x: States) -> States:
        field = jnp.broadcast_to(self.field, x.shape)
        return -(potential.onsite_slope(self.physics, x) + field + self.neighbours(x))

    def curvature(self, x: States) -> States:
        return jnp.broadcast_to(potential.onsite_curvature(self.physics, x), x.shape)

    def hessian(self, x: States) -> tuple[States, Callable[[States], States]]:
        return self.curvature(x), self.neighbours

    def energies(self, x: States) -> States:
        """Each unit's share of V: its on-site and field terms, and half of each of its bonds."""
        linear = jnp.broadcast_to(self.field, x.shape) + self.neighbours(x) / 2
        return potential.onsite_energy(self.physics, x) + x * linear

    def switching_work(self, after: "Network", x: States) -> States:
        work = jnp.zeros_like(x)
        if after.field is not self.field:
            work += x * jnp.broadcast_to(after.field - self.field, x.shape)
        if after.couplings is not self.couplings:
            change = jax.tree.map(jnp.subtract, after.couplings, self.couplings)
            work += x * neighbour_field(x, change, self.axis) / 2
        if after.physics is not self.physics:
            old, new = (potential.onsite_energy(each.physics, x) for each in (self, after))
            work += new - old
        return work

    def released(self, x: States, move: States) -> States:
        before, after = (potential.onsite_energy(self.physics, y) for y in (x, x + move))
        return before - after - move * (self.field + self.neighbours(x + move / 2))

    @property
    def steps_between_checks(self) -> int | None:
        """Every step if a protocol changes the physics or couplings, and otherwise only the ends.

        `guarded` tests each unit's own well, and an unstable mode of fixed couplings stays
        unstable.
        """
        return 1 if self.reshaped else None

    def is_unstable(
        self, x: Batch, compliance: Array, implicit: bool, order: int
    ) -> Bool[Array, " _"]:
        """For each row, whether the step amplifies errors along one of a few directions.

        Those are each unit's own axis, here and a step ahead, and the direction of the force, which
        is where a growing mode ends up.
        """
        force = self.force(x)
        longest = jnp.max(jnp.abs(force * compliance), self.axis, keepdims=True)
        push = force / jnp.where(longest > 0, longest, 1)
        direction = push * compliance
        restoring, own = self.neighbours(direction), jnp.zeros_like(x)
        if not implicit:
            restoring += self.curvature(x) * direction
            ahead = x + force * compliance
            own = jnp.maximum(self.curvature(x), self.curvature(ahead)) * compliance
        excess = direction * (restoring - STABILITY_LIMIT * push)
        return (jnp.sum(excess, self.axis) > 0) | jnp.any(own > STABILITY_LIMIT, self.axis)

    def guarded(self, x: States, compliance: Array, move: States) -> States:
        """`move`, but infinite where a unit's own well is too stiff. This fuses with the step."""
        return jnp.where(self.curvature(x) > STABILITY_LIMIT / compliance, jnp.inf, move)

    def ways_to_fall(self, search: bool, escaped: Array | bool) -> dict[str, Array]:
        return bounded.ways_to_fall(self.physics, self.couplings, self.units, search, escaped)


@jax.jit
def cycle_work(switched: Params, inputs: Array, on_at: States, off_at: States) -> Array:
    """The work of switching these terms of V on with the units at one state, and off at another."""
    on = Network.fixed(switched, inputs, Physics())
    off = Network(on.physics, *jax.tree.map(jnp.zeros_like, (on.couplings, on.field)))
    return jnp.sum(off.switching_work(on, on_at) + on.switching_work(off, off_at), axis=-1)
