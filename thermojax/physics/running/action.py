"""The Onsager-Machlup action of a path (Eq. 5) and its closed-form gradient (Eqs. 8-10)."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from thermojax.physics.engine.integrators.base import kick_size
from thermojax.physics.model import Clock, Landscape, Params, Physics, potential
from thermojax.physics.model.checking import checked_model
from thermojax.physics.model.couplings import correlate, correlate_both_ways
from thermojax.physics.model.potential import aligned, unit_count
from thermojax.physics.running.declaring import Parts, compiled, declared
from thermojax.physics.running.protocols import Protocol
from thermojax.plumbing.arithmetic import divide
from thermojax.plumbing.parallel import leave_sharding_to_compiler
from thermojax.plumbing.shapes import Batch, Inputs, States
from thermojax.plumbing.trees import is_concrete, working_dtype


def action(
    params: PyTree,
    path: ArrayLike,
    inputs: ArrayLike,
    *,
    physics: Physics = Physics(),
    clock: Clock = Clock(),
    stopped_at: ArrayLike | None = None,
) -> Float[Array, "..."]:
    """The Onsager-Machlup action: −ln of a path's probability, up to a constant (Eq. 5).

        S = Σ_k Σ_i (Δx_i − μ F_i(x_k) Δt)² / (4 μ kT Δt),    F = −∇V + any other force

    The probability is that of Euler-Maruyama dynamics, given the path's start. The constant left
    out, ½ Σ ln(4π μ kT Δt), matters if you fit μ or kT. The kT includes any `injected_kT`.

    Args:
        params: The network's `Params`, or any pytree for `physics.energy`.
        path: `(K + 1, N)`, the start and the state after each step, or a batch `(B, K + 1, N)`.
        inputs: `(inputs,)`, or `(B, inputs)` for a batch of paths.
        physics: The model and the bath. By default the paper's quartic units at kT = 1.
        clock: The one that the path was recorded on, with K steps of Δt. By default 200 steps of
            0.001.
        stopped_at: For paths from a run with `until`, its `stopped_at`: one time, or `(B,)`. Later
            steps are then left out. By default all steps count.

    Returns:
        The dimensionless action, a scalar or `(B,)`.

    Raises:
        ValueError: If shapes do not fit each other or the clock, the units have a mass, or kT is
            not positive.
        TypeError: If the network's `params` are not `Params`, or change with time.

    >>> still = jnp.zeros((201, 2))  # resting at the bottom of the well takes no noise
    >>> float(action(Params.zeros(inputs=1, units=2), still, jnp.ones(1)))
    0.0
    """
    checked, batch = _checked(params, path, inputs, physics, clock), np.shape(path)[:-2]
    if stopped_at is None:
        return _action(*checked, None, clock)
    if np.shape(stopped_at) != batch:
        raise ValueError(f"stopped_at must have shape {batch}, not {np.shape(stopped_at)}")
    return _action(*checked, jnp.asarray(stopped_at), clock)


def action_grad(
    params: Params,
    path: ArrayLike,
    inputs: ArrayLike,
    *,
    physics: Physics = Physics(),
    clock: Clock = Clock(),
) -> Params:
    """The gradient of the Onsager-Machlup `action` by the parameters, in closed form (Eqs. 8-10).

        ∂S/∂b_i = Σ_k r_i,    ∂S/∂W_ai = u_a Σ_k r_i,    ∂S/∂J_ij = Σ_k (r_i x_j + r_j x_i)

    Here r = (Δx + μ ∂V Δt) / (2 kT) is the residual of step k, and u the inputs. It is for the
    paper's network. For any other energy or force, use `jax.grad(action)`.

    Args:
        params: The network's couplings and biases.
        path: `(K + 1, N)`, the start and the state after each step, or a batch `(B, K + 1, N)`.
        inputs: `(inputs,)`, or `(B, inputs)` for a batch of paths.
        physics: The units and the bath. By default the paper's quartic units at kT = 1.
        clock: The one that the path was recorded on, with K steps of Δt. By default 200 steps of
            0.001.

    Returns:
        The gradient, as `Params` shaped like `params`. For a batch it is that of the actions' sum.
            A matrix of couplings between units has its gradient above the diagonal.

    Raises:
        ValueError: If shapes do not fit each other or the clock, kT is not positive, or the physics
            has a `mass`, an `energy` or a `force`.
        TypeError: If `params` are not `Params`, or change with time.
    """
    return action_and_grad(params, path, inputs, physics, clock)[1]


def driven_action(
    protocol: Protocol, path: ArrayLike, *, clock: Clock = Clock()
) -> Float[Array, "..."]:
    """The Onsager-Machlup action of a path under a protocol.

        S = Σ_k Σ_i (Δx_i − μ F_i(x_k, t_k + Δt/2) Δt)² / (4 μ kT Δt)

    This is −ln of the path's probability under Euler-Maruyama dynamics, given its start, less the
    constant ½ Σ ln(4π μ kT Δt). The protocol is read at the middle of each step, as `drive` reads
    it.

    Args:
        protocol: The `(params, inputs, physics)` as they change with time: one of
            `thermojax.protocols`, those three with protocols in place of the arrays that change, or
            any function of time that returns them.
        path: `(K + 1, N)`, the start and the state after each step, or a batch `(B, K + 1, N)`.
        clock: The one that the path was recorded on, with K steps of Δt. By default 200 steps of
            0.001.

    Returns:
        The dimensionless action, a scalar or `(B,)`.

    Raises:
        ValueError: If the path's shape does not fit the clock and the protocol, the units have a
            mass, or kT is not positive throughout.
        TypeError: If the protocol does not give `(params, inputs, physics)`, or has feedback.
    """
    return _both_ways(protocol, path, clock)[0]


def entropy_production(
    protocol: Protocol, path: ArrayLike, *, clock: Clock = Clock()
) -> Float[Array, "..."]:
    """ln of a path's probability over its reverse's under the reversed protocol, in units of k_B.

        σ = ln P[path | its start] − ln P[reversed path | its start]

    This is the entropy given to the baths. As Δt shrinks it tends to `Books.entropy`, Σ heat/kT
    over the steps and the units' baths. That kT is the one that the units move at, so it includes
    any `injected_kT`: a path cannot tell injected noise from a hotter bath, and what the noise's
    source dissipates is left out. For the total entropy production, add the system's ln
    p_start(x_0) − ln p_end(x_K).

    Args:
        protocol: The `(params, inputs, physics)` as they change with time: one of
            `thermojax.protocols`, those three with protocols in place of the arrays that change, or
            any function of time that returns them.
        path: `(K + 1, N)`, the start and the state after each step, or a batch `(B, K + 1, N)`.
        clock: The one that the path was recorded on, with K steps of Δt. By default 200 steps of
            0.001.

    Returns:
        σ in units of k_B, a scalar or `(B,)`.

    Raises:
        ValueError: If the path's shape does not fit the clock and the protocol, the units have a
            mass, or kT is not positive throughout.
        TypeError: If the protocol does not give `(params, inputs, physics)`, or has feedback.
    """
    forwards, backwards = _both_ways(protocol, path, clock)
    return backwards - forwards


def _both_ways(protocol: Protocol, path: ArrayLike, clock: Clock) -> tuple[Array, Array]:
    """Check the arguments, and return the actions of the path and of its time reverse."""
    path, (parts, (params, inputs, physics)) = jnp.asarray(path), declared(protocol, clock)
    check_temperature(physics)
    batch = inputs.shape[:-1] or path.shape[:-2][:1]
    _check_path(path, (*batch, clock.steps + 1, unit_count(params, physics)))
    path = path.astype(working_dtype(params, path, inputs))
    forwards, backwards, kT = compiled(_driven_actions, parts)(parts, path, clock)
    check_temperature(Physics(kT=jnp.maximum(kT, 0)))
    return forwards, backwards


def _driven_actions(parts: Parts, path: Array, clock: Clock) -> tuple[Array, Array, Array]:
    """The actions of the path and of its reverse, and the lowest kT on the way."""
    course, states = Landscape.of(*parts), jnp.moveaxis(path, -2, 0)

    def one(step: tuple[Array, States, States]) -> tuple[Array, Array, Array]:
        now, here, there = course.at(step[0]), step[1], step[2]
        return (
            _surprise(now.physics, _miss(now, here, there, clock), clock),
            _surprise(now.physics, _miss(now, there, here, clock), clock),
            jnp.min(now.physics.noise_kT),
        )

    middles = jnp.asarray(clock.half_steps()[1::2])
    forwards, backwards, kT = jax.lax.map(one, (middles, states[:-1], states[1:]))
    return forwards.sum(axis=0), backwards.sum(axis=0), kT.min()


def check_temperature(physics: Physics) -> None:
    """Raise an error unless paths have an action: overdamped units, above zero temperature."""
    if physics.mass is not None:
        raise ValueError("the action is that of overdamped units: train those with a mass pathwise")
    if is_concrete(physics.kT, physics.injected_kT) and not np.all(
        np.asarray(physics.noise_kT) > 0
    ):
        raise ValueError(f"the action needs a positive kT, not {physics.kT}")


def _check_path(path: Array, expected: tuple[int, ...]) -> None:
    if path.shape != expected:
        raise ValueError(
            f"path must have shape {expected}, the start and the clock's {expected[-2] - 1} steps "
            f"for each input, not {path.shape}"
        )


def _miss(landscape: Landscape, here: States, there: States, clock: Clock) -> States:
    """The part of a step that the force does not explain, and the noise must."""
    return (
        there
        - here
        - landscape.force(here) * (clock.dt * aligned(landscape.physics, here).mobility)
    )


def _surprise(physics: Physics, miss: States, clock: Clock) -> Float[Array, "..."]:
    """Each step's term of the action: half the squared noise that its `miss` implies."""
    return jnp.sum(divide(miss, kick_size(aligned(physics, miss), clock.dt)) ** 2, axis=-1) / 2


def log_normaliser(physics: Physics, units: int, clock: Clock) -> Float[Array, ""]:
    """The constant that `action` leaves out."""
    sizes = jnp.broadcast_to(kick_size(physics, clock.dt), (units,))
    return clock.steps * jnp.sum(jnp.log(sizes) + math.log(2 * math.pi) / 2)


def action_and_grad(
    params: Params, path: ArrayLike, inputs: ArrayLike, physics: Physics, clock: Clock
) -> tuple[Float[Array, "..."], Params]:
    """`action` and `action_grad` from the same residuals."""
    potential.require_network(physics, "action_grad, the gradient in closed form,")
    return _action_and_grad(*_checked(params, path, inputs, physics, clock), clock)


def _checked(
    params: PyTree, path: ArrayLike, inputs: ArrayLike, physics: Physics, clock: Clock
) -> tuple[PyTree, Array, Array, Physics]:
    dtype = working_dtype(params, path, inputs)
    path, inputs = jnp.asarray(path, dtype), jnp.asarray(inputs, dtype)
    params, physics = checked_model(params, inputs, physics)
    check_temperature(physics)
    _check_path(path, (*inputs.shape[:-1], clock.steps + 1, unit_count(params, physics)))
    return params, path, inputs, potential.converted(physics, dtype)


def _misses(
    params: PyTree, path: Array, inputs: Array, physics: Physics, clock: Clock
) -> tuple[Array, Array, Array]:
    """The paths and their rows of inputs along one batch axis, and each step's `_miss`."""
    paths = path.reshape(-1, *path.shape[-2:])
    rows = inputs.reshape(len(paths), inputs.shape[-1])
    landscape = Landscape.of(params, rows[:, None], physics)
    return paths, rows, _miss(landscape, paths[:, :-1], paths[:, 1:], clock)


@jax.jit
def _action(
    params: PyTree, path: Array, inputs: Array, physics: Physics, ends: Array | None, clock: Clock
) -> Array:
    def summed(params: PyTree, path: Array, inputs: Array, physics: Physics, ends: PyTree) -> Array:
        _, _, miss = _misses(params, path, inputs, physics, clock)
        surprises = _surprise(physics, miss, clock)
        if ends is not None:
            middles = jnp.asarray(clock.half_steps()[1::2], path.dtype)
            surprises = jnp.where(middles[None] > ends.reshape(-1, 1), 0, surprises)
        return surprises.sum(axis=1).reshape(path.shape[:-2])

    return leave_sharding_to_compiler(summed, params, path, inputs, physics, ends)


@jax.jit
def _action_and_grad(
    params: Params, path: Array, inputs: Array, physics: Physics, clock: Clock
) -> tuple[Array, Params]:
    def both(params: Params, path: Array, inputs: Array, physics: Physics) -> tuple[Array, Params]:
        paths, rows, miss = _misses(params, path, inputs, physics, clock)
        actions = _surprise(physics, miss, clock).sum(axis=1).reshape(path.shape[:-2])
        r = divide(miss, 2 * aligned(physics, miss).noise_kT)
        return actions, gradient_from(params, r, paths[:, :-1], r.sum(axis=1), rows)

    return leave_sharding_to_compiler(both, params, path, inputs, physics)


def gradient_from(
    like: Params,
    r: Float[Array, "batch steps units"],
    x: Float[Array, "batch steps units"],
    total: Batch,
    inputs: Inputs,
) -> Params:
    """Eqs. 8-9, from residuals `r` at states `x`, and `total` = Σ_k r."""
    r, x = (array.reshape(-1, array.shape[-1]) for array in (r, x))
    return Params(
        correlate(jnp.asarray(inputs), total, like.input_couplings),
        correlate_both_ways(r, x, like.couplings),
        total.sum(axis=0),
    )
