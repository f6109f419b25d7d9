"""A run in which parameters, inputs or physics change with time."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh
from jaxtyping import Bool, PyTree
from numpy.typing import ArrayLike

from thermojax.physics.engine import divergence
from thermojax.physics.engine import parallel
from thermojax.physics.model import potential
from thermojax.physics.engine import stability
from thermojax.physics.model.clock import Clock
from thermojax.physics.engine.noise import trajectory_seeds
from thermojax.physics.engine.plan import Plan, Save
from thermojax.physics.shapes import Key
from thermojax.physics.engine.start import Start
from thermojax.physics.engine.loop import Driven, integrate, stage_times
from thermojax.physics.runs.tabulation import tabulate
from thermojax.physics.runs.tracing import Protocol, TracedProtocol
from thermojax.physics.trees import identical, is_concrete


def drive(
    key: Key,
    protocol: Protocol,
    x0: ArrayLike | str = 0.0,
    *,
    clock: Clock = Clock(),
    v0: ArrayLike | None = None,
    save: Save = "final",
    integrator: str | None = None,
    noise: str = "gaussian",
    mesh: Mesh | None = None,
) -> Driven:
    """Run the computer while a protocol changes it, and count the work and the heat.

        work = ∫ ∂V/∂t dt,    work − heat = V(final, duration) − V(x0, 0)

    Each step is taken with the protocol's values at its middle. Whatever the protocol holds
    constant is computed once, and inputs that blend a few fixed arrays are multiplied by the input
    couplings once.

    Args:
        key: The source of all noise. A constant protocol gives the same run as `simulate`.
        protocol: `t -> (params, inputs, physics)` for 0 ≤ t ≤ `clock.duration`, with inputs
            `(inputs,)` or `(B, inputs)`. Gradients reach whatever it closes over.
        x0: The initial state: a number, `(N,)` or `(B, N)`. Or `"thermal"`, for equilibrium with
            the protocol at t = 0. A batch of either states or inputs makes a batch of runs.
        clock: Duration and step.
        v0: As in `simulate`, like the other options.
        save: As in `simulate`.
        integrator: As in `simulate`.
        noise: As in `simulate`.
        mesh: As in `simulate`.

    Raises:
        ValueError: If the protocol changes shape, is not finite or leaves V without a floor.
        DivergenceError: If a trajectory blows up. Under `jit`, `vmap` or `grad` it is NaN instead.

    >>> from thermojax import Params, Physics
    >>> def pull(t):  # a force that grows to 4 on a cold, linear unit
    ...     return Params.zeros(1, 1)._replace(biases=-4 * t[None]), jnp.zeros(1), cold
    >>> cold = Physics(j4=0.0, kT=0.0)
    >>> run = drive(jax.random.key(0), pull, clock=Clock(1.0, 1e-3))
    >>> round(float(run.work), 2), round(float(run.heat), 2)
    (-1.73, 1.52)
    """
    times = stage_times(clock)
    traced = TracedProtocol.of(protocol, times)
    params, inputs, physics = traced.shapes()
    start = Start.of(x0, v0, physics)
    batches = [a.shape[:-1] for a in (inputs, *start) if a is not None and a.ndim == 2]
    shape = (*next(iter(batches), ()), *params.biases.shape)
    start.check(shape)
    plan = Plan.of(physics, clock, integrator, noise, save, mesh)
    if is_concrete(traced):
        with jax.ensure_compile_time_eval():
            _raise_first(_unbounded(traced, clock), times)
    run = _drive(key, traced, start, shape, plan)
    if (failed := divergence.failed_rows(run.heat)) is None:
        return run

    def diverges(finer: Clock) -> Array:
        retry = plan._replace(clock=finer, save="final", mesh=None)
        return _drive(key, traced, start, shape, retry).diverged

    _raise_first(_not_finite(traced, clock), times)
    raise divergence.diagnose(failed, start._asdict(), clock, run.final.size, diverges)


@partial(jax.jit, static_argnames=("shape", "plan"))
def _drive(
    key: Key, protocol: TracedProtocol, start: Start, shape: tuple[int, ...], plan: Plan
) -> Driven:
    count = shape[0] if len(shape) == 2 else 1

    def run(key: Key, protocol: TracedProtocol, start: Start) -> Driven:
        stages = tabulate(protocol.landscape, jnp.asarray(stage_times(plan.clock)))
        first = stages(jnp.int32(0))
        seeds = trajectory_seeds(key, count, parallel.first_row(key, (first.field, start), count))
        rows = parallel.constrain((seeds, *start.spread(seeds, first)), plan.mesh, split=True)
        result = integrate(rows[0], stages, rows[1], rows[2], plan)
        return parallel.constrain(result, plan.mesh, split=False)

    result = parallel.leave_sharding_to_compiler(run, key, protocol, start)
    return result if len(shape) == 2 else jax.tree.map(lambda array: array[0], result)


@jax.jit
def _unbounded(protocol: TracedProtocol, clock: Clock) -> dict[str, Bool[Array, " times"]]:
    """At which stages each rule about the physics and the couplings is broken."""

    def find(protocol: TracedProtocol) -> dict[str, Array]:
        stages = tabulate(protocol.landscape, jnp.asarray(stage_times(clock)))

        def faults(index: Array) -> dict[str, Array]:
            physics, couplings, field = stages(index)
            found = stability.floor_faults(couplings, physics, field.shape[-1])
            return stability.constant_faults(physics) | found

        constant = identical(stages(jnp.int32(0))[:2], stages(jnp.int32(1))[:2])
        return jax.lax.map(faults, jnp.arange(1 if constant else clock.steps + 2, dtype=jnp.int32))

    return parallel.leave_sharding_to_compiler(find, protocol)


@jax.jit
def _not_finite(protocol: TracedProtocol, clock: Clock) -> dict[str, Bool[Array, " times"]]:
    def faults(t: Array) -> dict[str, Array]:
        params, inputs, physics = protocol(t)
        parts: dict[str, PyTree] = {"inputs": inputs, "potential": physics.potential}
        return {
            f"{name} is not finite: it holds NaN or infinity": ~jnp.isfinite(leaf).all()
            for name, part in (params._asdict() | potential.constants(physics) | parts).items()
            for leaf in jax.tree.leaves(part)
        }

    return jax.lax.map(faults, jnp.asarray(stage_times(clock)))


def _raise_first(faults: dict[str, Array], times: np.ndarray) -> None:
    seen = {message: np.asarray(flags) for message, flags in faults.items()}
    if found := [(flags.argmax(), message) for message, flags in seen.items() if flags.any()]:
        stage, message = min(found)
        raise ValueError(f"in the protocol at t = {times[stage]:g}, {message}")
