"""Pathwise training: differentiate a loss through the noisy simulation itself."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import jax
from jax import Array
from jaxtyping import PyTree

from thermojax.compat.penalty import penalty
from thermojax.computers import starts
from thermojax.physics.engine.integrators import Integrator, for_long_steps
from thermojax.physics.engine.plan import Plan
from thermojax.physics.engine.results import Run
from thermojax.physics.model.clock import Clock
from thermojax.physics.model.potential import Physics, in_kT
from thermojax.physics.running.readout import with_readout_noise
from thermojax.physics.running.stream import Fade, checked_fade
from thermojax.plumbing.shapes import Inputs, Key, Number, Scalar
from thermojax.plumbing.trees import STATIC
from thermojax.training.objectives.action import with_physics
from thermojax.training.trainable import value_and_grad


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Pathwise:
    """The objective for batches `(inputs, targets)`: a loss of one noisy run of each input.

    It trains `Params`, or any pytree for a `physics.energy`. Give a pair `(params, Physics)` to
    learn the physics as well. The gradient has `None` for leaves that are not floats.

    Attributes:
        loss: `(run, targets) -> number`, any differentiable function of a batched `Run`.
        physics: The model and the bath.
        clock: May be much coarser than the clock that the computer is scored on.
        heat_weight: Adds this × the mean heat, in kT.
        heat_budget: Adds a fixed, steep penalty for a mean heat above this many kT. A recipe's
            budget is met more closely, by a Lagrange multiplier.
        readout_noise: The deviation of Gaussian noise added to the final state.
        integrator: As in `simulate`. The default is stable on a coarse clock, and gives way to
            `simulate`'s own default if there is inertia, or a user's energy or force.
        noise: As in `simulate`.
        save: As in `simulate`, with times as a tuple: what `loss` finds in `run.path`.
        fade: If given, the batch runs as a `stream`, where the mean heat is the work on the units.
        design_kT: The kT that heat is counted in, so that a hot chip is not cheaper.
        reset: Without a fade, where each run begins, as in `Computer`. A user's energy or force
            begins at zero.
    """

    loss: Callable[[Run, PyTree], Array] = field(metadata=STATIC)
    physics: Physics = Physics()
    clock: Clock = Clock(0.2, 0.01)
    heat_weight: Number = 0.0
    heat_budget: Number | None = None
    readout_noise: Number | None = None
    integrator: str | Integrator | None = field(default="semi-implicit", metadata=STATIC)
    noise: str = field(default="gaussian", metadata=STATIC)
    save: str | tuple[float, ...] = field(default="final", metadata=STATIC)
    fade: Fade | None = field(default=None, metadata=STATIC)
    design_kT: Number | None = None
    reset: str = field(default="zero", metadata=STATIC)

    def __post_init__(self) -> None:
        if self.fade is not None:
            object.__setattr__(self, "fade", checked_fade(self.fade))

    def __call__(self, key: Key, params: PyTree, batch: PyTree) -> tuple[Scalar, PyTree]:
        return value_and_grad(lambda learned: self._value(learned, key, batch), params)

    def on_chip(self, physics: Physics, readout_noise: Number | None) -> "Pathwise":
        """See `RunsOnChips`."""
        design = self.physics.kT if self.design_kT is None else self.design_kT
        blur = self.readout_noise if readout_noise is None else readout_noise
        return replace(self, physics=physics, readout_noise=blur, design_kT=design)  # type: ignore[arg-type]

    @property
    def start(self) -> starts.Start:
        return starts.of(self.reset, self.fade)

    def run(self, key: Key, params: PyTree, inputs: Inputs, physics: Physics) -> Run:
        """The run that the loss is taken of, before any read-out noise."""
        scheme = for_long_steps(physics) if self.integrator == "semi-implicit" else self.integrator
        # `fit` keeps a floor under the design. A flawed chip that lacks one still has a gradient.
        plan = replace(
            Plan.of(physics, self.clock, self.save, scheme, self.noise), check_floor=False
        )
        return self.start.rehearse(plan, key, params, inputs, physics)

    def mean_heat(self, run: Run) -> Scalar:
        """In the kT that the computer was designed for."""
        return in_kT(run.heat.mean(), self.physics.kT if self.design_kT is None else self.design_kT)

    def penalty(self, loss: Scalar, heat: Scalar) -> Scalar:
        """What `heat_budget` adds to the loss."""
        return penalty(loss, heat, self.heat_budget) if self.heat_budget is not None else 0 * loss

    def loss_and_heat(self, key: Key, learned: PyTree, batch: PyTree) -> tuple[Scalar, Scalar]:
        """The loss with its `heat_weight`, and the mean heat."""
        (params, physics), (inputs, targets) = with_physics(learned, self.physics), batch
        run = self.run(key, params, inputs, physics)
        run = with_readout_noise(jax.random.fold_in(key, 1), run, self.readout_noise)
        heat = self.mean_heat(run)
        return self.loss(run, targets) + self.heat_weight * heat, heat

    def _value(self, learned: PyTree, key: Key, batch: PyTree) -> Scalar:
        value, heat = self.loss_and_heat(key, learned, batch)
        return value if self.heat_budget is None else value + self.penalty(value, heat)
