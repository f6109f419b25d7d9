"""A thermodynamic computer as a layer of a flax `nnx` network."""

from dataclasses import dataclass, replace

import jax
import jax.numpy as jnp
from flax import nnx
from jax import Array
from jaxtyping import Float

from thermojax.physics.engine.integrators import for_long_steps
from thermojax.physics.engine.plan import Plan
from thermojax.physics.engine.results import Run
from thermojax.physics.model.clock import Clock
from thermojax.physics.model.potential import Params, Physics, require_network
from thermojax.physics.model.rescaling import natural_scale
from thermojax.physics.running.simulate import simulate_by
from thermojax.plumbing.shapes import Key

__all__ = ["ThermodynamicLayer"]

_GAIN = 30.0  # a sum of order 1, as other layers make, is a force that lifts a unit above its noise


@dataclass(frozen=True)
class _Fixed:
    """Holds a `Physics` without being a pytree, as flax refuses arrays in a static attribute."""

    physics: Physics

    def __post_init__(self) -> None:
        require_network(self.physics, "a ThermodynamicLayer")


class ThermodynamicLayer(nnx.Module):
    """A flax `nnx` layer that maps inputs to the last `out_features` units of one noisy run.

    Its N = `hidden` + `out_features` coupled units start at x = 0 and follow the Langevin equation.
    Gradients flow through the simulation, to the couplings and to the layers before. The weights
    are stored at the size of an `nnx.Linear`'s, so one optimiser suits the whole network; `params`
    gives them in physical units. Inputs of about unit size suit it, as they do other layers.

    Args:
        in_features: The number of inputs.
        out_features: The number of units that are read.
        hidden: The number of further units, 32 by default.
        physics: The units and the bath, by default the paper's.
        clock: The observation time and the step, by default 0.2 and 0.001. After `layer.eval()`, or
            in an `nnx.view` with `deterministic=True`, it runs on this clock, with `simulate`'s
            usual integrator.
        coarse_steps: Until then, and after `layer.train()`, it covers the same time in this many
            semi-implicit steps, 20 by default. Units with inertia always run on `clock`.
        rngs: For the first weights, and the thermal noise, which has the stream `noise` if any.

    Attributes:
        input_couplings: `(in_features, N)`, a trained `nnx.Param`.
        couplings: `(N, N)`, a trained `nnx.Param`, of which the part above the diagonal is used.
        biases: `(N,)`, a trained `nnx.Param`.
        deterministic: Whether it runs on `clock`, rather than on the coarse steps. It is noisy
            either way.

    Raises:
        ValueError: If `in_features`, `out_features` or `coarse_steps` is under 1, `hidden` is
            negative, or the physics has a user's `energy` or `force`.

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
        own = "noise" in rngs  # as with dropout, `nnx.reseed` finds the stream by its name
        stream = nnx.RngStream(
            rngs.noise() if own else rngs.params(), tag="noise" if own else "default"
        )
        self.noise = nnx.Dict(default=stream)
        self._fixed, self.clock = _Fixed(physics), nnx.static(clock)
        self.scale = nnx.static(natural_scale(physics, units))
        self.out_features, self.coarse_steps, self.deterministic = out_features, coarse_steps, False

    @property
    def physics(self) -> Physics:
        """The units and the baths, which are not trained."""
        return (
            self._fixed.physics if "_fixed" in vars(self) else vars(self)["physics"]
        )  # an older pickle keeps it under its own name

    @physics.setter
    def physics(self, physics: Physics) -> None:
        self._fixed = _Fixed(physics)

    @property
    def params(self) -> Params:
        """The couplings and biases in physical units, for `simulate` or a `Computer`."""
        w, j, b = self.input_couplings[...], self.couplings[...], self.biases[...]
        return self.scale.params(Params(_GAIN * w, _GAIN / 3 * jnp.triu(j, 1), _GAIN * b))

    def set_view(self, deterministic: bool | None = None) -> None:
        """Choose between the training and the evaluation clock. `nnx.view` calls this.

        The layer is noisy either way. None, the default, changes nothing.

        Args:
          deterministic: True for its own clock, as after `eval()`; False for the coarse steps.
        """
        # flax's `view_info` reads that docstring, and needs the indent of two spaces under Args.
        if deterministic is not None:
            self.deterministic = deterministic

    def run(self, inputs: Float[Array, "... inputs"], key: Key | None = None) -> Run:
        """Simulate the layer and return the whole run, for a loss that counts heat too.

        Args:
            inputs: `(..., in_features)`, with one trajectory for each row.
            key: The source of the thermal noise. By default each call draws fresh noise.

        Returns:
            A `Run` in physical units, with `final` `(..., N)` and `heat` `(...)`.

        Raises:
            DivergenceError: If a trajectory blows up. Under `jit`, `vmap` or `grad` it is NaN
                instead.
        """
        plan = Plan.of(self.physics, self.clock)
        if not self.deterministic and (scheme := for_long_steps(self.physics)).implicit:
            coarse = Clock(self.clock.duration, self.clock.duration / self.coarse_steps)
            plan = replace(plan, clock=coarse, integrator=scheme, check_floor=False)
        rows, key = (
            inputs.reshape(-1, inputs.shape[-1]),
            self.noise.default() if key is None else key,
        )
        run = simulate_by(plan, key, self.params, rows, self.physics)
        return jax.tree.map(lambda array: array.reshape(inputs.shape[:-1] + array.shape[1:]), run)

    def __call__(
        self, inputs: Float[Array, "... inputs"], key: Key | None = None
    ) -> Float[Array, "... outputs"]:
        """Simulate the layer and read its outputs.

        Args:
            inputs: `(..., in_features)`, with one trajectory for each row.
            key: The source of the thermal noise. By default each call draws fresh noise.

        Returns:
            `(..., out_features)`, the outputs' final positions in thermal lengths, which for the
            paper's units is x itself.

        Raises:
            DivergenceError: If a trajectory blows up. Under `jit`, `vmap` or `grad` it is NaN
                instead.
        """
        return self.run(inputs, key).final[..., -self.out_features :] / self.scale.length
