"""Where a run starts: at given positions, or in thermal equilibrium."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, PyTree
from numpy.typing import ArrayLike

from thermojax.physics.engine import faults
from thermojax.physics.engine.integrators import BAOAB
from thermojax.physics.engine.integrators.base import thermal_root
from thermojax.physics.engine.loop import run_from
from thermojax.physics.engine.noise import box_muller, words
from thermojax.physics.engine.plan import Plan
from thermojax.physics.model import Clock, Landscape, Physics
from thermojax.physics.model.couplings import neighbour_field
from thermojax.physics.model.potential import aligned, onsite_energy, onsite_slope, unchecked
from thermojax.plumbing.shapes import Batch, Seeds

_GRID = 256  # points on which a unit's Boltzmann distribution is inverted
_DEPTH = 30  # in kT: the grid covers all that lies less far above the lowest point
_SETTLING = Clock(150.0, 0.25)  # in units of the fastest oscillation's 1/ω
_FRICTION = 0.3  # likewise


class Start(NamedTuple):
    """Positions and velocities as a caller gave them. Positions of None are thermal."""

    x0: Array | None
    v0: Array | None

    @classmethod
    def of(cls, x0: ArrayLike | str, v0: ArrayLike | None, physics: Physics) -> "Start":
        if isinstance(x0, str) and x0 != "thermal":
            raise ValueError(f"x0 must be numbers or 'thermal', not {x0!r}")
        if v0 is not None and physics.mass is None:
            raise ValueError("v0 needs units with inertia: give the physics a mass")
        given = None if isinstance(x0, str) else jnp.asarray(x0)
        return cls(given, None if v0 is None else jnp.asarray(v0))

    def check(self, shape: tuple[int, ...]) -> None:
        for name, value in self._asdict().items():
            if value is not None and value.shape not in ((), shape[-1:], shape):
                raise ValueError(
                    f"{name} must be a number or have shape {shape}, not {value.shape}"
                )

    def spread(self, seeds: Seeds, landscape: Landscape) -> tuple[Batch, Batch | None]:
        """A position for each trajectory and unit, and a velocity if the units have inertia."""
        shape, dtype = (len(seeds), landscape.field.shape[-1]), landscape.field.dtype
        physics = landscape.physics
        if self.x0 is None:
            x0 = _thermal_positions(seeds, landscape)
        else:
            x0 = jnp.broadcast_to(self.x0.astype(dtype), shape)
        if physics.mass is None:
            return x0, None
        if self.x0 is None and self.v0 is None:
            return x0, _maxwell(words(seeds, -2, shape[1]), physics, dtype)
        return x0, jnp.broadcast_to(jnp.asarray(0 if self.v0 is None else self.v0, dtype), shape)


def _maxwell(bits: tuple[Array, Array], physics: Physics, dtype: np.dtype) -> Batch:
    eta = box_muller(*bits).real.astype(dtype)
    mass, kT = (own := aligned(physics, eta)).mass, own.noise_kT
    return eta * thermal_root(kT) / jnp.sqrt(jnp.where(mass > 0, mass, jnp.inf))  # type: ignore[operator,arg-type]


def _thermal_positions(seeds: Seeds, landscape: Landscape) -> Batch:
    """Draw each unit from its own Boltzmann distribution, then let the couplings settle.

    Equilibrium does not depend on mass or mobility, so for settling each unit gets the mass that
    makes it oscillate at about ω = 1. That works in any units, and however stiff the couplings.
    """
    physics, fields = landscape.physics, jnp.atleast_2d(landscape.field)
    units, dtype = fields.shape[1], fields.dtype
    drawing = words(seeds, -1, units)[0]
    uniform = ((drawing >> 8).astype(dtype) + 0.5) * 2.0**-24
    uniform = uniform[None] if len(fields) == 1 else uniform[:, None]
    x, stiffness = jax.lax.map(
        lambda row: _draw_uncoupled(physics, *row),
        (fields, uniform),
        batch_size=max(1, 2**12 // units),
    )
    x = x.reshape(len(seeds), units)
    if units == 1:
        return x
    sizes = jax.tree.map(jnp.abs, landscape.couplings)
    bound = neighbour_field(jnp.ones(units, dtype), sizes)
    # Where strong couplings push a quartic unit, its own curvature is up to three times theirs.
    mass = jax.lax.stop_gradient(stiffness.max(axis=0) + 2 * bound)
    settling = unchecked(physics, mass=mass, mobility=1 / (_FRICTION * mass))
    own_seeds = jnp.concatenate(words(seeds, -3, 1), axis=1)
    v0 = _maxwell(words(seeds, -4, units), settling, dtype)
    plan = replace(Plan.of(settling, _SETTLING, integrator=_Settling()), check_floor=False)
    x = run_from(own_seeds, replace(landscape, physics=settling), x, v0, plan).final
    flowing = (jnp.ptp(jnp.asarray(physics.noise_kT)) > 0) & jnp.any(bound > 0)
    return faults.marked(faults.code(faults.Failure.NO_EQUILIBRIUM, flowing)[None], x)


class _Settling(BAOAB):
    """Only its positions are used, so its momenta need no correction."""

    def init(self, landscape: Landscape, x: Batch, v: Batch, dt: PyTree, eta: Batch) -> Batch:
        return v * landscape.physics.mass

    def velocity(self, landscape: Landscape, x: Batch, state: Batch, dt: PyTree) -> Batch:
        return state / landscape.physics.mass


def _draw_uncoupled(
    physics: Physics, field: Float[Array, " units"], uniform: Float[Array, "draws units"]
) -> tuple[Float[Array, "draws units"], Float[Array, " units"]]:
    """Quantiles of each unit's Boltzmann distribution in its `field`, and its mean curvature."""
    kT = jnp.maximum(aligned(physics, uniform).noise_kT, jnp.finfo(field.dtype).tiny)

    def heights(grid: Array) -> Array:
        energy = onsite_energy(physics, grid) + grid * field[None]
        energy = jnp.where(jnp.isfinite(energy), energy, jnp.inf)
        return jnp.minimum((energy - energy.min(axis=0, keepdims=True)) / kT, 80)

    # Begin with every power of two, so that no unit of length is assumed, and close in.
    powers = 2.0 ** np.arange(-90, 31)
    grid = jnp.tile(jnp.asarray(np.r_[-powers[::-1], 0, powers], field.dtype)[:, None], field.size)
    open_ended = jnp.any(heights(grid)[jnp.array([0, -1])] < _DEPTH, axis=0)
    for _ in range(3):
        inside = heights(grid) < _DEPTH
        ends = jnp.stack([inside.argmax(axis=0) - 1, len(grid) - inside[::-1].argmax(axis=0)])
        low, high = jnp.take_along_axis(grid, ends.clip(0, len(grid) - 1), axis=0)
        grid = jax.lax.stop_gradient(jnp.linspace(low, high, _GRID))

    density = jnp.exp(-heights(grid))
    density /= density.sum(axis=0, keepdims=True)
    below = jnp.cumsum(density, axis=0) - density / 2
    x = jax.vmap(_invert, 1, 1)(uniform, below, grid)
    slope = (onsite_slope(physics, grid) + field[None]) / thermal_root(kT)
    stiffness = jnp.sum(density * slope**2, axis=0)  # ⟨V′²⟩/kT = ⟨V″⟩
    return x + jnp.where(open_ended, jnp.inf, 0).astype(x.dtype)[None], stiffness


def _invert(uniform: Array, below: Array, grid: Array) -> Array:
    above = jnp.searchsorted(below, uniform).clip(1, len(grid) - 1)
    gap = jnp.maximum(below[above] - below[above - 1], 1e-12)
    return grid[above - 1] + (grid[1] - grid[0]) * ((uniform - below[above - 1]) / gap).clip(0, 1)
