"""How a draw moves when the parameters do, such that d⟨f⟩/dθ = −Cov(f, ∂(V/kT)/∂θ).

In the network, each unit keeps its quantile within its well, given the other units. For uncoupled
units with no deep barrier that is the whole gradient, for any f. The remainder R says how much less
likely the well and the other units' positions become. For a general energy, R is all of V/kT. With
an independent second draw y, the twin,

    Cov(f, R) = ½ ⟨(f(x) − f(y)) (R(x) − R(y))⟩ = ½ ⟨∇f(x)·(x − y) (R(x) − R(y))⟩,

where the last step is the trapezoidal rule, and so is exact if f is at most quadratic.

A *rule* returns an array whose first derivative is the draw's. Its value means nothing.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax.lax import stop_gradient

from thermojax.physics.engine.thermal import minimum_shift, tables, tangents
from thermojax.physics.engine.thermal.quantile_shift import in_own_well
from thermojax.physics.model import Landscape
from thermojax.physics.model.network import Network
from thermojax.physics.model.potential import functions, in_kT, unchecked
from thermojax.plumbing.arithmetic import divide
from thermojax.plumbing.shapes import Batch
from thermojax.plumbing.trees import is_concrete

_INEXACT = (
    "the gradient through a thermal draw of {} is exact only for results that are at most "
    "quadratic in it: `equilibrium.sample(...).mean(f)` is exact for any f"
)
_INEXACT_NETWORK = _INEXACT.format("nonlinear units that are coupled, or have deep wells,")
_INEXACT_GENERAL = _INEXACT.format("a general energy")


def attached(rule: Callable, landscape: Landscape, x: Batch, twin: Batch) -> Batch:
    """`x`, with the first derivative that `rule(landscape, x, twin)` has, and no other."""
    x, twin = stop_gradient((x, twin))
    if _closes_over_tracers(landscape, x):  # which a custom derivative cannot see
        return tangents.moving_with(x, rule(landscape, x, twin))
    return tangents.moving(x, rule, landscape, x, twin)


def _closes_over_tracers(landscape: Landscape, x: Batch) -> bool:
    """Whether the user's function reads a traced value that is not among its arguments."""
    if not functions(landscape.physics):
        return False
    program = jax.make_jaxpr(lambda landscape, x: landscape.energies(x))(landscape, x)
    return not is_concrete(program.consts)


@jax.jit
def general(landscape: Landscape, x: Batch, twin: Batch) -> Batch:
    """The rule for any energy, in one bath."""
    kT = landscape.physics.noise_kT
    warm = jnp.any(kT > 0)
    excess = in_kT(landscape.energies(x) - landscape.energies(twin), kT)
    change = jnp.where(warm, _by_twin(x, twin, excess), 0) + minimum_shift.shift(landscape, x)
    return tangents.doubted(_INEXACT_GENERAL, warm, change)


@jax.jit
def nonlinear(landscape: Network, x: Batch, twin: Batch) -> Batch:
    """The rule for the network's units, of any kind and temperature."""
    cold = minimum_shift.is_cold(landscape.physics, x.shape[1])
    own = landscape.physics.noise_kT
    physics = unchecked(landscape.physics, kT=jnp.where(own > 0, own, 1), injected_kT=None)
    both = jnp.vstack([x, twin])
    bonds = landscape.neighbours(both)
    coupled = jnp.any(bonds != 0)

    # A bond that grows from zero leaves no remainder if each end feels the other's two draws alike.
    midway = jnp.tile(landscape.neighbours((x + twin) / 2), (2, 1))
    felt = jnp.where(coupled, bonds, midway)
    field = jnp.tile(jnp.broadcast_to(landscape.field, x.shape), (2, 1)) + felt
    wells = tables.by_rows(jax.checkpoint(partial(in_own_well, physics)), field, both)

    unfelt = divide(both * (bonds / 2 - felt), tables.temperature(physics, both))
    remainder, twins = jnp.split(jnp.where(cold, 0, wells.free_energy + unfelt), 2)
    warm = wells.position[: len(x)] + _by_twin(x, twin, remainder - twins)
    change = jnp.where(cold, minimum_shift.shift(landscape, x), warm)
    inexact = jnp.any((coupled | wells.deep) & ~cold)
    return tangents.doubted(_INEXACT_NETWORK, inexact, change)


def _by_twin(x: Batch, twin: Batch, excess: Batch) -> Batch:
    """`excess` is R(x) − R(twin), in shares for the units."""
    return -(x - twin) / 2 * excess.sum(axis=1, keepdims=True)
