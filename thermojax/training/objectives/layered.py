"""A fast stand-in for `Pathwise` on layers, each of which settles before the next one moves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from thermojax.physics.model import Params, Physics
from thermojax.physics.model.bonds import Bonds
from thermojax.physics.model.potential import onsite_energy
from thermojax.physics.model.sparse import Sparse
from thermojax.physics.running.readout import read_out
from thermojax.physics.running.stream import fade_end
from thermojax.plumbing.shapes import Key, Number, Scalar
from thermojax.plumbing.trees import STATIC
from thermojax.training.objectives.pathwise import Pathwise
from thermojax.training.objectives.response import Response

Link = tuple[Callable[[Array], Array], Callable[[Array], Array]]  # forces forward, and back


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Layered:
    """The loss and heat of layers of `Bonds`, from the units' `Response`, in units of kT.

    Attributes:
        loss: `(outputs, targets) -> number`.
        sizes: The number of units in each layer, in order. The last layer is the outputs.
        response: Where one unit ends, against the force on it.
        physics: The units, for their own potential.
        fade_time: For a stream, how long each input takes to fade in.
        readout_noise: The standard deviation of Gaussian noise added to the outputs.
        walls: Each unit's J4 over the design's.
        sweeps: Bonds pull both ways, so the layers are settled in turn this many times, each with
            the next one's pull from the sweep before. In a stream they begin from another row's.
    """

    loss: Callable[[PyTree, PyTree], Array] = field(metadata=STATIC)
    sizes: tuple[int, ...] = field(metadata=STATIC)
    response: Response
    physics: Physics
    fade_time: Number | None = None
    readout_noise: Number | None = None
    walls: PyTree = 1.0
    sweeps: int = field(default=3, metadata=STATIC)

    @classmethod
    def standing_for(cls, key: Key, real: Pathwise, sizes: tuple[int, ...]) -> "Layered":
        """A stand-in with the loss, units, clock and fade of the `real` objective."""
        time = None if real.fade is None else fade_end(real.fade) * real.clock.duration
        response = Response.measure(key, real.physics, real.clock)
        return cls(real.loss, sizes, response, real.physics, time)

    def __call__(self, key: Key, params: PyTree, batch: PyTree) -> tuple[Scalar, PyTree]:
        return jax.value_and_grad(lambda p: self.loss_and_heat(key, p, batch)[0])(params)

    def on_chip(self, physics: Physics, readout_noise: Number | None) -> "Layered":
        """Adapt to a chip. All units keep one response, but a larger J4 scales the force down."""
        j4 = jnp.where(
            jnp.greater(self.physics.j4, 0), physics.j4 / jnp.maximum(self.physics.j4, 1e-30), 1
        )
        return replace(self, readout_noise=readout_noise, walls=j4)

    def loss_and_heat(self, key: Key, params: PyTree, batch: PyTree) -> tuple[Scalar, Scalar]:
        (inputs, targets), response = batch, self.response
        first, links = self.forces(params, inputs)
        every = jnp.broadcast_to(jnp.asarray(self.walls, first.dtype), sum(self.sizes))
        walls = jnp.split(every[:, None], np.cumsum(self.sizes[:-1]))

        def sweep(before: list[Array], noisy: bool = False) -> tuple[list[Array], list[Array]]:
            forces: list[Array] = []
            states: list[Array] = []
            for i, each in enumerate(jax.random.split(key, len(self.sizes))):
                force = links[i - 1][0](states[-1]) if i else first
                forces.append(force + links[i][1](before[i + 1]) if before[i + 1 :] else force)
                felt = forces[-1] * (1 / walls[i])
                states.append(response.draw(each, felt) if noisy else response.mean(felt))
            return forces, states

        states = sweep([])[1]
        if self.fade_time is not None and self.sweeps > 1:
            states = [jnp.roll(x, 1, axis=1) for x in jax.lax.stop_gradient(sweep(states)[1])]
        for remaining in reversed(range(self.sweeps)):
            forces, states = sweep(states, noisy=not remaining)
        x, heat = states[-1].T, sum(self._heat(force).sum() for force in forces) / len(inputs)
        x = read_out(jax.random.fold_in(key, 1), x, self.readout_noise)
        return self.loss(x, targets), jnp.asarray(heat)

    def forces(self, params: Params, inputs: Array) -> tuple[Array, Sequence[Link]]:
        """The forces on the first layer, `(units, rows)`, and the `Link`s between layers."""
        (w, j, b), edges = params, np.cumsum([0, *self.sizes])
        assert isinstance(j, Bonds)

        def felt(bonds: Bonds, bias: Array, x: Array) -> Array:
            return -bias[:, None] - Sparse.of(bonds, len(bias), False).times(x, 0)

        def link(low: int, middle: int, high: int) -> Link:
            own = np.flatnonzero((low <= j.pairs[:, 0]) & (j.pairs[:, 0] < middle))
            pairs, strengths = j.pairs[own] - [low, middle], j.strengths[own]
            push = partial(felt, Bonds(pairs, strengths), b[middle:high])
            return push, partial(felt, Bonds(pairs[:, ::-1], strengths), 0 * b[low:middle])

        links = [link(*edges[i : i + 3]) for i in range(len(self.sizes) - 1)]
        return felt(w, b[: edges[1]], inputs.T), links  # type: ignore[arg-type]

    def _heat(self, force: Array) -> Array:
        """Each unit's heat. In a stream, the previous input is the batch's previous row."""
        x = self.response.mean(force)
        if self.fade_time is None:
            return force * x - onsite_energy(self.physics, x)
        push, move, drag = (
            jnp.abs(a - jnp.roll(a, 1, axis=1)) for a in (force, x, self.response.drag(force))
        )
        # Between the limits of a slow fade, push·drag/time, and a sudden one, push·move/2.
        return push * move * drag / (self.fade_time * move + 2 * drag + 1e-6)
