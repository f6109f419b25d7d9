"""The one stepping loop."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh
from jax.typing import ArrayLike

from thermojax.physics import potential, stability
from thermojax.physics.clock import Clock
from thermojax.physics.integrators import INTEGRATORS, Integrator, kick_size
from thermojax.physics.noise import NOISES, Noise, trajectory_seeds
from thermojax.physics.parallel import map_rows
from thermojax.physics.potential import Landscape, Params, Physics
from thermojax.physics.trees import cast, is_concrete, working_dtype

T = TypeVar("T")
_CHUNK = 2**20  # rows × units in flight on a device: the state stays in cache
_BLOCK = 64  # steps between the states that a gradient keeps on a long clock


class Run(NamedTuple):
    """The result of `simulate`, with a leading batch axis if the inputs had one.

    Attributes:
        final: `(N,)`, the state at the observation time.
        heat: Heat given to the bath, V(start) − V(final) (Eq. 12), in the unit of `kT`'s value.
        path: `(saved times, N)`, or None if only the final state was asked for.
    """

    final: Array
    heat: Array
    path: Array | None = None

    @property
    def diverged(self) -> Array:
        """Which trajectories blew up. Their `final` and `heat` are NaN."""
        return jnp.isnan(self.heat)


def with_readout_noise(key: Array, run: Run, deviation: float | None) -> Run:
    """The run as read by an instrument that adds Gaussian noise to the final state, if any."""
    if deviation is None:
        return run
    error = jax.random.normal(key, run.final.shape, run.final.dtype)
    return run._replace(final=run.final + deviation * error)


class _Plan(NamedTuple):
    """Everything about a run that is fixed at compile time."""

    clock: Clock
    integrator: Integrator
    noise: Noise
    save: str | tuple[int, ...]
    mesh: Mesh | None


def simulate(
    key: Array,
    params: Params,
    inputs: ArrayLike,
    *,
    physics: Physics = Physics(),
    clock: Clock = Clock(),
    x0: ArrayLike = 0.0,
    save: str | Sequence[float] = "final",
    integrator: str = "euler",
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
        x0: The initial state: a number, `(N,)` or `(B, N)`.
        save: What `Run.path` holds: nothing (`"final"`), all K + 1 states (`"path"`), or the
            states at a sequence of times.
        integrator: `"euler"`, `"heun"` or `"semi-implicit"`.
        noise: `"gaussian"`, or `"two-point"` for cheap ±1 increments.
        mesh: Devices, of one process or several, to share the batch. Each gets the whole result.

    Raises:
        DivergenceError: If a trajectory blows up; names a step that works. Under `jit`, `vmap`
            or `grad` nothing can be raised, and such a trajectory comes back as NaN.

    >>> params = Params.zeros(inputs=3, units=5)
    >>> simulate(jax.random.key(0), params, jnp.ones((8, 3)), save=[0.1, 0.2]).path.shape
    (8, 2, 5)
    """
    inputs, x0 = jnp.asarray(inputs), jnp.asarray(x0)
    potential.check_shapes(params, physics, inputs)
    if inputs.ndim > 2:
        raise ValueError(f"inputs must be (inputs,) or (batch, inputs), not {inputs.shape}")
    shape = (*inputs.shape[:-1], len(params.biases))
    if x0.shape not in ((), shape[-1:], shape):
        raise ValueError(f"x0 must be a number or have shape {shape}, not {x0.shape}")
    if is_concrete(params, physics):
        stability.check_bounded(params, physics)
    plan = _Plan(
        clock,
        _choose("integrator", integrator, INTEGRATORS),
        _choose("noise", noise, NOISES),
        _saved_steps(save, clock),
        mesh,
    )
    run = _simulate(key, params, inputs, physics, x0, plan)
    if is_concrete(run) and np.isnan(run.heat).any():
        raise _diagnose(key, params, inputs, physics, x0, plan, np.isnan(run.heat))
    return run


def _choose(what: str, name: str, options: Mapping[str, T]) -> T:
    if name not in options:
        raise ValueError(f"unknown {what} {name!r}: choose from {', '.join(options)}")
    return options[name]


def _saved_steps(save: str | Sequence[float], clock: Clock) -> str | tuple[int, ...]:
    if not isinstance(save, str) and np.ndim(save) == 1 and len(save):
        return tuple(clock.step_at(time) for time in np.asarray(save).tolist())
    if not isinstance(save, str) or save not in ("final", "path"):
        raise ValueError(f"save must be 'final', 'path' or a sequence of times, not {save!r}")
    return save


@partial(jax.jit, static_argnames="plan")
def _simulate(
    key: Array, params: Params, inputs: Array, physics: Physics, x0: Array, plan: _Plan
) -> Run:
    dtype = working_dtype(params, inputs)
    params, inputs, physics, x0 = cast((params, inputs, physics, x0), dtype)
    couplings = potential.symmetric(params.couplings)
    fields = potential.input_field(params, jnp.atleast_2d(inputs))

    def one(seed: Array, field: Array, own_start: Array | None) -> Run:
        start = jnp.broadcast_to(x0, field.shape) if own_start is None else own_start
        return _trajectory(seed, Landscape(physics, couplings, field), start, plan)

    rows = trajectory_seeds(key, len(fields)), fields, x0 if x0.ndim == 2 else None
    run = map_rows(one, rows, max(_CHUNK // fields.shape[1], 1024), plan.mesh)
    return run if inputs.ndim == 2 else jax.tree.map(lambda array: array[0], run)


def _trajectory(seed: Array, landscape: Landscape, x0: Array, plan: _Plan) -> Run:
    dt, steps = plan.clock.dt, jnp.arange(plan.clock.steps, dtype=jnp.uint32)
    size = kick_size(landscape.physics, dt)
    chosen, order = np.unique(() if isinstance(plan.save, str) else plan.save, return_inverse=True)

    def step(carry: tuple[Array, Array, Array], k: Array) -> tuple[Any, Array | None]:
        x, store, saved = carry
        eta, store = plan.noise.draw(seed, k, store)
        x = plan.integrator.step(landscape, x, dt, size * eta.astype(x.dtype))
        if len(chosen):  # a slot is overwritten until its time has come
            slot = jnp.sum(jnp.asarray(chosen, jnp.uint32) <= k)
            saved = lax.dynamic_update_index_in_dim(saved, x, slot, 0)
        return (x, store, saved), x if plan.save == "path" else None

    store = jax.eval_shape(lambda: plan.noise.store(seed, steps[0], len(x0)))
    start = x0, jnp.zeros(store.shape, store.dtype), jnp.tile(x0, (len(chosen) + 1, 1))
    (x, _, saved), path = _scan(step, start, steps)
    if plan.save == "path":
        path = jnp.concatenate([x0[None], path])
    elif len(chosen):
        path = saved[order]

    heat = landscape.energy(x0) - landscape.energy(x)  # Eq. 12 telescopes
    unstable = stability.is_unstable(*lax.stop_gradient((landscape, x)), dt, plan.integrator)
    spoil = jnp.where(unstable | ~jnp.isfinite(heat), jnp.nan, 0).astype(x.dtype)
    return jax.tree.map(lambda array: array + spoil, Run(x, heat, path))


def _scan(step: Callable[[T, Array], tuple[T, Any]], carry: T, xs: Array) -> tuple[T, Any]:
    """`lax.scan` whose gradient recomputes blocks of steps, in logarithmic memory."""
    if len(xs) <= 4 * _BLOCK:
        return lax.scan(step, carry, xs)
    whole = len(xs) // _BLOCK * _BLOCK
    block = jax.checkpoint(partial(lax.scan, step), prevent_cse=False)
    carry, head = _scan(block, carry, xs[:whole].reshape(-1, _BLOCK, *xs.shape[1:]))
    carry, tail = lax.scan(step, carry, xs[whole:])
    return carry, jax.tree.map(
        lambda a, b: jnp.concatenate([a.reshape(whole, *a.shape[2:]), b]), head, tail
    )


def _diagnose(
    key: Array,
    params: Params,
    inputs: Array,
    physics: Physics,
    x0: Array,
    plan: _Plan,
    failed: np.ndarray,
) -> Exception:
    """Find why trajectories came back as NaN, by rerunning them with ever shorter steps."""
    for name, value in {"inputs": inputs, "x0": x0, **params._asdict()}.items():
        if len(bad := np.argwhere(~np.isfinite(np.atleast_1d(value)))):
            return ValueError(f"{name} holds NaN or infinity, first at index {bad[0].tolist()}")
    rows = np.flatnonzero(failed)
    inputs, x0 = jnp.atleast_2d(inputs)[rows], x0[rows] if x0.ndim == 2 else x0
    what = f"{len(rows)} of {failed.size} trajectories diverged at dt = {plan.clock.dt:g}"
    for divisor in (2, 5, 10, 20, 50, 100, 1_000, 10_000):
        finer = Clock(plan.clock.duration, plan.clock.dt / divisor)
        if divisor > 10 and finer.steps * len(rows) * len(params.biases) > 5e9:
            break
        retry = plan._replace(clock=finer, save="final", mesh=None)
        if not _simulate(key, params, inputs, physics, x0, retry).diverged.any():
            return stability.DivergenceError(
                f"{what}: the step is too long for forces this stiff (μ·dt·V″ must stay below 2); "
                f"use dt = {finer.dt / 2:.8g}, half the longest step found to be stable"
            )
    return stability.DivergenceError(
        f"{what} and at every shorter step tried: the potential is unbounded or undefined where "
        "they went, or the inputs or couplings are far too large"
    )
