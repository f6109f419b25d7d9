"""A Boltzmann machine: a computer whose equilibrium is the distribution of the data."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree

from thermojax.equilibrium.sampling import sample
from thermojax.physics.engine.thermal.tangents import warned
from thermojax.physics.model import Physics
from thermojax.physics.model.landscape import energy
from thermojax.physics.model.potential import input_count, unit_count
from thermojax.plumbing.shapes import Key
from thermojax.plumbing.trees import is_concrete, is_float

_UNSURE = (
    "cannot tell that the thermal draws are in equilibrium, so the likelihood's gradient may be "
    "biased: give `Likelihood` more `sweeps`"
)


@dataclass(frozen=True)
class Likelihood:
    """Maximum likelihood for a Boltzmann machine, on positions of the last units.

    The last units are visible, and the others are hidden. The gradient of the mean −log p is

        (⟨∂V/∂θ⟩ with the visible units clamped to the data − ⟨∂V/∂θ⟩ with all free) / kT.

    The likelihood itself is intractable, so the reported loss is the same difference of V/kT. It
    goes to zero, from either side, if the units can match the data. If the sampler cannot tell that
    it has converged, there is a warning. Inside `fit`, that needs a CPU.

    Attributes:
        physics: The network's units or any `energy`, and their one bath. By default the paper's.
        sweeps: The number of sweeps at which the sampler, parallel tempering, gives up. By default
            256 to 4,096: more for few units.

    Raises:
        ValueError: If kT is not positive, or the physics has a non-conservative `force`.
    """

    physics: Physics = Physics()
    sweeps: int | None = None

    def __post_init__(self) -> None:
        if is_concrete(self.physics) and not np.all(np.asarray(self.physics.noise_kT) > 0):
            raise ValueError("a likelihood needs a bath with kT > 0")
        if self.physics.force is not None:
            raise ValueError("a likelihood needs an equilibrium, so cannot take Physics(force=...)")

    def __call__(self, key: Key, params: PyTree, batch: PyTree) -> tuple[Array, PyTree]:
        """Estimate the gradient from one clamped and one free equilibrium draw for each row.

        Args:
            key: The source of the draws.
            params: `Params`, or any pytree for a `physics.energy`.
            batch: Positions `(B, visible)` of the last units. For a distribution that depends on
                inputs, the pair of inputs `(B, inputs)` and those positions.

        Returns:
            The mean of (clamped V − free V)/kT, and the gradient with the structure of `params`,
            which has None for a leaf that is not a float.

        Raises:
            ValueError: If the positions are not `(B, visible)` with 1 to N visible units.
        """
        width = input_count(params) if self.physics.energy is None else 0
        inputs, seen = batch if isinstance(batch, tuple | list) else (jnp.zeros(width), batch)
        units = unit_count(params, self.physics)
        if seen.ndim != 2 or not 1 <= seen.shape[1] <= units:
            raise ValueError(
                f"the data must be (rows, visible), with 1 to {units} visible units: "
                f"a batch is {seen.shape}"
            )
        draw = partial(sample, params=params, inputs=inputs, count=len(seen))
        draw = partial(draw, physics=self.physics, sweeps=self.sweeps)
        (first, second), visible = jax.random.split(key), range(-seen.shape[1], 0)
        held = draw(first, held=dict(zip(visible, seen.T, strict=True)))
        free = draw(second)
        leaves, structure = jax.tree.flatten(params)

        def contrast(floats: list[Array | None]) -> Array:
            merged = [old if new is None else new for old, new in zip(leaves, floats, strict=True)]
            model = partial(energy, jax.tree.unflatten(structure, merged), physics=self.physics)
            difference = model(held.states, inputs) - model(free.states, inputs)
            return jnp.mean(difference) / jnp.mean(self.physics.noise_kT)

        floats = [leaf if is_float(leaf) else None for leaf in leaves]
        loss, slopes = jax.value_and_grad(contrast)(floats)
        found = loss, jax.tree.unflatten(structure, slopes)
        unsure = ~(held.converged & free.converged)
        return found if is_concrete(unsure) else warned(_UNSURE, unsure, found)  # or `sample` did
