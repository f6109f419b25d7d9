"""Any energy and any force, with derivatives by automatic differentiation."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NoReturn, Self

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike
from jaxtyping import Bool, Float, PyTree

from thermojax.physics.model import potential, spectrum
from thermojax.physics.model.curves import Tree, curves_in, is_curve, mapped
from thermojax.physics.model.landscape import Landscape, read
from thermojax.physics.model.network import Network
from thermojax.plumbing.parallel import vary_like
from thermojax.plumbing.shapes import Batch, Number, Scalar, States
from thermojax.plumbing.static import thawed
from thermojax.plumbing.trees import STATIC, cast_floats

State = Float[Array, " units"]
Row = Float[Array, " inputs"]
_STEPS_BETWEEN_CHECKS = 64  # a check costs as much as several steps
_GAUSS_NODES = 0.5 - 12**-0.5, 0.5 + 12**-0.5
_NEEDS_NETWORK = "landscape.{} needs the paper's network: any other model has only its force"


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class General(Landscape):
    """The user's `physics.energy`, or else the network's, and any `physics.force`.

    Attributes:
        params: Any pytree, `frozen`.
        inputs: A row for each trajectory, or one for them all.
        size: N.
    """

    physics: PyTree
    params: PyTree
    inputs: PyTree
    size: int = field(metadata=STATIC)
    axis: int = field(default=-1, metadata=STATIC)

    @classmethod
    def build(
        cls, params: PyTree, inputs: PyTree, physics: PyTree, units: int, dtype: DTypeLike
    ) -> "General":
        inputs = mapped(partial(jnp.asarray, dtype=dtype), inputs)
        return cls(physics, Tree(params) if curves_in(params) else params, inputs, units)

    @property
    def units(self) -> int:
        return self.size

    @property
    def rows(self) -> PyTree:
        return self.inputs

    def with_rows(self, rows: PyTree) -> Self:
        return replace(self, inputs=rows)

    def arranged(self, wide: bool) -> Self:
        axis, like = 0 if wide else -1, jnp.atleast_2d(read(self.inputs, 0.0))
        physics = mapped(lambda p: potential.aligned(p, like, axis), self.physics)
        inputs = mapped(lambda u: jnp.moveaxis(jnp.atleast_2d(u), -1, axis), self.inputs)
        return replace(self, physics=physics, inputs=inputs, axis=axis)

    def at(self, t: Number) -> Self:
        physics, params, inputs = (read(part, t) for part in self._parts)
        return replace(self, physics=physics, params=params, inputs=inputs)

    @property
    def reshaped(self) -> bool:
        return any(map(is_curve, self._parts))

    def neighbours(self, x: States) -> NoReturn:
        raise ValueError(_NEEDS_NETWORK.format("neighbours"))

    def __getattr__(self, name: str) -> NoReturn:
        of_network = name in ("couplings", "field")
        raise AttributeError(_NEEDS_NETWORK.format(name) if of_network else name)

    def force(self, x: States) -> States:
        return self._each(self._force, x)

    def curvature(self, x: States) -> States:
        """The Hessian's diagonal, which costs as much as N forces."""

        def diagonal(x: State, row: Row) -> State:
            along = jax.linearize(lambda y: self._slope(y, row), x)[1]
            directions = vary_like(jnp.eye(self.size, dtype=x.dtype), x)
            return jax.lax.map(lambda one: jnp.sum(along(one) * one), directions)

        return self._each(diagonal, x)

    def hessian(self, x: States) -> tuple[States, Callable[[States], States]]:
        x = vary_like(x, self)
        along = jax.linearize(partial(self._each, self._slope), x)[1]
        return jnp.zeros_like(x), lambda direction: along(vary_like(direction, x))

    def energies(self, x: States) -> States:
        """V divided equally among the units, since a general energy has no natural shares."""
        return jnp.broadcast_to(self._total(x) / self.size, x.shape)

    def switching_work(self, after: "General", x: States) -> States:
        if all(old is new for old, new in zip(self._parts, after._parts, strict=True)):
            return jnp.zeros_like(x)
        return jnp.broadcast_to((after._total(x) - self._total(x)) / self.size, x.shape)

    def released(self, x: States, move: States) -> States:
        """Each unit's force ∘ move, by two-point Gauss quadrature, which is exact for a quartic V.

        What error there is in the sum is shared out among the units, as in any discrete gradient
        (Gonzalez, J. Nonlinear Sci. 6, 449, 1996).
        """
        near, far = (self._each(self._slope, x + node * move) for node in _GAUSS_NODES)
        shares = -(near + far) / 2 * move
        fall = self._total(x) - self._total(x + move)
        error = fall - shares.sum(self.axis, keepdims=True)
        sizes = jax.lax.stop_gradient(jnp.abs(shares))
        whole = sizes.sum(self.axis, keepdims=True)
        weights = jnp.where(whole > 0, sizes / jnp.where(whole > 0, whole, 1), 1 / self.size)
        driving = self.driving_work(x, move)
        return shares + weights * error + (0 if driving is None else driving)

    def driving_work(self, x: States, move: States) -> States | None:
        if self.physics.force is None:
            return None
        return self._each(self._driving_force, x + move / 2) * move

    @property
    def steps_between_checks(self) -> int | None:
        return _STEPS_BETWEEN_CHECKS

    def is_unstable(
        self, x: Batch, compliance: Array, implicit: bool, order: int
    ) -> Bool[Array, " _"]:
        """For each row, whether the step amplifies errors, judged half a step ahead of x.

        It looks ahead because a unit that jumps across a narrow well is never in it. The search for
        a growing mode begins along the force, which is where such a mode ends up.
        """
        x, root = vary_like(x, self), jnp.sqrt(compliance)
        force = self.force(x)
        ahead = x + force * compliance / 2
        along = jax.linearize(self.force, ahead)[1]
        solved = jnp.maximum(self.curvature(ahead), 0) if implicit else 0

        def stiffness(direction: Batch) -> Batch:
            move = root * direction
            return -root * (along(move) + solved * move)

        return spectrum.amplifies(stiffness, root * force, self.axis, order)

    # The user's functions take one state at a time. `_each` maps them over a batch.

    @property
    def _parts(self) -> tuple[PyTree, PyTree, PyTree]:
        return self.physics, self.params, self.inputs

    def _call(self, function: Callable, x: State, row: Row) -> Array:
        params = thawed(cast_floats(self.params, x.dtype))
        with jax.default_matmul_precision("highest"):  # accelerators would round to 8-11 bits
            return jnp.asarray(function(params, x, row), x.dtype)

    def _energy(self, x: State, row: Row) -> Scalar:
        if self.physics.energy is not None:
            return self._call(self.physics.energy, x, row)
        per_unit = {name: jnp.squeeze(c) for name, c in potential.constants(self.physics).items()}
        physics = potential.unchecked(self.physics, **per_unit)
        return Network.fixed(self.params, row[None], physics).energies(x[None]).sum()

    def _slope(self, x: State, row: Row) -> State:
        return jax.grad(self._energy)(x, row)

    def _driving_force(self, x: State, row: Row) -> State:
        return self._call(self.physics.force, x, row)

    def _force(self, x: State, row: Row) -> State:
        driving = 0 if self.physics.force is None else self._driving_force(x, row)
        return driving - self._slope(x, row)

    def _total(self, x: States) -> Array:
        """V, with an axis of length one in place of the units'."""
        return self._each(lambda x, row: self._energy(x, row)[None], x)

    def _each(self, function: Callable[[State, Row], Array], x: States) -> Array:
        """`function` of every state in `x`, each with its row of inputs."""
        x = vary_like(x, self)  # or else `shard_map` would sum a gradient over the devices
        inputs = jnp.expand_dims(self.inputs, range(x.ndim - self.inputs.ndim))
        return _over_batch(function, 1 if self.axis == 0 else 0, x, inputs)


def _over_batch(function: Callable, batch_axis: int, x: States, inputs: Array) -> Array:
    """Nested `vmap`s, in which a row of inputs that several states share is not repeated."""
    if x.ndim == 1:
        return function(x, inputs)
    inner = partial(_over_batch, function, batch_axis)
    if inputs.shape[batch_axis] == 1:
        return jax.vmap(inner, (batch_axis, None), batch_axis)(x, inputs.squeeze(batch_axis))
    return jax.vmap(inner, batch_axis, batch_axis)(x, inputs)
