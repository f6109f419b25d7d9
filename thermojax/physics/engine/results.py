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
        """The `Failure` of each run. Outside `jit`, it is an error instead."""
        return jnp.asarray(vars(self)["failure"]).astype(jnp.int32)

    @property
    def doubts(self) -> Int[Array, "*batch"]:
        """The `Doubt`s of each run. Outside `jit`, each is a warning too."""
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
        """With these `Doubt`s as well."""
        return self._replace(doubts=(self.doubts | doubts).astype(self.heat.dtype))


class _Run(NamedTuple):
    final: Float[Array, "*batch units"]
    heat: Float[Array, "*batch"]
    path: Float[Array, "*batch times units"] | None = None


class Run(_Trajectories, _Run):  # type: ignore[misc]
    """The result of `simulate`, with a leading batch axis if the inputs had one.

    It unpacks to `final, heat, path`. The other attributes are its status.

    Attributes:
        final: `(N,)`, the state at the observation time.
        heat: Heat given to the baths, in the unit of `kT`'s value: V(start) − V(final) (Eq. 12),
            less any kinetic energy gained, plus the work of any non-conservative force.
        path: `(saved times, N)`, or None if only the final state was asked for.
        failure: The trajectory's `Failure`, as an integer.
        diverged: Whether it has one. All its results are then NaN.
        doubts: Its `Doubt`s, as the bits of an integer.
        stopped_at: With `until`, the time at which it stopped, or infinity if it never did.
        measurements: With `protocols.feedback` in `drive`, `(times, inputs)`: the inputs that the
            controller set after each measurement.
    """


class _Driven(NamedTuple):
    final: Float[Array, "*batch units"]
    work: Float[Array, "*batch"]
    heat: Float[Array, "*batch"]
    path: Float[Array, "*batch times units"] | None = None
    velocity: Float[Array, "*batch units"] | None = None


class Driven(_Trajectories, _Driven):  # type: ignore[misc]
    """The result of `drive` or `stream`. It unpacks to the fields below, and has a `Run`'s status.

    Energies are in the unit of `kT`'s value. For each trajectory, work − heat is the change in
    the units' energy: V, and with inertia the kinetic energy too.

    Attributes:
        final: `(N,)`, the state at the end, with a leading batch axis if there was a batch.
        work: Work done on the units by changing their potential, and by any non-conservative force.
        heat: Heat given to the baths.
        path: `(saved times, N)`, or None if only the final state was asked for.
        velocity: `(N,)` at the end, or None for units without inertia.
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
    """The result of a run with `books=True`. It unpacks to these fields, and has a `Run`'s status.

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

    def _one_heat_each(self) -> Array:
        return jnp.asarray(self.heat)[..., 0] if np.ndim(self.heat) else jnp.asarray(self.heat)


Result = TypeVar("Result", bound=Run | Driven | Books)


def as_run(run: Driven) -> Run:
    """Without its work and velocities."""
    return Run(run.final, run.heat, run.path, **vars(run))
