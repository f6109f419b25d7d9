"""Where a run starts: at given positions, or in thermal equilibrium."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import PyTree
from numpy.typing import ArrayLike

from thermojax.physics.engine.faults import Doubt, code
from thermojax.physics.engine.integrators.base import thermal_root
from thermojax.physics.engine.noise import box_muller, trajectory_seeds, words
from thermojax.physics.engine.thermal.draw import boltzmann
from thermojax.physics.model import Landscape, Physics
from thermojax.physics.model.potential import aligned
from thermojax.plumbing import parallel
from thermojax.plumbing.arithmetic import divide
from thermojax.plumbing.shapes import Batch, Key, Seeds

_VELOCITY_BLOCK = -2  # the `noise.words` block for thermal velocities


class Start(NamedTuple):
    """Positions and velocities as a caller gave them. Positions of None are thermal.

    Attributes:
        failure: The `Failure` of the thermal draws, one for all rows.
        doubts: Their `Doubt`s.
    """

    x0: Array | None
    v0: Array | None
    failure: Array | None = None
    doubts: Array | None = None

    @classmethod
    def of(cls, x0: ArrayLike | str, v0: ArrayLike | None, physics: Physics) -> "Start":
        if isinstance(x0, str) and x0 != "thermal":
            raise ValueError(f"x0 must be numbers or 'thermal', not {x0!r}")
        if isinstance(x0, str) and physics.force is not None:
            raise ValueError(
                "a non-conservative force leaves no thermal equilibrium to start from: start from "
                "`equilibrium.sample` without the force, or from the end of a steady run"
            )
        if v0 is not None and physics.mass is None:
            raise ValueError("v0 needs units with inertia: give the physics a mass")
        given = None if isinstance(x0, str) else jnp.asarray(x0)
        return cls(given, None if v0 is None else jnp.asarray(v0))

    @property
    def given(self) -> dict[str, Array]:
        named = {"x0": self.x0, "v0": self.v0}
        return {name: value for name, value in named.items() if value is not None}

    def check(self, shape: tuple[int, ...]) -> None:
        for name, value in self.given.items():
            if value.shape not in ((), shape[-1:], shape):
                raise ValueError(
                    f"{name} must be a number or have shape {shape}, not {value.shape}"
                )

    def drawn(
        self, key: Key, params: PyTree, inputs: Array, physics: Physics, count: int, rows: object
    ) -> "Start":
        """With thermal positions drawn for `count` runs, which `shard_map` splits like `rows`."""
        if self.x0 is not None:
            return self

        def draw(key: Key, params: PyTree, inputs: Array, physics: Physics, rows: object) -> Start:
            seeds = trajectory_seeds(key, count, parallel.first_row(key, rows, count))
            landscape = Landscape.of(params, inputs, physics)
            idle = Landscape.of(params, jnp.zeros(inputs.shape[-1], inputs.dtype), physics).rows
            draws = boltzmann(key, seeds, landscape, physics, idle)
            thermal = physics.mass is not None and self.v0 is None
            v0 = _maxwell(seeds, landscape.physics, draws.states) if thermal else self.v0
            doubts = code(Doubt.NOT_IN_EQUILIBRIUM, ~draws.trusted)
            return Start(draws.states, v0, draws.failure, doubts)

        return parallel.leave_sharding_to_compiler(draw, key, params, inputs, physics, rows)

    def spread(self, count: int, landscape: Landscape) -> tuple[Batch, Batch | None]:
        """A position for each trajectory and unit, and a velocity if the units have inertia."""
        shape, dtype = (count, landscape.units), landscape.rows.dtype

        def filled(given: Array | None) -> Batch:
            return jnp.broadcast_to(jnp.asarray(0 if given is None else given, dtype), shape)

        return filled(self.x0), None if landscape.physics.mass is None else filled(self.v0)

    def blamed(self, run: PyTree) -> PyTree:
        """The run, with this start's failure and doubts."""
        if self.failure is None:
            return run
        failure = jnp.where(self.failure > 0, self.failure, run.failure)
        return run._failed(failure)._doubted(self.doubts)


def _maxwell(seeds: Seeds, physics: Physics, x: Batch) -> Batch:
    eta = box_muller(*words(seeds, _VELOCITY_BLOCK, x.shape[1])).real.astype(x.dtype)
    own: PyTree = aligned(physics, eta)
    heavy = own.mass > 0
    spread = divide(thermal_root(own.noise_kT), jnp.sqrt(jnp.where(heavy, own.mass, 1)))
    return eta * jnp.where(heavy, spread, 0)
