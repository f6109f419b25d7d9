"""Draws from the Boltzmann distribution, which is proportional to exp(−V/kT)."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from thermojax.physics.engine import faults, stability
from thermojax.physics.engine.noise import trajectory_seeds
from thermojax.physics.engine.thermal.draw import boltzmann
from thermojax.physics.model import Landscape, Params, Physics
from thermojax.physics.model.couplings import at_ends, values, with_values
from thermojax.physics.model.potential import aligned
from thermojax.physics.running import diagnosis
from thermojax.physics.running.simulate import check_runnable
from thermojax.plumbing import parallel
from thermojax.plumbing.shapes import Key


class Samples(NamedTuple):
    """What `sample` returns.

    Attributes:
        states: `(count, N)`, independent draws.
        converged: False if the sampler could not tell that it had reached equilibrium.
        energy: `(count,)`, each state's V/kT. Its gradient treats the states as fixed.
    """

    states: Float[Array, "count units"]
    converged: Array
    energy: Float[Array, " count"]

    def mean(self, function: Callable[[Array], ArrayLike]) -> Array:
        """The mean of `function(x)`, whose gradient is −Cov(function, ∂(V/kT)).

        That is exact for any function, even a step. It needs kT > 0, and draws that all have the
        same inputs and held positions.
        """
        found = jax.vmap(lambda x: 1.0 * jnp.asarray(function(x)))(jax.lax.stop_gradient(self[0]))
        change = self.energy - jax.lax.stop_gradient(self.energy)
        scatter = jax.lax.stop_gradient(found - found.mean(axis=0, keepdims=True))
        covariance = jnp.tensordot(change, scatter, 1, precision="highest") / max(len(found) - 1, 1)
        return found.mean(axis=0) - covariance


def sample(
    key: Key,
    params: Params,
    inputs: ArrayLike,
    count: int,
    *,
    physics: Physics = Physics(),
    held: Mapping[int, ArrayLike] | None = None,
    sweeps: int | None = None,
) -> Samples:
    """Independent draws from a computer's Boltzmann distribution. At kT = 0, its lowest state.

    Linear units and uncoupled ones are drawn directly. Others take parallel tempering, which checks
    its own convergence and warns if it cannot tell.

    Args:
        key: The source of the draws. A draw depends only on the key and its index.
        params: Couplings and biases.
        inputs: `(inputs,)`, or `(count, inputs)` for a different row in each draw.
        count: How many states to draw.
        physics: The units and the bath. Masses and mobilities make no difference.
        held: Units that are held fixed, each with its position: a number, or `(count,)`.
        sweeps: The length at which tempering gives up. By default 128 to 4,096: more for few units.

    >>> spring = Params.zeros(inputs=0, units=1)._replace(biases=jnp.array([-6.0]))
    >>> x = sample(jax.random.key(0), spring, [], 10_000, physics=Physics(j4=0.0)).states
    >>> round(float(x.mean()), 1), round(float(x.var()), 1)
    (3.0, 0.5)
    """
    rows = jnp.asarray(inputs)
    params, physics = check_runnable(params, rows, physics)
    if not isinstance(count, int | np.integer) or count < 1:
        raise ValueError(f"count must be a whole number, at least 1, not {count!r}")
    if rows.ndim == 2 and len(rows) != count:
        raise ValueError(f"{count} draws need one row of inputs or {count}, not {len(rows)}")
    if sweeps is not None and sweeps < 1:
        raise ValueError(f"sweeps must be at least 1, not {sweeps}")
    fixed, positions = _holding(held or {}, len(params.biases), count)

    def draw(key: Key, params: Params, rows: Array, physics: Physics, positions: Array) -> PyTree:
        whole = free = Landscape.of(params, rows, physics)
        if fixed.any():  # a held unit is one more input
            loose = jnp.asarray(~fixed, whole.field.dtype)
            j = values(params.couplings) * at_ends(params.couplings, loose, loose)
            params = params._replace(couplings=with_values(params.couplings, j))
            positions = positions.astype(loose.dtype)
            field = jnp.atleast_2d(whole.field) + whole.neighbours(positions)
            free = replace(Landscape.of(params, rows, physics), field=field)
        stability.check_bounded(params, physics)
        seeds = trajectory_seeds(key, count, parallel.first_row(key, (rows, positions), count))
        idle = jnp.asarray(params.biases, whole.field.dtype)
        x, converged, failure = boltzmann(key, seeds, free, physics, idle, sweeps)
        still = jax.lax.stop_gradient(x)
        if fixed.any():
            x, still = (jnp.where(fixed[None], positions, each) for each in (x, still))
        kT = aligned(whole.physics, x).noise_kT
        return Samples(x, converged, jnp.sum(whole.energies(still) / kT, axis=1)), failure

    arguments = key, params, rows, physics, positions
    found, failure = parallel.leave_sharding_to_compiler(draw, *arguments)
    if diagnosis.can_be_seen(failure) and failure:
        diagnosis.check_finite({"inputs": rows, "held": positions, **params._asdict()})
        unequal = failure == faults.Failure.NO_EQUILIBRIUM
        raise ValueError(diagnosis.NO_EQUILIBRIUM if unequal else diagnosis.UNCONFINED)
    diagnosis.warn_of(faults.code(faults.Doubt.NOT_IN_EQUILIBRIUM, ~found.converged))
    return found


def _holding(held: Mapping[int, ArrayLike], units: int, count: int) -> tuple[np.ndarray, PyTree]:
    """Which units are held, and their positions among zeros: one row, or one for each draw."""
    fixed = np.zeros(units, bool)
    if not held:
        return fixed, np.zeros((1, units), np.float32)
    for unit, position in held.items():
        if not isinstance(unit, int | np.integer) or not -units <= unit < units:
            raise ValueError(f"cannot hold the unit {unit!r}: there are {units}")
        if np.shape(position) not in ((), (count,)):
            raise ValueError(f"a held position is a number or ({count},), not {np.shape(position)}")
        fixed[unit] = True
    columns = jnp.stack(
        jnp.broadcast_arrays(*(jnp.atleast_1d(1.0 * jnp.asarray(a)) for a in held.values())), 1
    )
    return fixed, jnp.zeros((len(columns), units), columns.dtype).at[:, list(held)].set(columns)
