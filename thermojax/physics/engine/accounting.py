"""The accounting of energy, work and heat."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree

from thermojax.physics.model import Landscape
from thermojax.plumbing.arithmetic import divide
from thermojax.plumbing.shapes import States


def total_energy(landscape: Landscape, x: States, v: States | None) -> Array:
    return jnp.sum(landscape.energies(x) + _kinetic(landscape, v), landscape.axis)


def _kinetic(landscape: Landscape, v: States | None) -> PyTree:
    return 0 if v is None else v * (landscape.physics.mass * v) / 2


def switch(before: Landscape, after: Landscape, x: States, v: PyTree) -> tuple[States, PyTree]:
    """The work of going to another frame, and the new velocities. A new mass keeps the momentum."""
    work = before.switching_work(after, x)
    if v is None or after.physics is before.physics:
        return work, v
    old, new = before.physics.mass, after.physics.mass
    switched = v * jnp.where(new > 0, divide(old, jnp.where(new > 0, new, 1)), 1)
    return work + (_kinetic(after, switched) - _kinetic(before, v)), switched


def bath_heat(landscape: Landscape, x: States, move: States, v: PyTree, new_v: PyTree) -> States:
    """The heat that each unit gives its bath: Stratonovich force ∘ move, less its kinetic gain."""
    return landscape.released(x, move) + (_kinetic(landscape, v) - _kinetic(landscape, new_v))


def bath_entropy(landscape: Landscape, heat: States) -> States:
    kT = landscape.physics.noise_kT
    return jnp.where(kT > 0, divide(heat, jnp.where(kT > 0, kT, 1)), jnp.inf)
