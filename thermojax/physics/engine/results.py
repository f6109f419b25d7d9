"""What a run returns."""

from typing import ClassVar, NamedTuple, Self, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, PyTree

from thermojax.compat.failures import cause_in
from thermojax.physics.engine.faults import Failure, blanked
from thermojax.plumbing.extended import Extended
from thermojax.plumbing.trees import is_float


class Status(Extended):
    """A result whose extras include the codes `failure` and `doubts`.

    They are stored as floats, so that `jax.jacobian` takes a whole result.
    """

    _extras: ClassVar[tuple[str, ...]] = "failure", "doubts"

    @property
    def failure(self) -> Int[Array, "*batch"]:
        """The `Failure` of each run, as an integer. Outside `jit`, a failure raises instead."""
        return jnp.asarray(vars(self)["failure"]).astype(jnp.int32)

    @property
    def doubts(self) -> Int[Array, "*batch"]:
        """The `Doubt`s of each run, as an integer's bits. Outside `jit`, each is a warning too."""
        return jnp.asarray(vars(self)["doubts"]).astype(jnp.int32)


class _Trajectories(Status):
    """What `Run`, `Driven` and `Books` hold besides the fields that they unpack to."""

    _extras = *Status._extras, "stopped_at", "measurements"
    heat: PyTree
    stopped_at: Float[Array, "*batch"] | None
    measurements: Float[Array, "*batch times inputs"] | None

    @property
    def diverged(self) -> Bool[Array, "*batch"]:
        """Which trajectories failed. All their results are NaN."""
        return self.failure != int(Failure.NONE)

    def _default(self, name: str) -> PyTree:
        if name not in ("failure", "doubts"):
            return None
        if not (isinstance(self.heat, Array | np.ndarray | np.generic) and is_float(self.heat)):
            return self.heat  # such as an axis for `vmap`
        heat = self._one_heat_each()
        if name != "failure":
            return jnp.zeros_like(heat)
        return cause_in(heat, int(Failure.UNKNOWN)).astype(heat.dtype)

    def _one_heat_each(self) -> Array:
        return jnp.asarray(self.heat)

    def _failed(self, failure: Int[Array, "..."]) -> Self:
        """With these `Failure`s, and NaN in all the results of the rows that have one."""
        names = *self._fields, "stopped_at", "measurements"
        results = blanked(failure > 0, {name: getattr(self, name) for name in names})
        return self._replace(**results, failure=failure.astype(self.heat.dtype))

    def _doubted(self, doubts: Int[Array, "..."]) -> Self:
        """The same result, with these `Doubt`s added to those that it has."""
        return self._replace(doubts=(self.doubts | doubts).astype(self.heat.dtype))


class _Run(NamedTuple):
    final: Float[Array, "*batch units"]
    heat: Float[Array, "*batch"]
    path: Float[Array, "*batch times units"] | None = None


class Run(_Trajectories, _Run):  # type: ignore[misc]
    """The result of `simulate`. For a batch of inputs, every array has a leading axis B.

    It unpacks to `final, heat, path`. The other attributes are its status.

    Attributes:
        final: `(N,)`, the state at the observation time.
        heat: A scalar, the heat given to the baths, in the unit of `kT`'s value: V(start) −
            V(final) (Eq. 12), less any kinetic energy gained, plus the work of any non-conservative
            force.
        path: `(saved times, N)`, or None if only the final state was asked for.
        failure: The trajectory's `Failure`, as an integer. It is 0 if the trajectory is sound.
        diverged: Whether the trajectory failed. All its results are then NaN.
        doubts: The trajectory's `Doubt`s, as the bits of an integer.
        stopped_at: With `until`, the first-passage time, or infinity if the trajectory never
            stopped. Otherwise None.
        measurements: None, since only `drive` takes feedback.
    """


class _Driven(NamedTuple):
    final: Float[Array, "*batch units"]
    work: Float[Array, "*batch"]
    heat: Float[Array, "*batch"]
    path: Float[Array, "*batch times units"] | None = None
    velocity: Float[Array, "*batch units"] | None = None


class Driven(_Trajectories, _Driven):  # type: ignore[misc]
    """The result of `drive` or `stream`. It unpacks to `final, work, heat, path, velocity`.

    Every array has a leading axis for a batch's runs, or for a stream's rows. Energies are in the
    unit of `kT`'s value. For each trajectory, work − heat is the change in the units' energy: V,
    and with inertia the kinetic energy too.

    Attributes:
        final: `(N,)`, the state at the end.
        work: A scalar, the work done on the units by changing their potential, and by any
            non-conservative force.
        heat: A scalar, the heat given to the baths.
        path: `(saved times, N)`, or None if only the final state was asked for.
        velocity: `(N,)` at the end, or None for units without inertia.
        failure: The trajectory's `Failure`, as an integer. It is 0 if the trajectory is sound.
        diverged: Whether the trajectory failed. All its results are then NaN.
        doubts: The trajectory's `Doubt`s, as the bits of an integer.
        stopped_at: With `until`, the first-passage time, or infinity if the trajectory never
            stopped. Otherwise None.
        measurements: With `protocols.feedback` in `drive`, `(measurements, inputs)`: the inputs
            that the controller set after each measurement. Otherwise None.
    """


class _Books(NamedTuple):
    final: Float[Array, "*batch units"]
    work: Float[Array, "*batch times"]
    heat: Float[Array, "*batch times"]
    path: Float[Array, "*batch times units"]
    velocity: Float[Array, "*batch times units"] | None
    bath_heat: Float[Array, "*batch times units"]
    entropy: Float[Array, "*batch times"]


class Books(_Trajectories, _Books):  # type: ignore[misc]
    """The energy accounting of a run with `books=True`: its work, heat and entropy over time.

    It holds what a run that ended at each saved time would report, or with `save="final"` at the
    one last time. Work, heat and entropy are totals since t = 0, and energies are in the unit of
    `kT`'s value. Every array has a leading axis for a batch's runs, or for a stream's rows. It
    unpacks to the first seven attributes.

    Attributes:
        final: `(N,)`, the state at the end.
        work: `(saved times,)`, done on the units by changing their potential, and by any
            non-conservative force.
        heat: `(saved times,)`, given to all the baths together.
        path: `(saved times, N)`, the positions.
        velocity: `(saved times, N)`, or None for units without inertia.
        bath_heat: `(saved times, N)`, the heat that each unit gave to its own bath.
        entropy: `(saved times,)`, the baths' gain in entropy: Σ heat/kT over the baths and steps,
            in units of k_B, with any `injected_kT` counted in the kT. It is infinite if that is
            zero.
        failure: The trajectory's `Failure`, as an integer. It is 0 if the trajectory is sound.
        diverged: Whether the trajectory failed. All its results are then NaN.
        doubts: The trajectory's `Doubt`s, as the bits of an integer.
        stopped_at: With `until`, the first-passage time, or infinity if the trajectory never
            stopped. Otherwise None.
        measurements: With `protocols.feedback` in `drive`, `(measurements, inputs)`: the inputs
            that the controller set after each measurement. Otherwise None.
    """

    def _one_heat_each(self) -> Array:
        return jnp.asarray(self.heat)[..., 0] if np.ndim(self.heat) else jnp.asarray(self.heat)


Result = TypeVar("Result", bound=Run | Driven | Books)


def as_run(run: Driven) -> Run:
    """The `Run` that is left when a `Driven` drops its work and velocities."""
    return Run(run.final, run.heat, run.path, **vars(run))
