"""Probing an unknown energy: where it is low, how wide its wells are, and whether it confines.

No unit of length or of energy is assumed, so that SI units work in float32.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import PyTree

from thermojax.physics.engine import noise
from thermojax.physics.model.general import State
from thermojax.plumbing.parallel import map_chunks, vary_like

Energy = Callable[[State], Array]  # V/kT
_SMALLEST, _LARGEST = -97, 31  # the lengths that are tried, as powers of two
_RAYS = 16  # rays from the origin, along which to look for where the energy is finite
_DESCENT = 256  # steps: enough to grow from the smallest length to the largest, and to settle
_PERIODS = 2 * np.pi, 1.0  # of an angle in radians, and in turns
_PHASES = 0.07, 0.31, 0.58, 0.76  # shares of a period, which no symmetry relates
_TURNS = 0, 1, 2**10, 2**20  # many turns show up a slight tilt, or a weak spring
_ROUNDINGS = 16  # by which two evaluations of the same energy may differ
_FAR = 2.0 ** np.arange(8, 41, 8)  # in thermal widths
_WILDEST = 7  # a start is up to 2⁷ thermal widths away, which in a parabola is 16,000 kT
_NUMBERS_AT_ONCE = 2**11  # lines × units


class Survey(NamedTuple):
    """What is known of an energy, for one row of inputs.

    Attributes:
        centre: A local minimum.
        width: How far each unit can move from there, alone, for about one kT.
        period: Each unit's, or zero if it is no angle.
        tail: The least α such that exp(−V/kT) falls as |x|^−α, far out along the lines tried.
    """

    centre: Array
    width: Array
    period: Array
    tail: Array

    @property
    def confined(self) -> Array:
        """Whether the Boltzmann weight can be normalised, as far as those lines show."""
        return self.tail > 1


def surveyed(energy: Energy, seed: Array, like: State) -> Survey:
    """Find a minimum, and the widths, periods and tails. `like` has a state's shape and type."""
    normal = _normal(seed, -1, _RAYS, like)
    centre = _descended(energy, *vary_like(_nearest_finite(energy, normal), like))
    width = _widths(energy, centre)
    period = _periods(energy, _stepped(energy, centre, normal[0] * jnp.minimum(width, 1)))
    width = jnp.where(period > 0, jnp.minimum(width, period / 4), width)
    centre = wrapped(centre, period)
    return Survey(centre, width, period, _tail(energy, centre, width, period))


def start(energy: Energy, survey: Survey, seed: Array) -> State:
    """The bottom of a random well. Starts must scatter, or chains that are stuck would agree.

    A third scatter about the centre, a third widely about the origin, and a third about the
    centre's mirror image, which a random direction would never reach among many units.
    """
    dice = noise.uniform(noise.words(seed[None], -2, 2)[0][0], survey.width.dtype)
    back = jnp.floor(3 * dice[1])  # how far towards the mirror image, which is at 2
    reach = survey.width * jnp.exp2(_WILDEST * dice[0])
    reach += jnp.where(back == 1, 2 * jnp.abs(survey.centre), 0)
    move = reach * _normal(seed, -1, 1, reach)[0] - back * survey.centre
    x = _stepped(energy, survey.centre, move)
    return wrapped(_descended(energy, x, survey.width), survey.period)


def wrapped(x: Array, period: Array) -> Array:
    """With each angle within half a period of zero."""
    return x - period * jnp.round(x / jnp.where(period > 0, period, jnp.inf))


def _normal(seed: Array, block: int, count: int, like: State) -> Array:
    pairs = noise.box_muller(*noise.words(seed[None], block, count * len(like)))
    return pairs.real.reshape(count, -1).astype(like.dtype)


def _nearest_finite(energy: Energy, normal: Array) -> tuple[State, State]:
    """The point nearest the origin at which V and its slope are finite, and a small step there.

    The rays cover the usual domains: all of space, one sign, a box, and positions in order.
    """
    rising = jnp.cumsum(jnp.abs(normal[:1]), axis=1)
    diagonal = (
        jnp.exp2(jnp.linspace(0, 1, _RAYS // 2, dtype=normal.dtype))[:, None] + normal[1] / 64
    )
    rays = jnp.vstack([normal[:1], rising, -rising, diagonal, -diagonal])

    def look(carry: PyTree) -> PyTree:
        points = rays * jnp.exp2(carry[0])
        values, slopes = jax.vmap(jax.value_and_grad(energy))(points)
        finite = jnp.isfinite(values) & jnp.isfinite(slopes).all(axis=1)
        return carry[0] + 1, points[finite.argmax()], finite.any()

    first = vary_like((jnp.asarray(_SMALLEST, normal.dtype), rays[0], jnp.array(False)), normal)
    first = vary_like(first, energy(rays[0]))
    x = lax.while_loop(lambda carry: ~carry[2] & (carry[0] < _LARGEST), look, first)[1]
    return x, jnp.abs(x) / 16


def _stepped(energy: Energy, x: State, move: State) -> State:
    """x + move, with the move halved until V is finite there."""

    def outside(move: State) -> Array:
        return ~jnp.isfinite(energy(x + move)) & jnp.any((move != 0) & jnp.isfinite(move))

    move = vary_like(move, energy(x))
    return x + lax.while_loop(outside, lambda move: move / 2, move)


def _descended(energy: Energy, x: State, steps: State) -> State:
    """The lowest point of a descent by Rprop (Riedmiller and Braun, IEEE ICNN, 586, 1993).

    Each unit's step grows while its force keeps its sign, and shrinks when that changes.
    """

    def step(_: Array, state: PyTree) -> PyTree:
        x, downhill, steps, best, lowest = state
        value, slope = jax.value_and_grad(energy)(trial := x + downhill * steps)
        inside = (value < jnp.inf) & ~jnp.isnan(slope).any()
        turn = -jnp.sign(slope) * downhill
        steps *= jnp.where(~inside | (turn < 0), 0.4, jnp.where(turn > 0, 1.6, 1))
        best, lowest = jnp.where(value < lowest, trial, best), jnp.fmin(value, lowest)
        x, downhill = jnp.where(inside, trial, x), jnp.where(inside, -jnp.sign(slope), downhill)
        return x, downhill, steps, best, lowest

    first = vary_like((x, jnp.zeros_like(x), steps, x, energy(x)), ())
    return lax.fori_loop(0, _DESCENT, step, first)[3]


def _for_each_unit(function: Callable[[Array], Array], like: State) -> Array:
    """`function` of each unit's mask, for a few units at a time."""
    numbers = jnp.arange(len(like))
    each = jax.vmap(lambda unit: function(numbers == unit))
    return map_chunks(each, (numbers,), max(1, _NUMBERS_AT_ONCE // len(like)), None)


def _widths(energy: Energy, centre: State) -> State:
    """How far each unit can move alone for about one kT, on the side that is more open.

    It is found by bisection of the distance's logarithm.
    """
    floor = energy(centre)

    def width(unit: Array) -> Array:
        def halve(_: Array, bounds: PyTree) -> PyTree:
            middle = (bounds[0] + bounds[1]) / 2
            move = jnp.where(unit, jnp.exp2(middle), 0)
            low = jnp.any(jax.vmap(energy)(jnp.stack([centre + move, centre - move])) - floor < 1)
            return jnp.where(low, middle, bounds[0]), jnp.where(low, bounds[1], middle)

        bounds = tuple(jnp.asarray(power, centre.dtype) for power in (_SMALLEST, _LARGEST))
        return jnp.exp2(lax.fori_loop(0, 8, halve, vary_like(bounds, floor))[0])

    return _for_each_unit(width, centre)


def _periods(energy: Energy, x: State) -> State:
    """Each unit's period, or zero if it is not an angle.

    A unit is an angle if V varies within a turn, but whole turns change it only by rounding.
    """
    periods, turns, phases = (jnp.asarray(a, x.dtype) for a in (_PERIODS, _TURNS, _PHASES))
    positions = periods[:, None, None] * (turns[None, :, None] + phases[None, None])

    def period(unit: Array) -> Array:
        values = jax.vmap(lambda at: energy(jnp.where(unit, at, x)))(positions.ravel())
        values = values.reshape(positions.shape)
        swing = jnp.ptp(values[:, 0], axis=1, keepdims=True)
        size = jnp.abs(values[:, 0]).max(axis=1, keepdims=True) + swing * len(x) ** 0.5
        # An angle's own rounding grows with the number of turns.
        rounding = _ROUNDINGS * jnp.finfo(x.dtype).eps * (size + 2 * np.pi * turns[None] * swing)
        repeats = jnp.abs(values - values[:, :1]).max(axis=2) <= rounding
        found = repeats.all(axis=1) & (swing > _ROUNDINGS * rounding[:, :1])[:, 0]
        return jnp.max(jnp.where(found, periods, 0))

    return _for_each_unit(period, x)


def _tail(energy: Energy, centre: State, width: State, period: State) -> Array:
    """The least α such that exp(−V/kT) falls as |x|^−α, far from the centre.

    The lines tried are each unit's axis, the diagonal, and the direction away from the origin.
    """
    floor, free = energy(centre), period == 0
    distances = jnp.asarray(np.r_[-_FAR[::-1], _FAR], centre.dtype)

    def along(line: State) -> Array:
        line = jnp.where(free, line, 0)
        heights = jax.vmap(lambda distance: energy(centre + distance * line))(distances) - floor
        heights = jnp.where(jnp.isnan(heights), jnp.inf, heights)  # outside the domain
        power = jnp.minimum(heights[0], heights[-1]) / float(np.log(_FAR[-1]))
        power = jnp.where(jnp.isneginf(heights).any(), -jnp.inf, power)  # it overflowed on the way
        return jnp.where(line.any(), power, jnp.inf)

    axes = _for_each_unit(lambda unit: along(jnp.where(unit, width, 0)), centre)
    outwards = jnp.nan_to_num(centre / jnp.abs(centre / width).max())
    others = jax.vmap(along)(jnp.stack([jnp.full_like(width, width.max()), outwards]))
    return jnp.where(jnp.isfinite(floor), jnp.minimum(axes.min(), others.min()), -jnp.inf)
