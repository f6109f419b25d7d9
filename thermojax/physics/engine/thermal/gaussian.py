"""Linear units, whose Boltzmann distribution is a Gaussian."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from thermojax.physics.engine import noise
from thermojax.physics.engine.integrators.base import thermal_root
from thermojax.physics.engine.thermal import gradient
from thermojax.physics.model import Landscape
from thermojax.physics.model.couplings import stiffness_matrix
from thermojax.plumbing import parallel
from thermojax.plumbing.shapes import Batch, Seeds


@jax.jit
def draw(seeds: Seeds, landscape: Landscape) -> tuple[Batch, Array]:
    physics, (_, units) = landscape.physics, landscape.field.shape
    matrix = stiffness_matrix(landscape.couplings, 2 * physics.j2, units)
    linear = jnp.all(physics.j4 == 0)  # under vmap this runs for other units too
    root = jnp.linalg.cholesky(jnp.where(linear, matrix, jnp.eye(units, dtype=matrix.dtype)))
    pushed = solve_triangular(root, -landscape.field.T, lower=True)
    eta = noise.box_muller(*noise.words(seeds, 0, units, 0))
    warmth = jnp.broadcast_to(thermal_root(physics.noise_kT), units)[:, None]
    x, twin = (
        solve_triangular(root, pushed + warmth * part.astype(root.dtype), lower=True, trans=1).T
        for part in (eta.real, eta.imag)
    )
    extra = gradient.attached(gradient.beyond_quadratic, landscape, x, twin)
    return parallel.vary_like((x + (extra - lax.stop_gradient(extra)), jnp.array(True)), ())
