"""Draws from the Boltzmann distribution, which is proportional to exp(−V/kT)."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.lax import stop_gradient
from jaxtyping import Float, Int, PyTree
from numpy.typing import ArrayLike

from thermojax.physics.engine import faults, stability
from thermojax.physics.engine.noise import trajectory_seeds
from thermojax.physics.engine.thermal import clamping, minimum_shift, tangents
from thermojax.physics.engine.thermal.draw import boltzmann
from thermojax.physics.model import Physics
from thermojax.physics.model.checking import by_name
from thermojax.physics.model.potential import unit_count
from thermojax.physics.running import diagnosis
from thermojax.physics.running.simulate import check_runnable
from thermojax.plumbing import parallel
from thermojax.plumbing.extended import Extended
from thermojax.plumbing.shapes import Key
from thermojax.plumbing.trees import all_finite, is_concrete

_TWIN_STREAM = 11  # folded into the key, for second draws that are independent of the first
_DRIVEN = (
    "`sample` cannot take Physics(force=...): a non-conservative force leaves no thermal "
    "equilibrium to draw from. Use `equilibrium.average`, or the end of a steady run"
)
_CAUSES = {
    faults.Failure.NO_EQUILIBRIUM: diagnosis.NO_EQUILIBRIUM,
    faults.Failure.BAD_CONSTANT: "thermal draws of this model need kT > 0",
    faults.Failure.NOT_FINITE: "a constant of the physics, or the energy, is not finite",
}


class _Samples(NamedTuple):
    states: Float[Array, "count units"]
    converged: Array
    energy: Float[Array, " count"]


class Samples(Extended, _Samples):  # type: ignore[misc]
    """What `sample` returns. It unpacks to `states, converged, energy`, and has `doubts` as well.

    Attributes:
        states: `(count, N)`, independent draws, with any clamped units at their positions.
        converged: One boolean, False if the sampler could not tell that it had reached equilibrium.
        energy: `(count,)`, each state's V/kT, or V itself at kT = 0. Its gradient treats the free
            units as fixed.
    """

    # Zeros whose derivatives `mean` needs, or None. The `score` takes the place of the energy, and
    # the `shift` is that of units whose positions are certain: held ones, and those at kT = 0.
    _extras = "score", "shift"

    @property
    def doubts(self) -> Int[Array, "..."]:
        """`Doubt.NOT_IN_EQUILIBRIUM` as an integer if the sampler has not `converged`, else 0."""
        return faults.code(faults.Doubt.NOT_IN_EQUILIBRIUM, jnp.logical_not(self.converged))

    def mean(self, function: Callable[[Array], ArrayLike]) -> Array:
        """The mean of `function(x)` over the draws, with the gradient of a Boltzmann average.

            ∂⟨f⟩/∂θ = −Cov(f, ∂(V/kT)/∂θ)

        This score-function gradient is exact for any function, even a step, because the draws are
        reweighted and not moved. So are higher derivatives, in the limit of many draws. Clamped
        units, and units at kT = 0, do move, so the function must be smooth in those.

        Args:
            function: The observable f. It takes one state `(N,)`, and returns a number or an array.

        Returns:
            The mean, in the shape of the function's result.

        Raises:
            TypeError: If a second derivative is taken of draws that differ in their inputs or
                clamped positions.
        """
        score, shift = (vars(self)[name] for name in self._extras)
        states = stop_gradient(self.states) + (0 if shift is None else shift)
        found = jax.vmap(lambda x: 1.0 * jnp.asarray(function(x)))(states)
        plain, count = found.mean(axis=0), len(found)
        weights = jax.nn.softmax(-tangents.change_of(self.energy if score is None else score))
        unbiased = tangents.change_of(weights) * (count / max(count - 1, 1))  # Bessel's correction
        return plain + jnp.tensordot(unbiased, found - plain[None], 1, precision="highest")

    def _default(self, name: str) -> PyTree:
        holds_numbers = isinstance(self.states, Array | np.ndarray)
        return None if holds_numbers else self.states  # such as an axis for `vmap`


def sample(
    key: Key,
    params: PyTree,
    inputs: ArrayLike,
    count: int,
    *,
    physics: Physics = Physics(),
    held: Mapping[int, ArrayLike] | None = None,
    sweeps: int | None = None,
) -> Samples:
    """Independent draws from the Boltzmann distribution. At kT = 0, the lowest state.

        p(x) ∝ exp(−V(x)/kT)

    Linear units and uncoupled ones are drawn directly. Others, and any `physics.energy`, take
    parallel tempering with Hamiltonian Monte Carlo, which checks its own convergence.

    Args:
        key: The source of the draws. A draw depends only on the key and its index.
        params: The network's `Params`, or any pytree for `physics.energy`.
        inputs: `(inputs,)`, or `(count, inputs)` for a different row in each draw.
        count: How many states to draw.
        physics: The model and the bath. By default the paper's quartic units at kT = 1. Masses and
            mobilities make no difference.
        held: The units that are clamped, as a mapping from each one's index to its position: a
            number, or `(count,)`. By default none is.
        sweeps: The number of sweeps at which tempering gives up. By default 256 to 4,096, with more
            for fewer units.

    Returns:
        `Samples`, with the `states` `(count, N)`, whether the sampler `converged`, and each state's
            `energy` `(count,)` in kT. If it did not converge, a call outside `jit` also warns. For
            a gradient, prefer `Samples.mean` to the states.

    Raises:
        ValueError: If there is no equilibrium: V does not confine the units, coupled units are in
            unequal baths, or there is a `physics.force`. Under `jit`, the first two give NaN states
            that have not `converged`. Also if shapes do not fit, an argument is not finite,
            `count`, `held` or `sweeps` is invalid, or a `physics.energy` is at kT = 0.
        TypeError: If the network's `params` are not `Params`, or change with time.

    >>> from thermojax import Params
    >>> spring = Params.zeros(inputs=0, units=1)._replace(biases=jnp.array([-6.0]))
    >>> x = sample(jax.random.key(0), spring, [], 10_000, physics=Physics(j4=0.0)).states
    >>> round(float(x.mean()), 1), round(float(x.var()), 1)
    (3.0, 0.5)

    Any energy will do. Here a spring joins a free bead to one that is held:

    >>> def beads(params, x, inputs):
    ...     return params["spring"] * (x[0] - x[1]) ** 2 / 2
    >>> options = {"physics": Physics(energy=beads, units=2), "held": {0: 3.0}}
    >>> found = sample(jax.random.key(0), {"spring": 4.0}, [], 2000, **options)
    >>> round(float(found.mean(lambda x: x[1])), 1)
    3.0
    """
    rows = jnp.asarray(inputs)
    params, physics = check_runnable(params, rows, physics)
    if physics.force is not None:
        raise ValueError(_DRIVEN)
    if not isinstance(count, int | np.integer) or count < 1:
        raise ValueError(f"count must be a whole number, at least 1, not {count!r}")
    if rows.ndim == 2 and len(rows) != count:
        raise ValueError(f"{count} draws need one row of inputs or {count}, not {len(rows)}")
    if sweeps is not None and sweeps < 1:
        raise ValueError(f"sweeps must be at least 1, not {sweeps}")
    fixed, positions = _holding(held or {}, unit_count(params, physics), count)

    draw = partial(_draw, fixed, count, sweeps)
    arguments = key, params, rows, physics, positions
    found, failure = parallel.leave_sharding_to_compiler(draw, *arguments)
    if diagnosis.can_be_seen(failure) and failure:
        named = {"inputs": rows, "held": positions, **by_name(params)}
        diagnosis.check_finite(stop_gradient(named))
        raise ValueError(_CAUSES.get(faults.Failure(int(failure)), diagnosis.UNCONFINED))
    diagnosis.warn_of(found.doubts)
    return found


def _draw(
    fixed: np.ndarray,
    count: int,
    sweeps: int | None,
    key: Key,
    params: PyTree,
    rows: Array,
    physics: Physics,
    positions: Array,
) -> tuple[Samples, Array]:
    """The samples, and their `Failure`."""
    system = clamping.clamped(params, rows, physics, fixed, positions)
    stability.check_bounded(system.params, physics)
    first = parallel.first_row(key, (rows, positions), count)

    def drawn(key: Key, free: PyTree) -> PyTree:
        if not free.units:
            failure = faults.code(faults.Failure.NOT_FINITE, ~all_finite(system.whole))
            return jnp.zeros((count, 0), free.rows.dtype), jnp.array(True), failure
        seeds = trajectory_seeds(key, count, first)
        return boltzmann(key, seeds, free, system.physics, system.idle, sweeps)

    x, converged, failure = drawn(key, system.free)
    still = stop_gradient(x)
    energy, score = system.energy_and_score(still)
    is_traced = not is_concrete(energy)  # or else no derivative can be asked for

    differ = len(positions) > 1 or len(jnp.atleast_2d(rows)) > 1
    if differ and is_traced:  # each draw has a distribution of its own, so needs its own baseline
        twin = drawn(jax.random.fold_in(key, _TWIN_STREAM), stop_gradient(system.free))[0]
        _, baseline = system.energy_and_score(stop_gradient(twin))
        score = tangents.moving_with(jnp.zeros_like(score), score - baseline)

    may_be_cold = _may_be_cold(physics)
    if may_be_cold and is_traced and system.free.units:
        still += minimum_shift.shift(system.free, still)
    shift = tangents.change_of(system.joined(still)) if may_be_cold or fixed.any() else None
    own_score = tangents.change_of(score) if may_be_cold or differ else None
    converged &= failure == 0
    return Samples(system.joined(x), converged, energy, score=own_score, shift=shift), failure


def _may_be_cold(physics: Physics) -> bool:
    """Whether some unit is at kT = 0. A traced temperature might be, so gives True."""
    baths = jax.tree.leaves((physics.kT, physics.injected_kT))
    return not is_concrete(baths) or not np.all(sum(map(np.asarray, baths)))


def _holding(held: Mapping[int, ArrayLike], units: int, count: int) -> tuple[np.ndarray, PyTree]:
    """A mask of the held units, and their positions (0 for the rest): one row, or one per draw."""
    fixed = np.zeros(units, bool)
    if not held:
        return fixed, np.zeros((1, units), np.float32)
    for unit, position in held.items():
        if not isinstance(unit, int | np.integer) or not -units <= unit < units:
            raise ValueError(f"cannot hold the unit {unit!r}: there are {units}")
        if np.shape(position) not in ((), (count,)):
            raise ValueError(f"a held position is a number or ({count},), not {np.shape(position)}")
        if fixed[unit]:
            raise ValueError(f"the unit {unit % units} is held twice")
        fixed[unit] = True
    columns = jnp.stack(
        jnp.broadcast_arrays(*(jnp.atleast_1d(1.0 * jnp.asarray(a)) for a in held.values())), 1
    )
    return fixed, jnp.zeros((len(columns), units), columns.dtype).at[:, list(held)].set(columns)
