"""The exact step of linear units: an Ornstein-Uhlenbeck process."""

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import PyTree

from thermojax.physics.engine.integrators.base import Integrator, thermal_root
from thermojax.physics.model import Physics
from thermojax.physics.model.couplings import matmul, stiffness_matrix, total_strength
from thermojax.physics.model.network import Network
from thermojax.plumbing.shapes import Move, States

_TERMS, _SHORT, _DOUBLINGS = {4: 6, 8: 12}, 0.125, 48  # Taylor terms for each width of float
_RESOLVED = 0.1  # rate × step, at which the flow of heat between two baths is 5% too low


class Exact(Integrator):
    """The exact Ornstein-Uhlenbeck step, for linear units without inertia, in any baths.

    With the stiffness matrix A (V's Hessian) and Φ(t) = exp(−μAt), integrated over one step:

        x ← x + (∫Φ dt) μ F(x) + Gaussian noise of covariance ∫Φ·2μkT·Φᵀ dt

    A step of any length has no error while the model is constant. It needs the paper's network with
    j4 = 0, and keeps dense `(N, N)` matrices, even for `Bonds`. Its name as an `integrator` is
    `"exact"`.
    """

    implicit = True
    prepared = True

    def init(self, landscape: PyTree, x: States, v: None, dt: PyTree, eta: States) -> PyTree:
        physics, units = landscape.physics, x.shape[landscape.axis]
        if jnp.size(dt) > 1:
            raise ValueError("the integrator 'exact' needs one step for all rows: drop the pace")
        baths = physics.mobility, physics.noise_kT
        mobility, kT = (jnp.broadcast_to(jnp.ravel(each), units) for each in baths)
        give = jnp.sqrt(mobility * jnp.ravel(jnp.asarray(dt, x.dtype)))
        matrix = stiffness_matrix(landscape.couplings, 2 * physics.j2, units)
        hottest = lax.stop_gradient(jnp.where(kT.any(), kT.max(), 1))
        shares = jnp.where(kT.any(), kT / hottest, 1)
        drift, spread = _integrals(give[:, None] * matrix * give[None], 2 * shares)
        # Cold units may get no noise at all, and then the covariance has no Cholesky factor.
        guard = jnp.where(shares == 0, 8 * jnp.finfo(x.dtype).eps * jnp.diag(spread), 0)
        none = jnp.diag(spread) <= 0
        root = jnp.linalg.cholesky(spread + jnp.diag(jnp.where(none, 1, guard)))
        size = jnp.where(none, 0, give) * thermal_root(jnp.where(kT.any(), hottest, kT.mean()))
        linear = jnp.all(physics.j4 == 0)  # if not, no step is short enough
        return jnp.where(linear, give[:, None] * drift * give[None], jnp.nan), size[:, None] * root

    def step(self, landscape: PyTree, x: States, state: PyTree, dt: PyTree, eta: States) -> Move:
        pairs = zip(state, (landscape.force(x), eta), strict=True)
        pushed, kicked = (matmul(v, m.T) if landscape.axis else matmul(m, v) for m, v in pairs)
        return pushed + kicked, state

    def compliance(self, physics: Physics, dt: PyTree) -> Array:
        return jnp.zeros_like(super().compliance(physics, dt))


def blurs_baths(scheme: Integrator, landscape: PyTree, dt: PyTree) -> Array | bool:
    """Whether the steps are too long to follow the heat that flows from one unit to another.

    The states are exact, and so is the whole heat. But each bath's share is taken along the
    straight line between two states, which coupled units do not follow for long.
    """
    if not (isinstance(scheme, Exact) and isinstance(landscape, Network)):
        return False
    physics, coupling = landscape.physics, total_strength(landscape.couplings, landscape.units)
    own, mobility = (
        jnp.broadcast_to(c.ravel(), coupling.shape) for c in (physics.j2, physics.mobility)
    )
    return jnp.any((coupling > 0) & (mobility * (2 * own + coupling) * dt > _RESOLVED))


def _integrals(rates: Array, sources: Array) -> tuple[Array, Array]:
    """∫Φ and ∫Φ·diag(sources)·Φ from 0 to 1, for Φ = exp(−rates·t): a short time, doubled."""
    one = jnp.eye(len(rates), dtype=rates.dtype)
    norm = lax.stop_gradient(jnp.abs(rates).sum(axis=0).max())
    doublings = jnp.ceil(jnp.log2(jnp.maximum(norm / _SHORT, 1)))
    short = jnp.exp2(-doublings)
    drift, spread = one, jnp.diag(sources)
    for n in range(_TERMS[rates.dtype.itemsize], 1, -1):
        drift = one - matmul(rates, drift) * (short / n)
        half = matmul(rates, spread) * (short / n)
        spread = jnp.diag(sources) - half - half.T

    def doubled(lost: Array, drift: Array, spread: Array) -> PyTree:
        """`lost` is 1 − Φ, which keeps the digits of a slow mode."""
        decay = one - lost
        lost, drift = (each + matmul(decay, each) for each in (lost, drift))
        return lost, drift, spread + matmul(matmul(decay, spread), decay.T)

    def perhaps(sums: PyTree, number: Array) -> tuple[PyTree, None]:
        return lax.cond(number < doublings, doubled, lambda *same: same, *sums), None

    numbers = jnp.arange(_DOUBLINGS, dtype=rates.dtype)
    first = short * matmul(rates, drift), short * drift, short * spread
    _, drift, spread = lax.scan(perhaps, first, numbers)[0]
    return jnp.where(doublings > _DOUBLINGS, jnp.nan, drift), spread
