"""Any energy, by parallel tempering in temperature with Hamiltonian Monte Carlo.

Each row has a ladder of replicas, from the bath's temperature upwards. The hot ones cross barriers,
and swaps carry their states down (Hukushima and Nemoto, J. Phys. Soc. Jpn. 65, 1604, 1996). Each
replica moves along Hamiltonian paths (Duane et al., Phys. Lett. B 195, 216, 1987), whose masses and
step are tuned only between the run's doublings. Every move keeps the Boltzmann distribution.
"""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from thermojax.physics.engine import noise
from thermojax.physics.engine.thermal import ladders, survey
from thermojax.physics.engine.thermal.ladders import PILOTS, RUNGS, Replicas
from thermojax.physics.model.general import General, Row, State
from thermojax.plumbing.arithmetic import divide
from thermojax.plumbing.parallel import map_chunks, vary_like
from thermojax.plumbing.shapes import Batch, Key, Seeds

_NUMBERS_AT_ONCE = 2**13  # rows × units
_WIDEST_RATIO = 2.5  # the largest ratio of neighbouring rungs' temperatures
_SPACING = 1.5  # √N ln(ratio), at which nearly half of the swaps are accepted
_HOTTEST_TAIL = 4  # no rung's weight falls more slowly than |x|⁻⁴, so that each has a variance
_ACCEPTANCE = 0.65  # the optimal acceptance rate (Beskos et al., Bernoulli 19, 1501, 2013)
_LADDER_STUCK = 1 / 3  # `ladders.STUCK` for a whole ladder. A random walk has at least 2/3
_COARSEST = 0.1  # the most rounding to trust: of V, in kT, and of x, in thermal widths
_LEAST_SWEEPS, _LEAST_SHARE = 128, 16  # where rows differ, they may be harder than the idle one


class _Chains(NamedTuple):
    """What stays the same during a run. Each part has a row for each chain, or one for them all."""

    seeds: Seeds
    landscape: General
    lie: survey.Survey
    coldness: Array  # (rows, rungs): the bath's kT over the rung's kT

    def energy(self, x: Replicas) -> Array:
        """V/kT."""
        return self._each(partial(_energy, self.landscape), x)

    def slope(self, x: Replicas) -> Replicas:
        """The gradient of V/kT."""
        return self._each(jax.grad(partial(_energy, self.landscape), 1), x)

    def _each(self, function: PyTree, x: Replicas) -> Array:
        inputs, ladder = self.landscape.inputs, jax.vmap(function, (None, 0))
        if len(inputs) == 1:
            return jax.vmap(ladder, (None, 0))(inputs[0], x)
        return jax.vmap(ladder)(inputs, x)


class _State(NamedTuple):
    """The replicas, their moves, and sums over the sweeps since those were tuned."""

    x: Replicas
    energy: Array
    width: Array  # of each unit's thermal motion: its mass is 1/width²
    step: Array
    sweeps: Array
    accepted: Array
    slopes: Array  # |∂(V/kT)/∂x|
    distances: Array  # from the survey's centre


@jax.jit
def draw(
    key: Key, seeds: Seeds, landscape: General, idle: Row, most: Array
) -> tuple[Batch, Batch, Array]:
    """A draw for each seed, an earlier one of the same chain, and whether to trust them.

    The draws are NaN if the energy is seen not to confine the units.
    """
    inputs, units = landscape.inputs, landscape.units
    shared = len(inputs) == 1
    pilot_inputs = inputs if shared else _witnesses(inputs, idle)
    own = noise.trajectory_seeds(jax.random.fold_in(key, 5), len(pilot_inputs) * PILOTS)
    limit = max(_NUMBERS_AT_ONCE // units, 8 * PILOTS)
    like = vary_like(jnp.zeros(units, inputs.dtype), (key, landscape, idle))

    def surveyed(row: Row) -> survey.Survey:
        return survey.surveyed(partial(_energy, landscape, row), own[0], like)

    def start(row: Row, lie: survey.Survey, seed: Array) -> State:
        return survey.start(partial(_energy, landscape, row), lie, seed)

    def alike(seeds: Seeds) -> PyTree:
        """Rows with the same inputs. Each starts where a pilot does, so its start is tested."""
        x = jnp.vstack([starts, starts[seeds[:, 0] % PILOTS]])
        here = jnp.vstack([own, seeds])
        return _temper(here, landscape, lie, x, 1, jnp.where(lie.confined[0], most, 0), 0)

    def different(seeds: Seeds, rows: Array) -> PyTree:
        """Rows with their own inputs. `idle` sets the length, unless it has no equilibrium."""
        sets, here = len(pilot_inputs), jnp.vstack([own, seeds])
        rows = jnp.vstack([pilot_inputs, rows])
        which = np.r_[np.arange(sets).repeat(PILOTS), sets : len(rows)]
        lie = jax.tree.map(lambda part: part[which], jax.vmap(surveyed)(rows))
        x = jax.vmap(start)(rows[which], lie, here)
        least = jnp.minimum(jnp.maximum(most // _LEAST_SHARE, _LEAST_SWEEPS), most)
        longest = jnp.where(lie.confined[0], most, least)
        return _temper(here, landscape.with_rows(rows[which]), lie, x, sets, longest, least)

    if shared:
        found = surveyed(inputs[0])
        starts = jax.vmap(partial(start, inputs[0], found))(own)
        lie = jax.tree.map(lambda part: part[None], found)
        x, twin, trusted = map_chunks(alike, (seeds,), limit, None)
    else:
        x, twin, trusted = map_chunks(different, (seeds, inputs), limit, None)
    return vary_like((x, twin, trusted.all()), ())


def _energy(landscape: General, row: Row, x: State) -> Array:
    """V/kT."""
    kT = jnp.max(jnp.asarray(landscape.physics.noise_kT))
    return divide(landscape.with_rows(row).energies(x)[0] * len(x), kT)


def _witnesses(inputs: Array, idle: Row) -> Array:
    """The inputs of the pilots (diagnostic chains): `idle`, and two extreme rows.

    If the chains of the extremes mix, those of the rows between them are taken to mix too.
    """

    def farthest(row: Row) -> Row:
        return inputs[jnp.abs(inputs - row[None]).max(axis=1, initial=0).argmax()]

    return jnp.stack([idle, farthest(idle), farthest(farthest(idle))])


def _temper(
    seeds: Seeds,
    landscape: General,
    lie: survey.Survey,
    starts: Array,
    sets: int,
    most: Array,
    least: Array | int,
) -> tuple[Array, Array, Array]:
    """For each row after the `sets` of pilots: a draw, an earlier one, and whether to trust it."""
    pilots, units = sets * PILOTS, landscape.units
    chains = _Chains(seeds, landscape, lie, _coldness(lie.tail, units))
    first = vary_like(_first_state(chains, starts), chains)
    watched = partial(_watched, chains, sets)
    count = jax.eval_shape(watched, first).shape[2] // 2
    stuck = np.repeat([ladders.STUCK, _LADDER_STUCK], count)
    last, earlier, mixed = ladders.until_mixed(
        partial(_sweep, chains), watched, first, most, least, stuck, partial(_retuned, chains)
    )
    x, eps = last.x[:, 0], jnp.finfo(starts.dtype).eps
    resolved = jnp.all(eps * jnp.abs(x) < _COARSEST * last.width[:, 0], axis=1)
    resolved &= eps * jnp.abs(last.energy[:, 0]) < _COARSEST
    trusted = mixed[-2:].all() & resolved & (last.accepted[:, 0, 0] > 0)
    x = jnp.where(lie.confined[:, None], x, jnp.nan)
    return x[pilots:], earlier.x[pilots:, 0], trusted[pilots:]


def _coldness(tail: Array, units: int) -> Array:
    """A geometric ladder, as tall as swaps and the energy's tails allow."""
    rise = (RUNGS - 1) * min(math.log(_WIDEST_RATIO), _SPACING / units**0.5)
    rise = jnp.minimum(rise, jnp.log(jnp.fmax(tail / _HOTTEST_TAIL, 1)))
    return jnp.exp(-rise[:, None] * jnp.linspace(0, 1, RUNGS, dtype=tail.dtype)[None])


def _first_state(chains: _Chains, starts: Array) -> _State:
    """Start a ladder's replicas at one point, or swaps alone would seem to cross barriers."""
    x = jnp.repeat(starts[:, None], RUNGS, axis=1)
    width = chains.lie.width[:, None] / jnp.sqrt(chains.coldness)[..., None]
    period = chains.lie.period[:, None]
    width = jnp.where(period > 0, jnp.minimum(width, period / 4), width)
    step = jnp.full_like(width[..., :1], x.shape[2] ** -0.25 / 2)
    sums = jnp.zeros((), x.dtype), jnp.zeros_like(x[..., :1]), jnp.zeros_like(x), jnp.zeros_like(x)
    return _State(x, chains.energy(x), width, step, *sums)


def _sweep(chains: _Chains, number: Array, state: _State) -> _State:
    """One leapfrog path for each replica, and then swaps."""
    x, units = state.x, state.x.shape[2]
    block = 2 * number.astype(jnp.uint32)
    p = noise.box_muller(*noise.words(chains.seeds, block, RUNGS * units))
    p = p.real.astype(x.dtype).reshape(x.shape)
    dice = noise.uniform(noise.words(chains.seeds, block + 1, RUNGS * 3)[0], x.dtype)
    pace, for_path, for_swap = jnp.unstack(dice.reshape(-1, RUNGS, 3), axis=2)
    stride = state.step * ladders.random_pace(pace)[..., None] * state.width
    coldness = chains.coldness[..., None]

    def leap(_: Array, point: PyTree) -> PyTree:
        middle = point[0] + stride / 2 * point[1]
        momenta = point[1] - stride * coldness * chains.slope(middle)
        return middle + stride / 2 * momenta, momenta

    shortest = max(3, round(units**0.5 / 2))  # more units need shorter steps, and have softer modes
    end, q = lax.fori_loop(0, shortest * ladders.path_length(number), leap, vary_like((x, p), x))
    end = survey.wrapped(end, chains.lie.period[:, None])
    energy = chains.energy(end)
    cost = chains.coldness * (energy - state.energy) + jnp.sum(q**2 - p**2, axis=2) / 2
    accept = jnp.log(for_path) < -cost  # never, if the path left the energy's domain
    x, energy = jnp.where(accept[..., None], end, x), jnp.where(accept, energy, state.energy)
    x, energy = ladders.swapped(x, energy, chains.coldness, for_swap)
    return state._replace(
        x=x,
        energy=energy,
        sweeps=state.sweeps + 1,
        accepted=state.accepted + accept[..., None],
        slopes=state.slopes + jnp.nan_to_num(jnp.abs(chains.slope(x))),
        distances=state.distances + jnp.abs(x - chains.lie.centre[:, None]),
    )


def _retuned(chains: _Chains, state: _State) -> _State:
    """Adapt the masses and steps: to the pilots' past if all rows are alike, else to each row's."""
    sums = state.accepted, state.slopes, state.distances
    acceptance, slope, distance = (
        (each[:PILOTS].mean(axis=0, keepdims=True) if len(state.step) == 1 else each)
        / jnp.maximum(state.sweeps, 1)
        for each in sums
    )
    # The mean force gives a well's width. Between hard walls there is no force to go by.
    width = 1 / (chains.coldness[..., None] * slope)
    width = jnp.minimum(width, chains.lie.width[:, None] + distance)
    step = state.step * jnp.exp(2 * (acceptance - _ACCEPTANCE))
    width, step = (
        jnp.where(state.sweeps > 0, *two) for two in ((width, state.width), (step, state.step))
    )
    return _State(state.x, state.energy, width, step, *map(jnp.zeros_like, (state.sweeps, *sums)))


def _watched(chains: _Chains, sets: int, state: _State) -> Array:
    """Quantities of each pilot's coldest replica, and then their means over its ladder.

    Swaps leave those means alone, so they show up replicas that only take turns at being stuck.
    """
    pilots = sets * PILOTS
    centre, width, period = (part[:pilots, None] for part in chains.lie[:3])
    x = state.x[:pilots] - centre
    angle = 2 * np.pi * x / jnp.where(period > 0, period, jnp.inf)
    odd = jnp.where(period > 0, jnp.sin(angle), x / width)
    even = jnp.where(period > 0, jnp.cos(angle), jnp.abs(x / width))
    sums = [each.sum(axis=2, keepdims=True) for each in (odd, even)]
    energy = state.energy[:pilots] * chains.coldness[:pilots]
    seen = jnp.concatenate([odd, even, *sums, energy[..., None]], axis=2)
    return jnp.hstack([seen[:, 0], seen.mean(axis=1)]).reshape(sets, PILOTS, -1)
