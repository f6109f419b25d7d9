"""The books of work and heat, and the results that report them."""

from typing import NamedTuple, TypeVar

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from thermojax.physics.engine.faults import failure_in
from thermojax.physics.model import Landscape
from thermojax.physics.model.potential import onsite_energy
from thermojax.plumbing.shapes import States


class Run(NamedTuple):
    """The result of `simulate`, with a leading batch axis if the inputs had one.

    Attributes:
        final: `(N,)`, the state at the observation time.
        heat: Heat given to the baths, in the unit of `kT`'s value: V(start) − V(final) (Eq. 12),
            less any kinetic energy gained.
        path: `(saved times, N)`, or None if only the final state was asked for.
    """

    final: Float[Array, "*batch units"]
    heat: Float[Array, "*batch"]
    path: Float[Array, "*batch times units"] | None = None

    @property
    def diverged(self) -> Bool[Array, "*batch"]:
        """Which trajectories failed. All their results are NaN."""
        return jnp.isnan(self.heat)

    @property
    def failure(self) -> Int[Array, "*batch"]:
        """Why: each trajectory's `Failure`."""
        return failure_in(self.heat)


class Driven(NamedTuple):
    """The result of `drive` or `stream`, which has `diverged` and `failure` as a `Run` has.

    Energies are in the unit of `kT`'s value. For each trajectory, work − heat is the change in
    the units' energy: V, and with inertia the kinetic energy too.

    Attributes:
        final: `(N,)`, the state at the end, with a leading batch axis if there was a batch.
        work: Work done on the computer by changing its potential.
        heat: Heat given to the baths.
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
        return jnp.isnan(self.heat)

    @property
    def failure(self) -> Int[Array, "*batch"]:
        return failure_in(self.heat)


class Books(NamedTuple):
    """The result of any run with `books=True`, which has `diverged` and `failure` as a `Run` has.

    It holds what a run that ended at each saved time would report, or with `save="final"` at the
    one last time. Work, heat and entropy are totals since t = 0.

    Attributes:
        final: `(N,)`, the state at the end, with a leading batch axis if there was a batch.
        work: `(saved times,)`.
        heat: `(saved times,)`, given to all the baths.
        path: `(saved times, N)`.
        velocity: `(saved times, N)`, or None for units without inertia.
        bath_heat: `(saved times, N)`, what each unit gave to its own bath.
        entropy: `(saved times,)`: Σ heat/kT over the baths and steps, in units of k_B, with any
            `injected_kT` counted in the kT. It is infinite if that is zero.
    """

    final: Float[Array, "*batch units"]
    work: Float[Array, "*batch times"]
    heat: Float[Array, "*batch times"]
    path: Float[Array, "*batch times units"]
    velocity: Float[Array, "*batch times units"] | None
    bath_heat: Float[Array, "*batch times units"]
    entropy: Float[Array, "*batch times"]

    @property
    def diverged(self) -> Bool[Array, "*batch"]:
        return jnp.isnan(self.heat[..., 0])

    @property
    def failure(self) -> Int[Array, "*batch"]:
        return failure_in(self.heat[..., 0])


Result = TypeVar("Result", bound=Run | Driven | Books)


def total_energy(landscape: Landscape, x: States, v: States | None) -> Array:
    return jnp.sum(landscape.energies(x) + _kinetic(landscape, v), landscape.axis)


def _kinetic(landscape: Landscape, v: States | None) -> PyTree:
    return 0 if v is None else v * (landscape.physics.mass * v) / 2


def switch(before: Landscape, after: Landscape, x: States, v: PyTree) -> tuple[States, PyTree]:
    """The work of going to another frame, and the new velocities. A new mass keeps the momentum."""
    work = before.switching_work(after, x)
    if v is None or after.physics is before.physics:
        return work, v
    old, new = before.physics.mass, after.physics.mass
    switched = v * jnp.where(new > 0, old / jnp.where(new > 0, new, 1), 1)
    return work + (_kinetic(after, switched) - _kinetic(before, v)), switched


def bath_heat(landscape: Landscape, x: States, move: States, v: PyTree, new_v: PyTree) -> States:
    """What each unit gives to its bath: force ∘ move in Stratonovich's sense, less its own gain."""
    own = onsite_energy(landscape.physics, x) - onsite_energy(landscape.physics, x + move)
    pushed = move * (landscape.field + landscape.neighbours(x + move / 2))
    return own - pushed + (_kinetic(landscape, v) - _kinetic(landscape, new_v))
