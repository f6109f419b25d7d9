"""A run with constant parameters and inputs."""

from dataclasses import replace
from typing import Any, Literal, Unpack, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from thermojax.physics.engine import stability
from thermojax.physics.engine.control import Feedback
from thermojax.physics.engine.integrators import Integrator
from thermojax.physics.engine.loop import begin, integrate
from thermojax.physics.engine.noise import trajectory_seeds
from thermojax.physics.engine.plan import Plan, Save
from thermojax.physics.engine.results import Books, Run, as_run
from thermojax.physics.engine.start import Start
from thermojax.physics.model import Clock, Landscape, Physics
from thermojax.physics.model.checking import by_name, checked_model
from thermojax.physics.model.couplings import is_sparse
from thermojax.physics.model.potential import NEEDS_DRIVE, is_network, unit_count
from thermojax.physics.running import diagnosis
from thermojax.physics.running.options import RunOptions, Until
from thermojax.plumbing import parallel
from thermojax.plumbing.shapes import Batch, Key, Seeds
from thermojax.plumbing.trees import is_concrete, working_dtype


class _Options(RunOptions, total=False):
    physics: Physics
    x0: ArrayLike | str
    v0: ArrayLike | None
    until: Until | None


@overload
def simulate(
    key: Key,
    params: PyTree,
    inputs: ArrayLike,
    *,
    books: Literal[False] = False,
    **options: Unpack[_Options],
) -> Run: ...
@overload
def simulate(
    key: Key,
    params: PyTree,
    inputs: ArrayLike,
    *,
    books: Literal[True],
    **options: Unpack[_Options],
) -> Books: ...
@overload
def simulate(
    key: Key, params: PyTree, inputs: ArrayLike, *, books: bool, **options: Unpack[_Options]
) -> Run | Books: ...
def simulate(
    key: Key,
    params: PyTree,
    inputs: ArrayLike,
    *,
    physics: Physics = Physics(),
    clock: Clock = Clock(),
    x0: ArrayLike | str = 0.0,
    v0: ArrayLike | None = None,
    save: Save = "final",
    integrator: str | Integrator | None = None,
    noise: str = "gaussian",
    mesh: Mesh | None = None,
    books: bool = False,
    until: Until | None = None,
) -> Run | Books:
    """Integrate the computer's Langevin equation, one independent trajectory for each input.

    By default each of the clock's K steps is an Euler-Maruyama step (Eq. 3), with noise η of unit
    variance for each of the N units:

        x ← x − μ ∂V(x) Δt + √(2 μ kT Δt) η

    Args:
        key: The source of all noise. A row's noise depends only on the key and the row's index.
        params: The network's `Params`, or any pytree for `physics.energy`.
        inputs: `(inputs,)`, or a batch `(B, inputs)`. For B runs with no inputs, `(B, 0)`.
        physics: The model and the bath. By default the paper's quartic units at kT = 1.
        clock: The observation time and the step. By default 0.2, in steps of 0.001.
        x0: The initial state: a number (by default 0), `(N,)` or `(B, N)`. Or `"thermal"`, for a
            draw from the Boltzmann distribution with the inputs set to zero.
        v0: With inertia, the initial velocities: a number, `(N,)` or `(B, N)`. By default zero, or
            Maxwell-distributed if `x0` is `"thermal"`.
        save: What the result's `path` holds: nothing (`"final"`, the default), all K + 1 states
            (`"path"`), or the states at a sequence of times, which are multiples of the step.
        integrator: `"euler"` (Euler-Maruyama, the default), `"heun"`, `"semi-implicit"`,
            `"leimkuhler-matthews"`, `"exact"` for linear units, or an `integrators.Integrator`.
            Units with inertia use `"baoab"`.
        noise: The distribution of the increments η: `"gaussian"` (the default), the cheaper and
            approximate `"fast-gaussian"`, or `"two-point"` for ±1.
        mesh: A `jax.sharding.Mesh` of devices, of one process or several, to share the batch. Each
            gets the whole result. By default the batch is not split.
        books: Whether to return `Books`, the energy accounting: the work, heat, entropy and
            velocities at the saved times. Off by default.
        until: `until(x)`, one truth value that says whether a state `(N,)` ends its trajectory,
            which then stays as it is. The result's `stopped_at` is the first-passage time. Such a
            run has no gradient. By default every trajectory runs to the end.

    Returns:
        A `Run`, with the `final` state `(N,)`, the `heat` given to the baths in the unit of kT's
            value, and the `path` `(saved times, N)`. With `books=True`, the `Books`. For a batch,
            every array has a leading axis B.

    Raises:
        ValueError: If shapes do not fit, an argument holds NaN or infinity, an option is unknown or
            does not suit the units, V is not bounded below, or a thermal start is asked of a model
            that has no equilibrium.
        TypeError: If the network's `params` are not `Params`, an argument changes with time (use
            `drive`), or a run with `until` is differentiated.
        DivergenceError: If a trajectory blows up; the message names a step that works. Under `jit`,
            `vmap` or `grad` nothing can be raised, so the trajectory is NaN and the result's
            `failure` says why.

    >>> from thermojax import Params
    >>> params = Params.zeros(inputs=3, units=5)
    >>> simulate(jax.random.key(0), params, jnp.ones((8, 3)), save=[0.1, 0.2]).path.shape
    (8, 2, 5)
    """
    plan = Plan.of(physics, clock, save, integrator, noise, mesh, books)
    return simulate_by(plan, key, params, inputs, physics, x0, v0, until)


def simulate_by(
    plan: Plan,
    key: Key,
    params: PyTree,
    inputs: Any,
    physics: Physics,
    x0: Any = 0,
    v0: Any = None,
    until: Until | None = None,
) -> Any:
    """`simulate`, for a caller that has already gathered its options into a `Plan`."""
    inputs, start = as_inputs(inputs), Start.of(x0, v0, physics)
    params, physics = check_runnable(params, inputs, physics)
    units = unit_count(params, physics)
    plan = plan.stopping(until, units, working_dtype(params, inputs))
    plan = plan if until is not None else with_bounds_checked(plan, params, physics)
    at_origin = isinstance(x0, int | float) and x0 == 0
    plan = replace(plan, check_start=not (at_origin and is_network(physics)))
    start.check((*inputs.shape[:-1], units))
    arguments = {"inputs": inputs, **start.given, **by_name(params)}
    if start.x0 is None:
        off, count = np.zeros(inputs.shape[-1], inputs.dtype), len(jnp.atleast_2d(inputs))
        start = start.drawn(key, params, jnp.asarray(off), physics, count, (inputs, start))

    def rerun(finer: Clock, rows: np.ndarray) -> Run:
        own = jax.tree.map(lambda a: np.asarray(a)[rows] if a.ndim == 2 else a, (inputs, start))
        return _simulate(key, params, own[0], physics, own[1], plan.retried(finer))

    run = _simulate(key, params, inputs, physics, start, plan)
    run = run if until is None else without_gradient(run)
    return diagnosis.checked(run, arguments, plan.clock, rerun)


def as_inputs(inputs: Any) -> Array:
    if callable(inputs) or isinstance(inputs, Feedback):
        raise TypeError(NEEDS_DRIVE)
    return jnp.asarray(inputs)


def check_runnable(params: PyTree, inputs: Array, physics: Physics) -> tuple[PyTree, Physics]:
    """Check and prepare the model with `checked_model`, and refuse inputs of over two axes."""
    checked = checked_model(params, inputs, physics)
    if inputs.ndim > 2:
        raise ValueError(f"inputs must be (inputs,) or (batch, inputs), not {inputs.shape}")
    return checked


def with_bounds_checked(plan: Plan, params: PyTree, physics: Physics) -> Plan:
    """Check that V is bounded below, as far as can be seen now, and leave the rest to the run."""
    stability.check_bounded(params, physics)
    done = is_concrete(params, physics) and physics.potential is None
    return replace(plan, check_floor=plan.check_floor and not done)


@jax.custom_jvp
def without_gradient(run: PyTree) -> PyTree:
    """The run unchanged, except that differentiating it raises a TypeError."""
    return run


@without_gradient.defjvp
def _refuse(primals: PyTree, tangents: PyTree) -> PyTree:
    raise TypeError(
        "a run with `until` has no gradient: its stopping time moves in jumps, which a derivative "
        "would miss. Reweight saved paths with `action(..., stopped_at=...)`, or use finite "
        "differences"
    )


@jax.jit
def _simulate(*arguments: Any) -> Any:
    rows = arguments[2] if arguments[2].ndim == 2 else None
    return parallel.leave_sharding_to_compiler(_run_rows, *arguments, rows_like=rows)


def _run_rows(
    key: Key, params: PyTree, inputs: Array, physics: Physics, start: Start, plan: Plan
) -> Run | Books:
    landscape, dt = Landscape.of(params, jnp.atleast_2d(inputs), physics), plan.clock.dt
    count = len(landscape.rows)
    seeds = trajectory_seeds(key, count, parallel.first_row(key, (inputs, start), count))
    x0, v0 = start.spread(count, landscape)

    def chunk(seeds: Seeds, rows: Array, x0: Batch, v0: Batch | None) -> Run | Books:
        course = landscape.with_rows(rows).arranged(len(seeds) >= plan.tuning.wide)
        _, run = integrate(seeds, course, begin(seeds, course, x0, v0, plan, dt), plan, dt)
        return run if isinstance(run, Books) else as_run(run)

    sparse = physics.energy is None and is_sparse(params.couplings)
    limit = plan.tuning.rows_at_once(landscape.units, sparse)
    run = parallel.map_chunks(chunk, (seeds, landscape.rows, x0, v0), limit, plan.mesh)
    run = start.blamed(run)
    return run if inputs.ndim == 2 else jax.tree.map(lambda array: array[0], run)
