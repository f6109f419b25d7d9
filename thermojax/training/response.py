"""A fast stand-in for simulation, where each layer of units settles before the next one moves.

An uncoupled unit ends at a position that depends only on the force on it and on its own noise.
That response is measured once with the engine, and training then draws from a curve fitted to it.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float, PyTree

from thermojax.physics.bonds import Bonds
from thermojax.physics.clock import Clock
from thermojax.physics.couplings import project
from thermojax.physics.noise import counted_normal, threefry
from thermojax.physics.potential import Params, Physics
from thermojax.physics.shapes import Inputs, Key, Scalar
from thermojax.physics.simulate import simulate
from thermojax.physics.sparse import gather_sum
from thermojax.physics.trees import STATIC
from thermojax.training.guide import uncoupled


class Response(NamedTuple):
    """Where a symmetric unit ends, against the force on it, in units in which kT is 1."""

    mean_over_force: Float[Array, " _"]  # polynomials in `_softness`
    deviation: Float[Array, " _"]

    @classmethod
    def measure(cls, key: Key, physics: Physics, clock: Clock) -> "Response":
        """For forces up to 2,200 either way."""
        forces = 4 * np.sinh(np.linspace(-7, 7, 129, dtype=np.float32))
        params, fields = uncoupled(len(forces), np.float32), -np.tile(forces, (4000, 1))
        x = simulate(key, params, fields, physics=physics, clock=clock).final
        powers = np.vander(np.asarray(_softness(forces), float), 7)
        mean = np.linalg.lstsq(powers * forces[:, None], np.asarray(x.mean(0), float))[0]
        deviation = np.linalg.lstsq(powers[:, 2:], np.asarray(x.std(0), float))[0]
        return cls(jnp.asarray(mean, x.dtype), jnp.asarray(deviation, x.dtype))

    def mean(self, force: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return force * jnp.polyval(self.mean_over_force, _softness(force))

    def draw(self, key: Key, force: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        noise = cheap_normal(key, force.shape)
        return self.mean(force) + jnp.polyval(self.deviation, _softness(force)) * noise


def _softness(force: ArrayLike) -> Array:
    return jax.lax.rsqrt(jnp.sqrt(1 + jnp.square(force) / 100))


def cheap_normal(key: Key, shape: tuple[int, ...]) -> Array:
    """Standard normal numbers that fuse with what uses them, as `jax.random.normal`'s do not."""
    counters = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    return counted_normal(*threefry(jax.random.bits(key, (2,), jnp.uint32), counters, counters))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LayerByLayer:
    """The objective for batches `(inputs, targets)` on sparse `layers`, each settling in turn.

    Bonds pull both ways, so a second pass adds the pull of each layer on the one before it.
    """

    response: Response
    loss: Callable[[Array, PyTree], Array] = field(metadata=STATIC)
    layers: tuple[int, ...] = field(metadata=STATIC)

    def __call__(self, key: Key, params: Params, batch: PyTree) -> tuple[Scalar, Params]:
        return jax.value_and_grad(self._value)(params, key, *batch)

    def _value(self, params: Params, key: Key, inputs: Inputs, targets: PyTree) -> Scalar:
        w, bonds, biases = params
        assert isinstance(bonds, Bonds)
        starts, count = np.cumsum([0, *self.layers]), len(self.layers)
        fields = jnp.split(project(inputs, w, len(biases)) + biases, starts[1:-1], axis=1)
        ends = np.sort(bonds.pairs, axis=1)
        layer = np.searchsorted(starts, ends, side="right") - 1
        ends = ends - starts[layer]

        def pull(x: list[Array], source: int, target: int) -> Array | float:
            if not 0 <= source < count:
                return 0.0
            own = np.flatnonzero(layer[:, 0] == min(source, target))
            a, b = ends[own].T if source < target else ends[own].T[::-1]
            return gather_sum(x[source], a, b, bonds.strengths[own], self.layers[target])

        x: list[Array] = []
        for i in range(count):
            x.append(self.response.mean(-fields[i] - pull(x, i - 1, i)))
        for i, each in enumerate(jax.random.split(key, count)):
            x[i] = self.response.draw(each, -fields[i] - pull(x, i - 1, i) - pull(x, i + 1, i))
        return self.loss(x[-1], targets)
