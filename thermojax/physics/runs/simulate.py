"""A run with constant parameters and inputs."""

from functools import partial
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from thermojax.physics.engine import divergence
from thermojax.physics.engine import parallel
from thermojax.physics.model import potential
from thermojax.physics.engine import stability
from thermojax.physics.model.bonds import Bonds
from thermojax.physics.model.clock import Clock
from thermojax.physics.engine.noise import trajectory_seeds
from thermojax.physics.engine.plan import Plan, Save
from thermojax.physics.model.potential import Landscape, Params, Physics
from thermojax.physics.shapes import Batch, Key, Number, Seeds
from thermojax.physics.engine.start import Start
from thermojax.physics.engine.loop import Driven, integrate
from thermojax.physics.trees import cast, is_concrete, working_dtype


class Run(NamedTuple):
    """The result of `simulate`, with a leading batch axis if the inputs had one.

    Attributes:
        final: `(N,)`, the state at the observation time.
        heat: Heat given to the bath, in the unit of `kT`'s value: V(start) − V(final) (Eq. 12),
            less any kinetic energy gained.
        path: `(saved times, N)`, or None if only the final state was asked for.
    """

    final: Float[Array, "*batch units"]
    heat: Float[Array, "*batch"]
    path: Float[Array, "*batch times units"] | None = None

    @property
    def diverged(self) -> Bool[Array, "*batch"]:
        """Which trajectories blew up. Their `final` and `heat` are NaN."""
        return jnp.isnan(self.heat)


Result = TypeVar("Result", Run, Driven)


def with_readout_noise(key: Key, run: Result, deviation: Number | None) -> Result:
    """The run as read by an instrument that adds Gaussian noise to the final state, if any."""
    if deviation is None:
        return run
    error = jax.random.normal(key, run.final.shape, run.final.dtype)
    return run._replace(final=run.final + deviation * error)


def simulate(
    key: Key,
    params: Params,
    inputs: ArrayLike,
    *,
    physics: Physics = Physics(),
    clock: Clock = Clock(),
    x0: ArrayLike | str = 0.0,
    v0: ArrayLike | None = None,
    save: Save = "final",
    integrator: str | None = None,
    noise: str = "gaussian",
    mesh: Mesh | None = None,
) -> Run:
    """Run the computer's Langevin dynamics (Eq. 3), one independent trajectory for each input.

        x ← x − μ ∂V(x) Δt + √(2 μ kT Δt) η

    Args:
        key: The source of all noise. A row's noise depends only on the key and the row's index.
        params: Couplings and biases.
        inputs: `(inputs,)`, or a batch `(B, inputs)`.
        physics: The units and the bath.
        clock: Observation time and step.
        x0: The initial state: a number, `(N,)` or `(B, N)`. Or `"thermal"`, for equilibrium with
            the inputs switched off.
        v0: With inertia, the initial velocities. By default zero, or thermal if `x0` is.
        save: What `Run.path` holds: nothing (`"final"`), all K + 1 states (`"path"`), or the
            states at a sequence of times.
        integrator: `"euler"` (the default), `"heun"` or `"semi-implicit"`. Units with inertia
            use `"baoab"`.
        noise: `"gaussian"`, the cheaper `"fast-gaussian"`, or `"two-point"` for ±1 increments.
        mesh: Devices, of one process or several, to share the batch. Each gets the whole result.

    Raises:
        DivergenceError: If a trajectory blows up; names a step that works. Under `jit`, `vmap`
            or `grad` nothing can be raised, and such a trajectory comes back as NaN.

    >>> params = Params.zeros(inputs=3, units=5)
    >>> simulate(jax.random.key(0), params, jnp.ones((8, 3)), save=[0.1, 0.2]).path.shape
    (8, 2, 5)
    """
    inputs, start = jnp.asarray(inputs), Start.of(x0, v0, physics)
    check_runnable(params, inputs, physics)
    start.check((*inputs.shape[:-1], len(params.biases)))
    plan = Plan.of(physics, clock, integrator, noise, save, mesh)
    plan = plan._replace(check_start=not (isinstance(x0, int | float) and x0 == 0))
    run = _simulate(key, params, inputs, physics, start, plan)
    if (failed := divergence.failed_rows(run.heat)) is None:
        return run

    rows = np.flatnonzero(failed)
    own = jax.tree.map(lambda a: np.asarray(a)[rows] if a.ndim == 2 else a, (inputs, start))

    def diverges(finer: Clock) -> Array:
        retry = plan._replace(clock=finer, save="final", mesh=None)
        return _simulate(key, params, own[0], physics, own[1], retry).diverged

    arguments = {"inputs": inputs, **start._asdict(), **params._asdict()}
    raise divergence.diagnose(failed, arguments, clock, len(rows) * len(params.biases), diverges)


def check_runnable(params: Params, inputs: Array, physics: Physics) -> None:
    """Raise an error unless these can be run, as far as their values can be seen."""
    potential.check_shapes(params, physics, inputs)
    if inputs.ndim > 2:
        raise ValueError(f"inputs must be (inputs,) or (batch, inputs), not {inputs.shape}")
    potential.check_range(physics, working_dtype(params, inputs))
    if is_concrete(params, physics):
        stability.check_bounded(params, physics)


@partial(jax.jit, static_argnames="plan")
def _simulate(
    key: Key, params: Params, inputs: Array, physics: Physics, start: Start, plan: Plan
) -> Run:
    rows = inputs if inputs.ndim == 2 else None
    return parallel.leave_sharding_to_compiler(
        partial(_run_rows, plan=plan), key, params, inputs, physics, start, rows_like=rows
    )


def _rows_at_once(units: int, sparse: bool) -> int:
    """Few enough for the state to stay in cache, and enough to be worth reading the couplings."""
    if sparse:
        return max(2**18 // units, 16)
    return max(2**20 // units, min(1024, 2**24 // units), 1)


def _run_rows(
    key: Key, params: Params, inputs: Array, physics: Physics, start: Start, plan: Plan
) -> Run:
    params, inputs, physics = cast((params, inputs, physics), working_dtype(params, inputs))
    landscape = Landscape.of(params, jnp.atleast_2d(inputs), physics)
    count, units = landscape.field.shape
    seeds = trajectory_seeds(key, count, parallel.first_row(key, (inputs, start), count))
    x0, v0 = start.spread(seeds, landscape._replace(field=params.biases))

    def chunk(seeds: Seeds, field: Batch, x0: Batch, v0: Batch | None) -> Run:
        constant = landscape._replace(field=field)
        run = integrate(seeds, lambda _: constant, x0, v0, plan)
        return Run(run.final, run.heat, run.path)

    limit = _rows_at_once(units, isinstance(params.couplings, Bonds))
    run = parallel.map_chunks(chunk, (seeds, landscape.field, x0, v0), limit, plan.mesh)
    return run if inputs.ndim == 2 else jax.tree.map(lambda array: array[0], run)
