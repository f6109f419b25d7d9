"""The potential energy of a whole computer (Eq. 2), and the one force (Eq. 10)."""

from dataclasses import dataclass, field, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from thermojax.physics.model import potential
from thermojax.physics.model.couplings import is_sparse, neighbour_field, project, symmetric
from thermojax.physics.model.curves import Sum, Tree, curves_in, is_curve, mapped
from thermojax.physics.model.potential import Params, Physics
from thermojax.plumbing.shapes import Number, States
from thermojax.plumbing.trees import STATIC, cast, working_dtype


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Landscape:
    """The potential V(x) that the units move in, and the baths. An `Integrator` steps on one.

    Attributes:
        physics: In a run, its constants broadcast against x.
        couplings: The symmetric J.
        field: u·W + b.
        axis: The one of x's axes that runs over the units.
    """

    physics: PyTree
    couplings: PyTree
    field: PyTree
    axis: int = field(default=-1, metadata=STATIC)

    @classmethod
    def of(cls, params: Params, inputs: PyTree, physics: PyTree) -> "Landscape":
        """Any of the arrays may be a curve. So is then each of the three parts that it affects."""
        now, rows = Tree((params, inputs))(jnp.asarray(0.0))
        units, axes = len(now.biases), range(rows.ndim - 1)
        convert = partial(cast, dtype=working_dtype(now, rows))
        fed = mapped(lambda uw: project(convert(uw[0]), convert(uw[1]), units), (inputs, params[0]))
        terms = fed, mapped(lambda b: jnp.expand_dims(convert(b), axes), params.biases)
        return cls(
            Tree(physics).map(convert) if curves_in(physics) else convert(physics),
            mapped(lambda j: symmetric(convert(j), units), params.couplings),
            Sum(terms) if curves_in(terms) else jnp.add(*terms),
        )

    def at(self, t: Number) -> "Landscape":
        """At one moment. A part that is constant stays the same object."""
        parts = self.physics, self.couplings, self.field
        physics, couplings, field = (p(jnp.asarray(t)) if is_curve(p) else p for p in parts)
        return Landscape(physics, couplings, field, self.axis)

    def arranged(self, wide: bool) -> "Landscape":
        """Ready for the stepping loop. A `wide` batch, or `Bonds`, is faster with units first."""
        now = self.at(0.0)
        axis = 0 if (wide or is_sparse(now.couplings)) and not now.physics.potential else -1
        like = jnp.atleast_2d(now.field)
        physics = mapped(lambda p: potential.aligned(p, like, axis), self.physics)
        field = mapped(lambda f: jnp.moveaxis(jnp.atleast_2d(f), -1, axis), self.field)
        return replace(self, physics=physics, field=field, axis=axis)

    def neighbours(self, x: States) -> States:
        """x·J."""
        return neighbour_field(x, self.couplings, self.axis)

    def force(self, x: States) -> States:
        """−∂V/∂x."""
        field = jnp.broadcast_to(self.field, x.shape)
        return -(potential.onsite_slope(self.physics, x) + field + self.neighbours(x))

    def curvature(self, x: States) -> States:
        """U″(x) of each unit's own potential."""
        return jnp.broadcast_to(potential.onsite_curvature(self.physics, x), x.shape)

    def energies(self, x: States) -> States:
        """Each unit's share of V(x), with half of each of its bonds."""
        linear = jnp.broadcast_to(self.field, x.shape) + self.neighbours(x) / 2
        return potential.onsite_energy(self.physics, x) + x * linear

    def switching_work(self, after: "Landscape", x: States) -> States:
        """Each unit's share of V_after(x) − V(x). Parts that are the same in both cost nothing."""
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


@jax.jit
def cycle_work(switched: Params, inputs: Array, on_at: States, off_at: States) -> Array:
    """The work of switching these terms of V on with the units at one state, and off at another."""
    on = Landscape.of(switched, inputs, Physics())
    off = Landscape(on.physics, *jax.tree.map(jnp.zeros_like, (on.couplings, on.field)))
    return jnp.sum(off.switching_work(on, on_at) + on.switching_work(off, off_at), axis=-1)


def energy(
    params: Params, x: ArrayLike, inputs: ArrayLike, *, physics: Physics = Physics()
) -> Float[Array, "..."]:
    """The potential energy of state `x` (Eq. 2).

        V = Σ_i U(x_i) + Σ_i (b_i + Σ_a u_a W_ai) x_i + Σ_{i<j} J_ij x_i x_j

    Leading axes of `x` `(..., N)` and `inputs` `(..., inputs)` broadcast.

    >>> params = Params.zeros(inputs=1, units=2)._replace(couplings=jnp.array([[0, 3.], [0, 0]]))
    >>> float(energy(params, jnp.ones(2), jnp.zeros(1)))
    7.0
    """
    potential.check_shapes(params, physics, inputs)
    if np.shape(x)[-1:] != np.shape(params.biases):
        raise ValueError(f"the computer has {len(params.biases)} units, but x is {np.shape(x)}")
    dtype = working_dtype(params, x, inputs)
    potential.check_range(physics, dtype)
    landscape = Landscape.of(params, jnp.asarray(inputs, dtype), physics)
    shape = jnp.broadcast_shapes(np.shape(x), landscape.field.shape)
    return landscape.energies(jnp.broadcast_to(jnp.asarray(x, dtype), shape)).sum(axis=-1)
