"""Experiments on linear units, each made many times over, and continued until they are precise."""

import warnings
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from thermojax.equilibrium.estimate import Estimate
from thermojax.physics.engine.faults import DivergenceError, Doubt
from thermojax.physics.engine.legs import Leg, go_on, mean_over_legs
from thermojax.physics.engine.loop import Motion, begin
from thermojax.physics.engine.noise import trajectory_seeds
from thermojax.physics.engine.plan import Plan
from thermojax.physics.model import Clock, Landscape, Params, Physics
from thermojax.physics.model.couplings import matmul
from thermojax.physics.model.network import cycle_work
from thermojax.physics.running.readout import read_out
from thermojax.plumbing.shapes import Key
from thermojax.plumbing.trees import is_concrete

COPIES = 32
_INTERVAL, _SETTLING = 2.0, 6  # relaxation times between readings, and readings thrown away
_MOST_NUMBERS, _MOST_READINGS = 2**27, 2**21  # by default an experiment stops once it passes both
Readings = Float[Array, "copies steps units"]


@Partial
def positions(x: Readings) -> Array:
    return x.mean(axis=1)


@Partial
def products(x: Readings) -> Array:
    return jnp.einsum("csi,csj->cij", x, x, precision="highest") / x.shape[1]


def energies(matrix: np.ndarray) -> Partial:
    """The mean of xᵀ·matrix·x."""
    return Partial(_quadratic, jnp.asarray(matrix))


def _quadratic(matrix: Array, x: Readings) -> Array:
    return jnp.sum(matmul(x, matrix) * x, axis=2).mean(axis=1)


def real(name: str, array: ArrayLike) -> np.ndarray:
    if not is_concrete(array):
        raise TypeError("linalg decides as it goes when to stop, so cannot be under jit or grad")
    if np.iscomplexobj(array):
        raise ValueError(f"the {name} must be real, not complex")
    if not np.isfinite(numbers := np.asarray(array, float)).all():
        raise ValueError(f"the {name} holds NaN or infinity")
    return numbers


@dataclass
class Experiment:
    """One measurement that can be continued, in equal stretches called legs.

    Attributes:
        more: `more(key, legs)` runs on, and returns each copy's mean result and the work added.
        readings: How many whole states one leg reads, over all the copies.
        time: The device time of one leg, over all the copies.
        settling: The device time of the burn-in, over all the copies.
    """

    more: Callable[[Key, int], tuple[Array, Array]]
    readings: int
    time: float
    settling: float = 0.0


class Lab:
    """A checked matrix, the chip that it runs on, and the limits of one calculation."""

    def __init__(
        self, key: Key, matrix: ArrayLike, tolerance: float, max_time: float | None, flaws: Any
    ) -> None:
        if not 0 < tolerance < np.inf:
            raise ValueError(f"tolerance must be positive, not {tolerance}")
        if max_time is not None and not max_time > 0:
            raise ValueError(f"max_time must be positive, not {max_time}")
        a = real("matrix", matrix)
        if a.ndim != 2 or a.shape[0] != a.shape[1] or not a.size:
            raise ValueError(f"the matrix must be square, not {a.shape}")
        if (skew := np.abs(a - a.T).max()) > 1e-5 * np.abs(a).max():
            raise ValueError(f"the matrix is not symmetric: A and Aᵀ differ by up to {skew:.3g}")
        self.matrix = (a + a.T) / 2
        self.lowest, self.highest = np.linalg.eigvalsh(self.matrix)[[0, -1]]
        if self.lowest <= 1e-14 * self.highest:
            raise ValueError(
                f"the matrix is not positive definite: its lowest eigenvalue is {self.lowest:.3g}"
            )
        self._tolerance, self._max_time, self._flaws = tolerance, max_time or np.inf, flaws
        self._chip_key, self._key = jax.random.split(key)

    def watch(
        self, stiffness: np.ndarray, statistic: Callable, force: np.ndarray | None = None
    ) -> Experiment:
        """Let the units settle, and then read them every other relaxation time."""
        device, rate = self._programmed(stiffness, force)
        steps, dt = 16 if statistic is positions else 128, _INTERVAL / rate
        plan = Plan.of(device[1], Clock(steps, 1), "path", "exact")
        state = [_settled(self._next_key(), *device[:2], plan, dt), 0.0]

        def more(key: Key, legs: int) -> tuple[Array, Array]:
            state[0], mean, work = _watched(key, *device, plan, dt, state[0], statistic, legs)
            state[1], added = work, work - state[1]
            return mean, added

        return Experiment(more, COPIES * steps, COPIES * steps * dt, COPIES * _SETTLING * dt)

    def release(self, stiffness: np.ndarray, pull: float, duration: float) -> Experiment:
        """Pull each unit aside in turn, let it go, and read them all after the `duration`."""
        device, runs = self._programmed(stiffness)[0], COPIES * len(stiffness)
        plan = Plan.of(device[1], Clock(1, 1), "path", "exact")
        return Experiment(
            lambda key, legs: _released(key, *device, plan, duration, pull, legs),
            runs,
            runs * duration,
        )

    def estimate(
        self,
        experiments: Sequence[Experiment],
        weights: Iterable[float],
        offset: float = 0.0,
        floor: float = 0.0,
    ) -> Estimate:
        """Run the experiments until `offset` plus their weighted sum is within the tolerance.

        The tolerance is relative to the answer's norm, or to `floor` if that is larger.
        """
        settling, each = (
            sum(getattr(e, name) for e in experiments) for name in ("settling", "time")
        )
        budget = max(_MOST_NUMBERS // len(self.matrix), _MOST_READINGS) // experiments[0].readings
        most = budget if self._max_time == np.inf else (self._max_time - settling) // each
        if most < 1:
            raise ValueError(
                f"the time is too short: at a condition number of {self.highest / self.lowest:.3g}"
                f", settling and the first readings take {settling + each:.3g}"
            )
        weights = np.array(list(weights))
        scale = np.abs(weights).max()  # kept out of the sums, whose squares could overflow
        total: PyTree = 0.0
        work, done, legs = 0.0, 0, 1
        while True:
            for experiment, weight in zip(experiments, weights / (scale or 1), strict=True):
                means, added = experiment.more(self._next_key(), legs)
                total, work = total + means * float(weight * legs), work + float(added)
            done += legs
            mean, spread = (np.asarray(a, float) / done for a in _over_copies(total))
            size = max(np.linalg.norm(mean + offset / (scale or 1)), floor / (scale or 1), 1e-300)
            excess = np.linalg.norm(spread) / (self._tolerance * size)
            if not np.isfinite(excess):
                raise DivergenceError("the units' positions overflowed: enable jax_enable_x64")
            if excess <= 1 or done >= most:
                break
            legs = int(min(np.ceil(done * min(1.05 * excess**2 - 1, 63)), most - done))
        if excess > 1:
            warnings.warn(
                f"the time is too short: after {settling + done * each:.3g} the relative error is "
                f"{excess * self._tolerance:.2g}, not {self._tolerance:g}. Raise max_time",
                stacklevel=3,
            )
        doubts = Doubt.SHORT_RUN if excess > 1 else Doubt.NONE
        costs = float(settling + done * each), float(settling), work
        return Estimate(offset + scale * mean, scale * spread, *costs, doubts=float(doubts))

    def _next_key(self) -> Key:
        self._key, key = jax.random.split(self._key)
        return key

    def _programmed(self, stiffness: np.ndarray, force: np.ndarray | None = None) -> PyTree:
        """The device's true parameters, physics and read-out noise; and its slowest rate."""
        units, readout = len(stiffness), None
        arrays = (
            np.zeros((0, units)),
            np.triu(stiffness, 1),
            np.zeros(units) if force is None else -force,
        )
        params, physics = Params(*map(jnp.asarray, arrays)), Physics(np.diag(stiffness) / 2, 0.0)
        if self._flaws is not None:
            from thermojax.hardware.device import fabricate  # here, as it loads the training code

            chip = fabricate(self._chip_key, self._flaws, params, physics)
            params, physics = chip.program(params), chip.jittered(self._chip_key)
            readout, j = self._flaws.readout_noise, np.asarray(params.couplings, float)
            root = np.sqrt(np.broadcast_to(physics.mobility, units))
            stiffness = root[:, None] * (j + j.T + np.diag(2 * physics.j2)) * root[None]
        rate, fastest = np.linalg.eigvalsh(stiffness)[[0, -1]]
        if rate <= 0:
            raise ValueError("this chip's flaws leave the matrix not positive definite")
        if fastest / rate * np.finfo(params.biases.dtype).eps > self._tolerance / 4:
            raise ValueError(
                f"{params.biases.dtype} cannot reach a tolerance of {self._tolerance:g} at a "
                f"condition number of {fastest / rate:.3g}: enable jax_enable_x64"
            )
        return (params, physics, readout), float(rate)


@jax.jit
def _over_copies(results: Array) -> tuple[Array, Array]:
    return results.mean(axis=0), results.std(axis=0, ddof=1) / COPIES**0.5


def _course(params: Params, physics: Physics) -> Landscape:
    return Landscape.of(params, jnp.zeros(0), physics).arranged(False)


@jax.jit
def _settled(key: Key, params: Params, physics: Physics, plan: Plan, dt: PyTree) -> Motion:
    course, x0 = _course(params, physics), jnp.zeros((COPIES, len(params.biases)))
    plan = replace(plan, clock=Clock(_SETTLING, 1), check_floor=False)
    seeds = trajectory_seeds(key, COPIES)
    motion = begin(seeds, course, x0, None, plan, dt)
    return go_on(motion, Leg(seeds, course, dt), plan)[0]


@jax.jit
def _watched(
    key: Key,
    params: Params,
    physics: Physics,
    noise: PyTree,
    plan: Plan,
    dt: PyTree,
    motion: Motion,
    statistic: Callable,
    legs: PyTree,
) -> tuple[Motion, Array, Array]:
    """Run on for `legs`, and return the new motion, each copy's mean statistic, and the work.

    The work is that of the whole run so far, as if it were to end here.
    """
    course, plan = _course(params, physics), replace(plan, check_floor=False)

    def leg_of(number: Array) -> Leg:
        return Leg(trajectory_seeds(jax.random.fold_in(key, number), COPIES), course, dt)

    def measured(number: Array, states: Readings) -> Array:
        return statistic(
            read_out(jax.random.fold_in(jax.random.fold_in(key, number), 1), states, noise)
        )

    motion, mean = mean_over_legs(motion, legs, leg_of, plan, measured)
    return motion, mean, cycle_work(params, jnp.zeros(0), 0 * motion.x, motion.x).sum()


@jax.jit
def _released(
    key: Key,
    params: Params,
    physics: Physics,
    noise: PyTree,
    plan: Plan,
    dt: PyTree,
    pull: PyTree,
    legs: PyTree,
) -> tuple[Array, Array]:
    course, units = _course(params, physics), len(params.biases)
    x0, plan = jnp.tile(pull * jnp.eye(units), (COPIES, 1)), replace(plan, check_floor=False)
    motion = begin(trajectory_seeds(key, len(x0)), course, x0, None, plan, dt)

    def one(number: Array, carry: PyTree) -> PyTree:
        own = jax.random.fold_in(key, number)
        x = go_on(motion, Leg(trajectory_seeds(own, len(x0)), course, dt), plan)[0].x
        columns = read_out(jax.random.fold_in(own, 1), x, noise).reshape(COPIES, units, units)
        work = course.energies(x0).sum() + cycle_work(params, jnp.zeros(0), 0 * x, x).sum()
        found = (columns + columns.swapaxes(1, 2)) / 2
        return carry[0] + (found - carry[0]) / (number + 1), carry[1] + work

    return lax.fori_loop(0, legs, one, (jnp.zeros((COPIES, units, units)), jnp.zeros(())))
