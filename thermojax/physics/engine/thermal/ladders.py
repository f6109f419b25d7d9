"""What every kind of parallel tempering needs: swaps along a ladder, and a rule for stopping.

A *ladder* is one row's set of replicas, and a *rung* is one temperature or coupling strength on it.
*Pilots* are diagnostic chains, with seeds of their own, that run alongside the rows. The run
doubles in length until each pilot wanders as widely as they all do together (Gelman and Rubin,
Stat. Sci. 7, 457, 1992). So no row's draw depends on another row.
"""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, PyTree

from thermojax.plumbing.parallel import vary_like

PILOTS, RUNGS = 32, 8
STUCK = 0.2  # the share of a quantity's variance that may lie between the pilots' time averages
_FIRST_SWEEPS = 16
Replicas = Float[Array, "rows rungs units"]


def until_mixed(
    sweep: Callable[[Array, PyTree], PyTree],
    watched: Callable[[PyTree], Array],
    state: PyTree,
    most: Array,
    least: Array | int = 0,
    stuck: np.ndarray | float = STUCK,
    retuned: Callable[[PyTree], PyTree] = lambda state: state,
) -> tuple[PyTree, PyTree, Array]:
    """The last state, the one half-way to it, and whether each set of pilots mixed.

    Args:
        sweep: The next state, from a sweep's number and a state.
        watched: The quantities that must mix, `(sets, PILOTS, quantities)`. The first set alone
            decides when to stop.
        state: The first state, which in `shard_map` must vary wherever the sweeps do.
        most: The number of sweeps at which to give up.
        least: The number of sweeps before which not to stop.
        stuck: `STUCK`, or such a share for each quantity.
        retuned: Adapts the moves before each doubling, during which they are fixed.
    """

    def double(carry: PyTree) -> PyTree:
        earlier, _, done, _ = carry
        until = jnp.maximum(2 * done, _FIRST_SWEEPS)
        centre = watched(earlier).mean(axis=1, keepdims=True)

        def one(number: Array, both: PyTree) -> PyTree:
            seen = watched(now := sweep(number, both[0])) - centre
            return now, both[1] + jnp.stack([seen, seen**2])

        sums = jnp.zeros((2, *watched(earlier).shape), centre.dtype)
        later, sums = lax.fori_loop(done, until, one, vary_like((retuned(earlier), sums), carry))
        means, squares = sums / (until - done).astype(centre.dtype)
        return later, earlier, until, _mixed(means, squares, stuck) & (done > 0)

    def unfinished(carry: PyTree) -> Array:
        _, _, done, mixed = carry
        return (~mixed[0] | (done < least)) & (done < most)

    first = state, state, jnp.int32(0), jnp.zeros(len(watched(state)), bool)
    later, earlier, _, mixed = lax.while_loop(unfinished, double, vary_like(first, (most, least)))
    return later, earlier, mixed


def _mixed(means: Array, squares: Array, stuck: np.ndarray | float) -> Array:
    """Whether each set of pilots has mixed, judged by the variance between and within them.

    `means` and `squares` are each pilot's time averages, measured from the set's mean at the start.
    """
    drift = means.mean(axis=1) ** 2
    variance = squares.mean(axis=1) - drift
    allowed = jnp.atleast_2d(jnp.asarray(stuck, means.dtype)) * variance
    return jnp.all((means.var(axis=1) <= allowed) & (drift <= variance), axis=1)


def swapped(x: Replicas, energy: Array, strength: Array, dice: Array) -> tuple[Replicas, Array]:
    """Swaps between the even pairs of rungs, and then the odd ones.

    A replica's weight on a rung is exp(−strength × energy). Its energy moves with it.
    """
    rungs = np.arange(RUNGS)
    for parity in (0, 1):
        other = (((rungs + parity) ^ 1) - parity).clip(0, RUNGS - 1)
        gap = strength - strength[:, other]
        swaps = jnp.log(dice[:, np.minimum(rungs, other)]) < gap * (energy - energy[:, other])
        x = jnp.where(swaps[..., None], x[:, other], x)
        energy = jnp.where(swaps, energy[:, other], energy)
    return x, energy


def path_length(number: Array) -> Array:
    """Every 2ᵏ-th Hamiltonian path is 2ᵏ times as long, for soft modes."""
    return jnp.minimum((number + 1) & -(number + 1), 64)


def random_pace(die: Array) -> Array:
    """A random factor on the step: mostly over a half, but down to 1/128, for stiff places."""
    return jnp.exp2(-die - 6 * die**6)
