"""The Onsager-Machlup action of a path (Eq. 5) and its closed-form gradient (Eqs. 8-10)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from thermojax.physics import potential
from thermojax.physics.clock import Clock
from thermojax.physics.integrators import drift, kick_size
from thermojax.physics.potential import Landscape, Params, Physics, matmul
from thermojax.physics.trees import cast, is_concrete, working_dtype


def action(
    params: Params,
    path: ArrayLike,
    inputs: ArrayLike,
    *,
    physics: Physics = Physics(),
    clock: Clock = Clock(),
) -> Array:
    """−ln of the probability that Euler dynamics takes `path`, up to a constant (Eq. 5).

        S = Σ_k Σ_i (Δx_i + μ ∂_i V(x_k) Δt)² / (4 μ kT Δt)

    `path` is `(K + 1, N)`. A batch `(B, K + 1, N)` with inputs `(B, inputs)` gives B actions.
    The constant left out, ½ Σ ln(4π μ kT Δt), matters if you fit μ or kT.

    >>> still = jnp.zeros((201, 2))  # resting at the bottom of the well takes no noise
    >>> float(action(Params.zeros(inputs=1, units=2), still, jnp.ones(1)))
    0.0
    """
    return action_and_grad(params, path, inputs, physics, clock)[0]


def action_grad(
    params: Params,
    path: ArrayLike,
    inputs: ArrayLike,
    *,
    physics: Physics = Physics(),
    clock: Clock = Clock(),
) -> Params:
    """The gradient of `action` in closed form (Eqs. 8-10); for a batch, of the actions' sum.

    ∂S/∂b_i = Σ_k r_i,    ∂S/∂J_ij = Σ_k (r_i x_j + r_j x_i),    r = (Δx + μ ∂V Δt) / (2 kT)
    """
    return action_and_grad(params, path, inputs, physics, clock)[1]


def check_temperature(physics: Physics) -> None:
    """At kT = 0 one path is certain and every other has infinite action."""
    if is_concrete(physics.kT) and not np.all(np.asarray(physics.kT) > 0):
        raise ValueError(f"the action needs a positive kT, not {physics.kT}")


def action_and_grad(
    params: Params, path: Any, inputs: Any, physics: Physics, clock: Clock
) -> tuple[Array, Params]:
    """`action` and `action_grad` from the same residuals."""
    potential.check_shapes(params, physics, inputs)
    check_temperature(physics)
    expected = (*np.shape(inputs)[:-1], clock.steps + 1, len(params.biases))
    if np.shape(path) != expected:
        raise ValueError(
            f"path must have shape {expected}, the start and the clock's {clock.steps} steps "
            f"for each input, not {np.shape(path)}"
        )
    dtype = working_dtype(params, path, inputs)
    params, physics = cast((params, physics), dtype)
    paths = jnp.asarray(path, dtype).reshape(-1, *expected[-2:])
    rows = jnp.asarray(inputs, dtype).reshape(len(paths), len(params.input_couplings))

    def residuals(x: Array, u: Array) -> tuple[Array, Array]:
        landscape = Landscape.of(params, u, physics)
        miss = jnp.diff(x, axis=0) - jax.vmap(lambda x: drift(landscape, x, clock.dt))(x[:-1])
        eta = miss / jnp.broadcast_to(kick_size(physics, clock.dt), miss.shape)
        return jnp.sum(eta**2) / 2, miss / (2 * physics.kT)

    actions, r = jax.vmap(residuals)(paths, rows)
    return actions.reshape(expected[:-2]), gradient_from(r, paths[:, :-1], r.sum(axis=1), rows)


def gradient_from(r: Array, x: Array, total: Array, inputs: Array) -> Params:
    """Eqs. 8-9, from residuals `r` at states `x`, both `(B, K, N)`, and `total` = Σ_k r."""
    pairs = matmul(r.reshape(-1, r.shape[-1]).T, x.reshape(-1, x.shape[-1]))
    return Params(matmul(inputs.T, total), jnp.triu(pairs + pairs.T, 1), total.sum(axis=0))
