"""The same dynamics at another speed, or in other units."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike
from jaxtyping import PyTree

from thermojax.physics.model.clock import Clock
from thermojax.physics.model.potential import (
    Params,
    Physics,
    constants,
    is_network,
    onsite_energy,
    require_network,
    unchecked,
)

# The powers of length, energy and time in each constant.
_DIMENSIONS = {
    "j2": (-2, 1, 0),
    "j3": (-3, 1, 0),
    "j4": (-4, 1, 0),
    "kT": (0, 1, 0),
    "injected_kT": (0, 1, 0),
    "mobility": (2, -1, -1),
    "mass": (-2, 1, 2),
}


def run_faster(physics: Physics, rate: ArrayLike) -> Physics:
    """Units that do in a time t what these do in rate·t."""
    mass = None if physics.mass is None else physics.mass / rate**2
    return unchecked(physics, mobility=physics.mobility * rate, mass=mass)


def _plain(value: PyTree) -> PyTree:
    return value if value.ndim else float(value)


def _stretched(
    potential: Callable[[Array], Array], length: Array, energy: Array, x: Array
) -> Array:
    return potential(x / length) * energy


class Scale(NamedTuple):
    """Factors on every length, energy and time."""

    length: float = 1.0
    energy: float = 1.0
    time: float = 1.0

    def inverse(self) -> "Scale":
        return Scale(*(1 / factor for factor in self))

    def params(self, params: Params) -> Params:
        if self == Scale():
            return params
        force = self.energy / self.length
        factors = force, force / self.length, force
        return Params(
            *(jax.tree.map(lambda a, f=f: a * f, p) for p, f in zip(params, factors, strict=True))
        )

    def physics(self, physics: Physics) -> Physics:
        if self == Scale():
            return physics
        changes: dict[str, object] = {}
        for name, value in constants(physics).items():
            logs = zip(_DIMENSIONS[name], self, strict=True)
            scaled = np.asarray(value, float) * math.exp(sum(n * math.log(f) for n, f in logs))
            changes[name] = _plain(scaled)
        if physics.potential is not None:
            changes["potential"] = Partial(_stretched, physics.potential, self.length, self.energy)
            changes |= {"j2": 1.0, "j4": 1.0}  # unused, and they might leave float32's range
        return unchecked(physics, **changes)

    def clock(self, clock: Clock) -> Clock:
        return Clock(clock.duration * self.time, clock.dt * self.time)


def natural_scale(physics: Physics, units: int) -> Scale:
    """A device's own length, energy and time. All are 1 for the paper's.

    The energy is the mean kT. The length ℓ is where a typical unit's |J2|·ℓ² + J4·ℓ⁴, or the size
    of its own potential, reaches 2 kT. The time is ℓ²/(μ kT), in which it diffuses that far.
    A user's energy or force has parameters of unknown dimensions, so keeps the units that it has.
    """
    if not is_network(physics):
        return Scale()
    j2, j4, mobility = (
        float(np.mean(np.abs(c))) for c in (physics.j2, physics.j4, physics.mobility)
    )
    polynomial = physics.potential is None
    energy = float(np.mean(physics.noise_kT)) or (j2**2 / j4 if polynomial and j2 * j4 else 1.0)
    if polynomial and (j2 or j4):
        length = math.sqrt(4 * energy / (j2 + math.sqrt(j2**2 + 8 * j4 * energy)))
    else:
        with jax.ensure_compile_time_eval():
            length = _width(physics, units, energy)
    scale = length, energy, length**2 / (mobility * energy)
    return Scale(*(1.0 if math.isclose(factor, 1) else factor for factor in scale))


def _width(physics: Physics, units: int, energy: float) -> float:
    from scipy.optimize import brentq

    def excess(power: float) -> float:
        x = jnp.array([-1.0, 0.0, 1.0])[:, None] * jnp.full((1, units), 2.0**power)
        heights = np.asarray(onsite_energy(physics, x), float)
        return float(np.nan_to_num(np.abs(heights[::2] - heights[1]).mean() / energy - 2, nan=1))

    first = next((power for power in range(-80, 30) if excess(power + 1) > 0), None)
    return 1.0 if first is None or excess(first) > 0 else 2 ** brentq(excess, first, first + 1)


def speed_up(
    params: Params, physics: Physics, clock: Clock, factor: float
) -> tuple[Params, Physics, Clock]:
    """The same dynamics, `factor` times as fast, for `Computer.sped_up`.

    V is multiplied by the factor, and noise is injected to raise the units' temperature as much.
    """
    require_network(physics, "sped_up")
    if not 1 <= factor < math.inf:
        raise ValueError(f"the factor must be 1 or more, as noise can only be added, not {factor}")
    scale = Scale(energy=factor, time=1 / factor)
    scaled = scale.physics(physics)
    injected = np.subtract(scaled.noise_kT, physics.kT)
    faster = unchecked(
        scaled, kT=physics.kT, mobility=physics.mobility, injected_kT=_plain(injected)
    )
    return scale.params(params), faster, scale.clock(clock)
