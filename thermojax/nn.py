"""A thermodynamic computer as a layer of a flax `nnx` network."""

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array
from jaxtyping import Float

from thermojax.physics.model.clock import Clock
from thermojax.physics.model.potential import Params, Physics
from thermojax.physics.model.rescaling import natural_scale
from thermojax.physics.runs.simulate import Run, simulate
from thermojax.physics.shapes import Key

__all__ = ["ThermodynamicLayer"]

_GAIN = 30.0  # a sum of order 1, as other layers make, is a force that lifts a unit above its noise


class ThermodynamicLayer(nnx.Module):
    """Inputs `(..., in_features)` to the last `out_features` units of one noisy run.

    Gradients flow through the simulation, to the couplings and to the layers before. The weights
    are stored at the size of an `nnx.Linear`'s, so one optimiser suits the whole network; `params`
    gives them in physical units. Inputs of about unit size suit it, as they do other layers.

    Args:
        in_features: The number of inputs.
        out_features: The number of units that are read.
        hidden: The number of further units.
        physics: The units and the bath.
        clock: After `layer.eval()` it runs on this clock, with `simulate`'s usual integrator.
        coarse_steps: Until then, and after `layer.train()`, it takes this many semi-implicit steps.
        rngs: For the first weights, and the thermal noise.

    >>> layer = ThermodynamicLayer(5, 3, hidden=8, rngs=nnx.Rngs(0))
    >>> layer(jnp.ones((2, 5))).shape
    (2, 3)
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        hidden: int = 32,
        *,
        physics: Physics = Physics(),
        clock: Clock = Clock(),
        coarse_steps: int = 20,
        rngs: nnx.Rngs,
    ) -> None:
        if min(in_features, out_features, coarse_steps) < 1 or hidden < 0:
            raise ValueError(
                "a layer needs inputs, outputs and steps, and hidden must not be negative"
            )
        units = hidden + out_features
        weights = jax.random.normal(rngs.params(), (in_features, units)) / in_features**0.5
        self.input_couplings = nnx.Param(0.3 * weights)
        self.couplings = nnx.Param(jnp.zeros((units, units)))
        self.biases = nnx.Param(jnp.zeros(units))
        self.noise = nnx.Rngs(rngs.noise() if "noise" in rngs else rngs.params())
        self.physics, self.clock = nnx.static(physics), nnx.static(clock)
        self.scale = nnx.static(natural_scale(physics, units))
        self.out_features, self.coarse_steps, self.deterministic = out_features, coarse_steps, False

    @property
    def params(self) -> Params:
        """The couplings and biases to build, for `simulate` or a `Computer`."""
        w, j, b = self.input_couplings[...], self.couplings[...], self.biases[...]
        return self.scale.params(Params(_GAIN * w, _GAIN / 3 * jnp.triu(j, 1), _GAIN * b))

    def run(self, inputs: Float[Array, "... inputs"], key: Key | None = None) -> Run:
        """The whole run, for a loss that counts heat too. Without a `key` the noise is fresh."""
        clock, integrator = self.clock, None
        if not self.deterministic and self.physics.mass is None:  # flax's flag for evaluation
            clock, integrator = (
                Clock(clock.duration, clock.duration / self.coarse_steps),
                "semi-implicit",
            )
        rows, key = inputs.reshape(-1, inputs.shape[-1]), self.noise() if key is None else key
        run = simulate(
            key, self.params, rows, physics=self.physics, clock=clock, integrator=integrator
        )
        return jax.tree.map(lambda array: array.reshape(inputs.shape[:-1] + array.shape[1:]), run)

    def __call__(
        self, inputs: Float[Array, "... inputs"], key: Key | None = None
    ) -> Float[Array, "... outputs"]:
        """The outputs, in thermal lengths: x itself for the paper's units."""
        return self.run(inputs, key).final[..., -self.out_features :] / self.scale.length
