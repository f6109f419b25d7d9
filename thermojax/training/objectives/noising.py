"""Training a generator by the action of noising paths played backwards.

S. Whitelam, "Generative thermodynamic computing", arXiv:2506.15121.
"""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from thermojax.physics.engine.results import Run
from thermojax.physics.model.clock import Clock
from thermojax.physics.model.potential import Params, Physics, input_count, require_network
from thermojax.physics.running import protocols
from thermojax.physics.running.drive import drive
from thermojax.physics.running.simulate import simulate
from thermojax.plumbing.shapes import Batch, Key, Scalar
from thermojax.plumbing.trees import STATIC
from thermojax.training.objectives.action import ObservedAction
from thermojax.training.objectives.guide import uncoupled


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ReversedAction:
    """The objective for batches of forces `(B, N)`, each of which holds the units at an example.

    An uncoupled computer is held by the force for the clock's duration. The force then fades away
    and the example dissolves into noise. The loss is the Onsager-Machlup action of that path in
    reverse, with x′ the state at the end of each noising step,

        Σ (−Δx + μ ∂V(x′) Δt)² / (4 μ kT Δt),

    so the coupled computer learns to turn noise into examples. The gradient is in closed form. The
    method is from S. Whitelam, "Generative thermodynamic computing", arXiv:2506.15121.

    Attributes:
        physics: The units and the bath. By default the paper's units at kT = 0.1.
        clock: The duration and the step of the holding, the noising and the generation alike. By
            default 2.5 and 0.001.
        fade_end: The fraction of the duration by which the force has gone, 0.75 by default.
    """

    physics: Physics = Physics(kT=0.1)
    clock: Clock = Clock(2.5, 1e-3)
    fade_end: float = field(default=0.75, metadata=STATIC)

    def __call__(self, key: Key, params: Params, forces: Batch) -> tuple[Scalar, Params]:
        """Evaluate the mean action of fresh noising paths in reverse, and its gradient.

        Args:
            key: The source of the thermal noise.
            params: The coupled computer's parameters, for N units. Any inputs are held at zero.
            forces: `(B, N)`, one example in each row.

        Returns:
            The mean action, which is dimensionless, and its gradient as a `Params`.
        """
        backwards = self.noising_paths(key, forces)[:, ::-1]
        inputs = jnp.zeros((len(forces), input_count(params)), forces.dtype)
        return ObservedAction(self.physics, self.clock)(key, params, (inputs, backwards))

    def noising_paths(self, key: Key, forces: Batch) -> Float[Array, "batch times units"]:
        """Simulate examples dissolving into noise as their forces fade.

        Args:
            key: The source of the thermal noise.
            forces: `(B, N)`, one example in each row. A positive force pushes towards positive x.

        Returns:
            `(B, K + 1, N)`, the positions at every step, from example to noise.

        Raises:
            ValueError: If the physics has a user's `energy` or `force`.
        """
        require_network(self.physics, "ReversedAction")
        holding, fading = jax.random.split(key)
        free = uncoupled(forces.shape[1], forces.dtype)
        held = simulate(holding, free, -forces, physics=self.physics, clock=self.clock).final
        release = protocols.ramp(
            (free, -forces, self.physics),
            (free, jnp.zeros_like(forces), self.physics),
            self.fade_end * self.clock.duration,
        )
        return drive(fading, release, held, clock=self.clock, save="path").path  # type: ignore[return-value]

    def generate(self, key: Key, params: Params, count: int, **options: PyTree) -> Run:
        """Generate examples: run uncoupled to get noise, then run from there with `params`.

        Args:
            key: The source of the thermal noise.
            params: The trained parameters, for N units.
            count: How many examples to generate.
            **options: Keywords for `simulate`: `physics` and `clock`, by default this objective's;
                `x0`, a start to use in place of the noise; and `v0`, `save`, `integrator`, `noise`,
                `mesh`, `books` and `until`. The noise is made with their physics and step too, but
                always for this objective's own duration.

        Returns:
            A `Run`, whose `final` `(count, N)` holds the examples.

        Raises:
            ValueError: If the physics has a user's `energy` or `force`.
            DivergenceError: If a trajectory blows up.
        """
        resting, running = jax.random.split(key)
        options.setdefault("physics", self.physics)
        require_network(options["physics"], "ReversedAction")
        options.setdefault("clock", self.clock)
        if "x0" not in options:
            free, rest = (
                uncoupled(len(params.biases), params.biases.dtype),
                jnp.zeros((count, len(params.biases))),
            )
            clock = Clock.about(self.clock.duration, options["clock"].dt)
            options["x0"] = simulate(
                resting, free, rest, physics=options["physics"], clock=clock
            ).final
        return simulate(running, params, jnp.zeros((count, input_count(params))), **options)
