"""Linear units, whose Boltzmann distribution is a Gaussian."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import cho_solve, solve_triangular
from jaxtyping import Float

from thermojax.physics.engine import faults, noise
from thermojax.physics.engine.integrators.base import thermal_root
from thermojax.physics.engine.thermal import minimum_shift, tangents
from thermojax.physics.model.couplings import matmul, stiffness_matrix
from thermojax.physics.model.network import Network
from thermojax.plumbing import parallel
from thermojax.plumbing.shapes import Batch, Seeds

Matrix = Float[Array, "units units"]
_INVERSE_ITERATIONS = 3  # a mode that only rounding holds stands out after the first
_MISMATCH = 0.25  # the share of its stiffness by which the factor may miss the softest mode


@jax.jit
def draw(seeds: Seeds, landscape: Network) -> tuple[Batch, Array]:
    """A draw for each seed, and True for `trusted`. The draws are NaN if a mode is unconfined."""
    physics, (_, units) = landscape.physics, landscape.field.shape
    matrix = stiffness_matrix(landscape.couplings, 2 * physics.j2, units)
    linear = jnp.all(physics.j4 == 0)  # under vmap this runs for other units too
    matrix = jnp.where(linear, matrix, jnp.eye(units, dtype=matrix.dtype))
    root = jnp.linalg.cholesky(matrix)
    pushed = solve_triangular(root, -landscape.field.T, lower=True)
    eta = noise.box_muller(*noise.words(seeds, 0, units, 0)).real.astype(root.dtype)
    kT = jnp.broadcast_to(minimum_shift.guarded_kT(physics), units)
    x = solve_triangular(root, pushed + thermal_root(kT)[:, None] * eta, lower=True, trans=1).T
    x = tangents.moving(
        x, _anharmonic_shift, (physics.j3, physics.j4), root, landscape.field, kT, x
    )
    confined = _is_confining(*lax.stop_gradient((matrix, root)))
    return parallel.vary_like((faults.blanked(~confined, x), jnp.array(True)), ())


def _is_confining(matrix: Matrix, root: Matrix) -> Array:
    """Whether the softest mode is held by more than rounding, in the matrix and in its factor.

    Each unit is measured against its own spring, so springs of very different sizes are no fault.
    """
    scale = jnp.sqrt(jnp.diag(matrix))
    root = root / scale[:, None]
    matrix = matrix / scale[:, None] / scale[None]
    mode = jnp.asarray(np.random.default_rng(0).normal(size=len(root)), root.dtype)
    for _ in range(_INVERSE_ITERATIONS):
        mode = cho_solve((root, True), mode)
        mode /= jnp.abs(mode).max()
    stiffness = matmul(mode, matmul(matrix, mode))
    factored = jnp.sum(matmul(mode, root) ** 2)
    gross = matmul(jnp.abs(mode), matmul(jnp.abs(matrix), jnp.abs(mode)))
    above_rounding = stiffness > jnp.finfo(root.dtype).eps * gross
    return above_rounding & (jnp.abs(factored - stiffness) < _MISMATCH * stiffness)


def _anharmonic_shift(
    coefficients: tuple[Array | None, Array], root: Matrix, field: Array, kT: Array, x: Batch
) -> Batch:
    """How draws move, to first order, as j3 and j4 grow from zero. It is exact for any result.

    With the stiffness matrix A, the move −A⁻¹h carries the Gaussian along as a new term xⁿ in V
    does, if h solves Stein's equation (x − m) h − s h′ = xⁿ − ⟨xⁿ⟩. Here m and s are the unit's
    mean and variance.
    """
    j3, j4 = coefficients
    compliance = cho_solve((root, True), jnp.eye(len(root), dtype=root.dtype))
    m = -matmul(field, compliance)
    s = (kT * jnp.diag(compliance))[None]
    cubic = x * (x + m) + m * m + 2 * s
    quartic = x * (cubic + s) + m * (m * m + 5 * s)
    h = jnp.ravel(j4)[None] * quartic
    if j3 is not None:
        h += jnp.ravel(j3)[None] * cubic
    return -matmul(h, compliance)
